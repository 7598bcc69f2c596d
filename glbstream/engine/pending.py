"""Jobs that were admitted, and wait to be decided together."""

from itertools import accumulate, islice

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
        self.shapes: list[Shape] = []
        self.costs: list[bytes] = []
        self.times: list[float] = []
        self.terms = 0

    def offers(self) -> Offers:
        """The jobs' options, with costs that `offers.scale` has yet to turn into loads."""
        shapes = self.shapes
        starts = np.fromiter(accumulate([s.size for s in shapes], initial=0), np.int64)
        terms = np.frombuffer(bytearray().join([s.terms for s in shapes]), np.int32).reshape(-1, 2)
        return Offers(
            starts, terms, np.frombuffer(bytearray().join(self.costs)), np.empty(len(shapes))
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
        if with_options := [j for j, shape in enumerate(self.shapes) if shape.options]:
            chosen, terms = parts(work), (picks[:, TERM] - work.batch.offers.starts[:-1]).tolist()
            for j in with_options:
                slots, loads = chosen[j][::2], chosen[j][1::2]
                assignments[j] = replace(
                    assignments[j],
                    loads={names[slot]: load for slot, load in zip(slots, loads, strict=True)},
                    machine=names[slots[0]] if len(slots) == 1 else None,
                    option=self.shapes[j].options[terms[j]],
                )
        return assignments
