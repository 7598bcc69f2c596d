"""What a simulation finds: where and when each job ran."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from msgspec import Struct

from ...amounts import GPU_MEMORY, ONE
from ...events import Job
from ...kernel.fleet import Fleet, Member
from ...numeric.arrays import Floats
from .script import Script

# A job's number, its machine's index, its start and its end, and the seconds of work that it took.
Row = tuple[int, int, float, float, float]


class Response(Struct, frozen=True):
    """Seconds from a job's arrival to its end, and the machines' `utilisation`."""

    mean: float
    p99: float
    utilisation: float


@dataclass(frozen=True)
class Timings:
    """The jobs that ended, in order of arrival. One on several machines shows the last to end."""

    jobs: list[Job]
    machines: list[str]
    arrivals: Floats
    starts: Floats
    ends: Floats
    utilisation: float

    @classmethod
    def of(
        cls,
        rows: list[Row],
        script: Script,
        fleet: Fleet,
        granted: Mapping[int, Mapping[str, float]],
    ) -> Self:
        table = np.array(rows, np.float64).reshape(-1, 5)
        numbers, indexes, starts, ends, work = table[table[:, 0].argsort()].T
        own = numbers.astype(np.int64)
        arrivals = np.array(script.arrivals)[own]
        span = float(ends.max() - arrivals[0]) if rows else 0.0
        uses = ((granted[row[0]], row[4]) for row in rows if row[0] in granted)
        return cls(
            list(map(script.jobs.__getitem__, own.tolist())),
            list(map(fleet.names.__getitem__, indexes.astype(np.int64).tolist())),
            *(arrivals, starts, ends),
            utilisation(float(work.sum()), uses, fleet.members, span),
        )

    def response(self, first: int = 0, stop: int | None = None) -> Response:
        """Of some of the jobs, or of all. The utilisation is always that of the whole run."""
        waits = (self.ends - self.arrivals)[first:stop]
        return Response(float(waits.mean()), float(np.quantile(waits, 0.99)), self.utilisation)


def utilisation(
    work: float,
    uses: Iterable[tuple[Mapping[str, float], float]],
    machines: Collection[Member],
    span: float,
) -> float:
    """The share of the slots' time at work or, if it is more, of the scarcest resource's.

    `work` is the jobs' seconds, and `uses` has the needs and the seconds of those that had needs.
    """
    has = sum((Counter(machine.has) for machine in machines if machine.has), Counter[str]())
    used: defaultdict[str, float] = defaultdict(float)
    for needs, seconds in uses:
        for name, amount in needs.items():
            used[name] += amount * ONE * seconds
    shares = [used[name] / has[name] for name in has if name != GPU_MEMORY]
    slots = sum(machine.slots for machine in machines)
    return max([work / slots, *shares]) / span if slots and span else 0.0
