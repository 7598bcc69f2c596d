"""Jobs that were admitted, and wait to be decided together."""

from collections.abc import Sequence
from itertools import chain, repeat
from operator import attrgetter
from typing import Any, TypeVar

from msgspec.structs import replace

from ..events import Assignment, JobId
from ..kernel.choice import MACHINE, TERM
from ..kernel.targets import Targets
from ..policies.base import Work
from .balancer import Span, parts
from .effects import Inputs

T = TypeVar("T")


class Undecided:
    def __init__(self) -> None:
        self.places: list[int] = []  # among the inputs
        self.targets: list[Targets] = []
        # Where jobs finish:
        self.times: list[float] = []
        self.open: dict[JobId, int] = {}  # those that have not ended, each with its place here
        self.ended: list[int] = []  # as in `Batch`
        self.older: dict[JobId, None] = {}
        self.ends: list[float] = []  # when each of those ended
        self.timed_out: list[JobId] = []  # They are the first to end.

    def clear(self) -> None:
        """In place, since the pool's loop holds on to the parts."""
        for part in vars(self).values():
            part.clear()

    def end_older(self, job_id: JobId, now: float) -> None:
        self.ends.append(now)
        self.ended += len(self.places), ~len(self.older)
        self.older[job_id] = None

    def assignments(
        self, pool: str, inputs: Inputs, work: Work, spans: list[Span]
    ) -> list[Assignment]:
        batch, picks = work.batch, work.choices.picks
        names = batch.fleet.names
        machines = [names[index] for index in picks[:, MACHINE].tolist()]
        made = list(
            map(
                Assignment,
                batch.ids,
                repeat(pool),
                range(batch.first, batch.first + work.size),
                picked(inputs.offsets, self.places),
                [{m: load} for m, load in zip(machines, work.choices.load.tolist(), strict=True)],
                chain.from_iterable(repeat(epoch, count) for count, epoch, _ in spans),
                machines,
                repeat(None),
                chain.from_iterable(repeat(phase, count) for count, _, phase in spans),
                picked(inputs.events.payloads, self.places),
            )
        )
        if any(map(_options_of, self.targets)):
            options = list(map(_options_of, self.targets))
            jobs = [job for job, own in enumerate(options) if own]
            terms = (picks[:, TERM] - batch.offers.starts[:-1]).tolist()
            for job, loads in zip(jobs, parts(work, jobs), strict=True):
                made[job] = replace(
                    made[job],
                    loads={names[i]: load for i, load in zip(loads[::2], loads[1::2], strict=True)},
                    machine=names[loads[0]] if len(loads) == 2 else None,
                    option=options[job][terms[job]],
                )
        return made


def picked(column: Sequence[T], places: list[int]) -> Sequence[T]:
    """The entries at some places, which are in order."""
    if places and places[-1] - places[0] == len(places) - 1:
        return column[places[0] : places[-1] + 1]
    return [column[place] for place in places]


_options_of: Any = attrgetter("options")
