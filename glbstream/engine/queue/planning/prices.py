"""The machines' prices: how fast each is for the usual job, so that it is kept for those it suits.

A job's bill on a machine is its work there times that machine's premium, 2^-s. Here s is the mean
by which log₂ of a job's work there exceeds that on the other machines.
"""

import math
from collections.abc import Sequence

from ....codec.paged import Pages
from ....codec.stored import Changes, Stored
from ....numeric.logarithms import exp2, log2
from ...learning.model import LEAST_SECONDS
from ..model.job import QueueJob
from ..model.machine import QueueMachine

_MEMORY = 128  # samples
_EVERY = 16  # jobs, once there have been that many samples


class Prices:
    def __init__(self) -> None:
        self.premiums: list[float] = []  # by index
        self._slowness: list[float] = []
        self._samples: list[int] = []
        self._pages = Pages("queue-prices", 32)

    def wants(self, job: QueueJob) -> bool:
        return job.number % _EVERY == 0 or job.number < _MEMORY

    def learn(self, times: Sequence[tuple[QueueMachine, float, float]]) -> None:
        """Take one job's seconds and work on each of its machines."""
        slowness = self._slowness
        excess = {
            machine.index: log2(work) - slowness[machine.index]
            for machine, seconds, work in times
            if seconds > LEAST_SECONDS
        }
        if len(excess) < 2:
            return
        mean = math.fsum(excess.values()) / len(excess)
        for index, own in excess.items():
            samples = self._samples[index] = min(self._samples[index] + 1, _MEMORY)
            slowness[index] = min(max(slowness[index] + (own - mean) / samples, -40.0), 40.0)
            self.premiums[index] = _premium(slowness[index])
        self._pages.changed.update(excess)

    def add(self, index: int) -> None:
        """A new machine may have the index of one that was forgotten."""
        at = slice(index, index + 1)
        self._slowness[at], self._samples[at], self.premiums[at] = [0.0], [1], [1.0]
        self._pages.changed.add(index)

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, self._page)

    def _page(self, rows: range) -> dict[str, object]:
        at = slice(rows.start, rows.stop)
        return {"slowness": self._slowness[at], "samples": self._samples[at]}

    def restore(self, stored: Stored) -> None:
        for _, page in self._pages.restore(stored):
            self._slowness += page["slowness"]
            self._samples += page["samples"]
        self.premiums = list(map(_premium, self._slowness))


def _premium(slowness: float) -> float:
    """Rounding lets machines that are alike tie."""
    return exp2(-round(slowness * 2**20) / 2**20)
