"""A log of what ran where and how long it took, as jobs that could have run on any machine.

A job keeps its real time on its own machine. On another, that time is scaled by how the two
machines compare for the job's kind.
"""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from ... import limits
from ...events import Job
from ...settings import MachineSettings
from ...traces import Entry
from .fit import PastRun, best_fit

_FEWEST_RUNS = 30
_MOST_DOUBT = 0.2


class History:
    """One pool's runs: each a job whose `costs` has its seconds on the one machine where it ran.

    A job's payload may give its "size" and its "start". `machines` has all that the jobs name.
    """

    def __init__(self, entries: Sequence[Entry], machines: Sequence[MachineSettings]) -> None:
        self._entries, self.machines = entries, machines
        self._speeds = {machine.name: machine.speed for machine in machines}
        runs = [self._past(event) for event, _, _ in entries if isinstance(event, Job)]
        self.has_kinds = any(run.kind for run in runs)
        self.has_sizes = any(run.size != 1 for run in runs)
        self.fit = best_fit(runs, {machine.name: machine.group for machine in machines})

    def _past(self, job: Job) -> PastRun:
        [(machine, seconds)] = (job.costs or {}).items()
        size = (job.payload or {}).get("size", 1.0)
        return PastRun(job.kind or "", machine, seconds * self._speeds[machine], size)

    @property
    def is_short(self) -> bool:
        return self.fit.runs < _FEWEST_RUNS

    @property
    def is_thin(self) -> bool:
        """Whether the runs are too few, or vary too much, to tell the machines' speeds."""
        return self.is_short or self.fit.doubt > _MOST_DOUBT

    def as_it_ran(self) -> Iterator[Entry]:
        for event, line, time in self._entries:
            if isinstance(event, Job):
                run = self._past(event)
                event = replace(event, costs={run.machine: run.work}, payload=None)
            yield Entry(event, line, time)

    def estimated(self) -> Iterator[Entry]:
        factors: dict[str, dict[str, float]] = {}
        for event, line, time in self._entries:
            if isinstance(event, Job):
                run = self._past(event)
                if (own := factors.get(run.kind)) is None:
                    own = factors[run.kind] = {
                        m: self.fit.factor(run.kind, m) for m in self._speeds
                    }
                scale = run.work / own[run.machine]
                costs = {m: min(scale * factor, limits.MAX_COST) for m, factor in own.items()}
                event = replace(event, costs=costs, payload=None)
            yield Entry(event, line, time)
