"""The loads of the assignments that were really published."""

from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any

import msgspec
import numpy as np

from .. import limits
from ..compiled import Floats
from ..engine.state import Changes, Stored
from ..events import Assignment
from ..settings import PoolSettings
from .figures import Olo
from .olo import SparseBaseline
from .rest import Rest
from .tables import restore_table, save_table

_MAX_LOAD = 2 * limits.MAX_COST / limits.MIN_SPEED
_TOTAL, _PLAYED = range(2)


class Published:
    """It has its own names for the slots, since it runs a little behind the pool."""

    def __init__(self, settings: PoolSettings) -> None:
        self.settings = settings
        self.jobs = 0
        self.unusable = 0
        self.names: list[str] = []
        self.rest = Rest()
        self._slots: dict[str, int] = {}
        self._rows = np.zeros((2, 0))
        self._baseline = SparseBaseline()

    @property
    def loads(self) -> Floats:
        return self._rows[_TOTAL, : len(self.names)]

    @property
    def _played(self) -> Floats:
        return self._rows[_PLAYED, : len(self.names)]

    def norm(self) -> float:
        return self.rest.norm_with(self.loads, self.settings.p)

    def makespan(self) -> float:
        return float(self.loads.max(initial=self.rest.top))

    def olo(self) -> Olo:
        return self._baseline.report(self.settings, self._played)

    def add(self, assignments: Sequence[Assignment]) -> None:
        vectors = [assignment.loads for assignment in assignments]
        ends = np.fromiter(map(len, vectors), np.int64, len(vectors)).cumsum()
        slots = np.fromiter(
            map(self._slots.get, chain.from_iterable(vectors), repeat(-1)), np.int64
        )
        loads = np.fromiter(chain.from_iterable(map(dict.values, vectors)), np.float64)
        usable = (slots >= 0) & (loads >= 0) & (loads <= _MAX_LOAD)
        if not usable.all():
            self.unusable += int((~usable).sum())
            slots[~usable], loads[~usable] = 0, 0.0
        self.jobs += len(vectors)
        if self.names:
            np.add.at(self.loads, slots, loads)
            self._baseline.play(self.settings, self._played, ends, slots, loads)

    def name(self, slot: int, name: str) -> None:
        """Give a new machine the next slot, or that of a machine that is now forgotten."""
        if slot < len(self.names):
            self.rest.add(float(self.loads[slot]), self.settings.p)
            self._slots.pop(self.names[slot], None)
            self.names[slot], self.loads[slot] = name, 0.0
        else:
            self.names.append(name)
            if slot >= self._rows.shape[1]:
                self._rows = np.hstack([self._rows, np.zeros((2, slot + 1))])
        self._slots[name] = slot

    def configure(self, settings: PoolSettings) -> None:
        old, self.settings = self.settings, settings
        if settings.p != old.p:
            self.rest.change_p(old.p, settings.p)
        if (settings.p, settings.epsilon) != (old.p, old.epsilon):
            self._baseline, self._played[:] = SparseBaseline(), 0.0

    def save(self, changes: Changes) -> dict[str, Any]:
        save_table(changes, "score.loads", self._rows[:, : len(self.names)].T)
        return {
            "jobs": self.jobs,
            "unusable": self.unusable,
            "rest": msgspec.to_builtins(self.rest),
            "olo": msgspec.to_builtins(self._baseline),
        }

    def restore(self, head: dict[str, Any], stored: Stored, names: Sequence[str]) -> None:
        self.jobs, self.unusable = head["jobs"], head["unusable"]
        self.rest, self._baseline = Rest(*head["rest"]), SparseBaseline(**head["olo"])
        self._rows = restore_table(stored, "score.loads", 2).T.copy()
        self.names = list(names[: self._rows.shape[1]])
        self._slots = {name: slot for slot, name in enumerate(self.names)}
