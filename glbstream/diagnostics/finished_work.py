"""A queue pool's finished jobs, laid out as a batch, so that they are scored as placed jobs are.

A job's load is its time on the machine that ran it. Its other options are its estimates as they
stood when it finished, on the machines that could have run it then.
"""

import numpy as np

from ..engine.queue.views.attempts import EndedAttempt
from ..events import Job, JobId
from ..kernel.fleet import Fleet
from ..kernel.offers import EVERY_MACHINE, NO_GROUPS, TARGET, Offers
from ..numeric.arrays import Floats, Longs
from ..policies.base import Batch

_TERMS = 16_384  # that are worth a batch


class FinishedWork:
    """`take` its jobs after each change of the fleet, before any more are added."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._clear()

    def _clear(self) -> None:
        self._ids: list[JobId] = []
        self._starts = [0]
        self._targets: list[int] = []
        self._loads: list[float] = []
        self._groups, self._speed = NO_GROUPS, NO_GROUPS.speed

    def __len__(self) -> int:
        return len(self._ids)

    def add(self, attempt: EndedAttempt) -> bool:
        """Returns whether there is now enough to take."""
        fleet = self._fleet
        if not self._ids:
            self._speed = fleet.speed.copy()
        self._targets += map(fleet.index.__getitem__, attempt.on_machines)
        self._loads += attempt.on_machines.values()
        if attempt.on_groups:
            numbers, self._groups = fleet.groups()
            self._targets += [~(numbers[g] if g else EVERY_MACHINE) for g in attempt.on_groups]
            self._loads += attempt.on_groups.values()
        self._ids.append(attempt.id)
        self._starts.append(len(self._loads))
        return len(self._loads) >= _TERMS

    def take(self) -> tuple[Batch, Floats, Longs, Floats]:
        """The jobs, the speeds of the fleet that they met, and each one's machine and load."""
        ids, starts, loads = self._ids, np.array(self._starts, np.int64), np.array(self._loads)
        terms = np.ones((len(loads), 2), np.int32)
        terms[:, TARGET] = self._targets
        offers = Offers(starts, terms, loads, np.zeros(len(ids)))
        batch = Batch(ids, lambda job: Job(ids[job]), (), offers, self._groups, self._fleet, 0)
        speed, own = self._speed, starts[:-1]
        self._clear()
        return batch, speed, terms[own, TARGET].astype(np.int64), loads[own]
