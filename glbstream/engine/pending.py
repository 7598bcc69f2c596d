"""Jobs that were admitted, and wait to be decided together."""

from itertools import islice

import numpy as np
from msgspec.structs import replace

from ..events import Assignment, Job
from ..policies.base import Work
from ..policies.kernel import MACHINE, TERM
from .balancer import Span, parts
from .offers import Offers
from .shapes import Shape


class Pending:
    def __init__(self) -> None:
        self.places: list[int] = []  # where each job stands among the events being applied
        self.jobs: list[Job] = []
        self.costs: list[bytes] = []  # of each job's terms
        self.times: list[float] = []
        self.shapes: list[
            tuple[Shape, int]
        ] = []  # each with the first of the jobs in a row with it
        self.terms = 0

    def add(self, place: int, job: Job, shape: Shape, costs: bytes) -> None:
        if not self.shapes or self.shapes[-1][0] is not shape:
            self.shapes.append((shape, len(self.jobs)))
        self.places.append(place)
        self.jobs.append(job)
        self.costs.append(
            costs if shape.costs is None else np.frombuffer(costs)[shape.costs].tobytes()
        )
        self.terms += shape.size

    def offers(self) -> Offers:
        """The jobs' options, with costs that `offers.scale` has yet to turn into loads."""
        jobs, starts, terms = len(self.jobs), [0], bytearray()
        for shape, run in self._runs():
            starts += range(
                starts[-1] + shape.size, starts[-1] + shape.size * len(run) + 1, shape.size
            )
            terms += shape.terms * len(run)
        return Offers(
            np.array(starts, np.int64),
            np.frombuffer(terms, np.int32).reshape(-1, 2),
            np.frombuffer(bytearray().join(self.costs)),
            np.empty(jobs),
        )

    def assignments(
        self, pool: str, work: Work, spans: list[Span], offsets: list[int]
    ) -> list[Assignment]:
        names, first, picks = work.batch.fleet.names, work.batch.first, work.choices.picks
        rows = zip(
            self.jobs,
            range(first, first + work.size),
            offsets,
            [names[slot] for slot in picks[:, MACHINE].tolist()],
            work.choices.load.tolist(),
            strict=True,
        )
        assignments = [
            Assignment(job.id, pool, seq, at, {name: load}, epoch, name, None, phase, job.payload)
            for count, epoch, phase in spans
            for job, seq, at, name, load in islice(rows, count)
        ]
        if with_options := [(j, s) for s, run in self._runs() if s.options for j in run]:
            chosen, terms = parts(work), (picks[:, TERM] - work.batch.offers.starts[:-1]).tolist()
            for j, shape in with_options:
                slots, loads = chosen[j][::2], chosen[j][1::2]
                assignments[j] = replace(
                    assignments[j],
                    loads={names[slot]: load for slot, load in zip(slots, loads, strict=True)},
                    machine=names[slots[0]] if len(slots) == 1 else None,
                    option=shape.options[terms[j]],
                )
        return assignments

    def _runs(self) -> list[tuple[Shape, range]]:
        stops = [first for _, first in self.shapes[1:]] + [len(self.jobs)]
        return [
            (shape, range(first, stop))
            for (shape, first), stop in zip(self.shapes, stops, strict=True)
        ]
