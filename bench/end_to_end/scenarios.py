"""The race's fleets, jobs and arrivals, from the Gavel trace."""

import math
import random
from dataclasses import dataclass

from glbstream.events import Job, Machine

from .. import public_traces
from ..bounds import fractional_optimum, options_of
from ..rig import BenchError
from .journal import group_of
from .systems import Work

LOAD = 0.8  # of capacity
# Seconds on a K80. A longer job could outlast the whole race, so it is left out.
LONGEST = 2_000_000
_MIXED = tuple(f"{gpu}-{i}" for gpu in ("v100", "p100", "k80") for i in range(4))
_SAME = tuple(f"v100-{i}" for i in range(12))
# A title, the machines, and the share of the arrivals after which the first machine is killed.
SCENARIOS = {
    "gavel": ("Four each of V100, P100 and K80", _MIXED, None),
    "identical": ("Twelve V100", _SAME, None),
    "killed": ("The mixed fleet, with a V100 killed", _MIXED, 1 / 3),
}


@dataclass(frozen=True)
class Scenario:
    title: str
    machines: tuple[str, ...]
    arrivals: list[tuple[float, Work]]  # in seconds from the start
    kill_at: float | None
    scale: float  # the trace's seconds in one real second

    @property
    def longest(self) -> float:
        return max(max(job.seconds.values()) for _, job in self.arrivals)

    def shared_queue(self) -> list[float]:
        """The responses of one queue with no delays, whose job goes to the longest idle machine."""
        free_at, responses = dict.fromkeys(self.machines, 0.0), []
        for at, job in self.arrivals:
            machine = min(free_at, key=free_at.__getitem__)
            free_at[machine] = max(at, free_at[machine]) + job.seconds[group_of(machine)]
            responses.append(free_at[machine] - at)
        return responses


def scenario(name: str, jobs: int, seconds: float, seed: int) -> Scenario:
    """Shuffled jobs arrive at random over `seconds`, and time is scaled to load the fleet."""
    title, machines, kill_after = SCENARIOS[name]
    draw, trace = random.Random(seed), _trace()
    drawn = [job for _ in range(0, jobs, len(trace)) for job in draw.sample(trace, len(trace))]
    drawn, groups = drawn[:jobs], set(map(group_of, machines))
    times = [{group: job.seconds[group] for group in sorted(groups)} for job in drawn]
    fleet = [Machine(machine, group_of(machine)) for machine in machines]
    log = [*fleet, *(Job(number, costs=costs) for number, costs in enumerate(times))]
    scale = fractional_optimum(options_of(log), math.inf) / (LOAD * seconds)
    scaled = [
        job._replace(id=f"j{number}", seconds={group: s / scale for group, s in costs.items()})
        for number, (job, costs) in enumerate(zip(drawn, times, strict=True))
    ]
    arrivals = list(zip(sorted(draw.uniform(0, seconds) for _ in scaled), scaled, strict=True))
    return Scenario(title, machines, arrivals, kill_after and kill_after * seconds, scale)


def _trace() -> list[Work]:
    """A job's kind is its model and batch size, and its size is its number of steps."""
    file = public_traces.folder() / "gavel" / "msr_ed69ec.trace"
    if not file.exists():
        raise BenchError(
            f"{file} is missing. Set GLB_TRACES, as docs/results/quality.md describes."
        )
    rows = [line.split("\t") for line in file.read_text().splitlines()]
    return [
        Work(str(job.id), row[0], float(row[4]), job.costs)
        for row, job in zip(rows, public_traces.gavel().jobs, strict=True)
        if max(job.costs.values()) <= LONGEST
    ]
