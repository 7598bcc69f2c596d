"""How much faster one machine is than another for a kind of job, from the runs in a history.

The pool's learner gives each run two effects on the logarithm of its time: that of its machine,
and that of its kind on that machine. Some of either is chance, which a policy would seem to profit
from. So the learner is first tried on runs that it has not seen, and each effect is believed only
as far as it comes true there:

    for each fifth of the runs:
        learn from the other four, and predict both effects for this one
    beliefs = the slopes of the real times on those predictions, within each kind, from 0 to 1
"""

import math
import random
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...engine.learning.model import CostModel
from ...numeric.arrays import Floats, Longs

_FOLDS = 5
_FEWEST_COMPARABLE = 2
_MOST_RUNS = 20_000
_UNSEEN = "\0"
_LARGE = 1e15  # a size at which no estimate meets the learner's floor


class PastRun(NamedTuple):
    kind: str
    machine: str
    work: float  # its seconds, times the speed that the settings give its machine
    size: float


class Fit:
    """`groups` gives each machine's group, within which what is learned is shared."""

    def __init__(self, runs: Sequence[PastRun], groups: Mapping[str, str | None]) -> None:
        runs = [run for run in runs if run.work > 0 and run.size > 0]
        runs = random.Random(0).sample(runs, min(len(runs), _MOST_RUNS))
        self.groups, self.runs = groups, len(runs)
        self._model = self._learned(runs)
        self._beliefs = np.zeros(2)
        # How far a run's time usually is from its estimate, and from one that ignores machines.
        self.error = self.blind_error = math.inf
        self.variance = math.inf  # of the logarithms of those misses
        self.doubt = math.inf  # the standard error of the usual machine's speed, as a share
        self.is_tried = len(runs) >= 2 * _FOLDS
        if self.is_tried:
            self._try_out(runs)

    def factor(self, kind: str, machine: str) -> float:
        """A kind's work on a machine, up to a constant of that kind."""
        return math.exp(self._beliefs @ self._effects(self._model, kind, machine))

    def _learned(self, runs: Sequence[PastRun]) -> CostModel:
        """It sees the runs twice, since it shares out the first ones knowing nothing."""
        model = CostModel()
        for kind, machine, work, size in [*runs, *runs]:
            model.learn(kind, size, machine, work, self.groups[machine])
        return model

    def _effects(self, model: CostModel, kind: str, machine: str) -> tuple[float, float]:
        def effect(kind: str) -> float:
            there = model.seconds(kind, _LARGE, machine, self.groups.get(machine))
            return math.log(there / model.seconds(kind, _LARGE, _UNSEEN))

        speed = effect(_UNSEEN)
        return speed, effect(kind) - speed

    def _try_out(self, runs: list[PastRun]) -> None:
        folds = np.arange(len(runs)) % _FOLDS
        kinds = np.unique([run.kind for run in runs], return_inverse=True)[1]
        logs = np.log([run.work for run in runs]) - np.log([run.size for run in runs])
        effects = np.zeros((len(runs), 2))
        pairs = {(run.kind, run.machine) for run in runs}
        for fold in range(_FOLDS):
            model = self._learned([run for n, run in enumerate(runs) if n % _FOLDS != fold])
            of_pair = {pair: self._effects(model, *pair) for pair in pairs}
            every = np.array([of_pair[run.kind, run.machine] for run in runs])
            # Only differences within a kind count, since each model has its own level for each.
            centred = np.column_stack([_centred(column, kinds) for column in every.T])
            effects[fold::_FOLDS] = centred[fold::_FOLDS]
        self._beliefs = _slopes(effects, _centred(logs, kinds))
        misses = _misses(logs - effects @ self._beliefs, kinds, folds)
        self.variance = float(np.mean(misses**2))
        self.error = _share(np.median(abs(misses)))
        self.blind_error = _share(np.median(abs(_misses(logs, kinds, folds))))
        if (comparable := self._comparable(runs)) >= _FEWEST_COMPARABLE:
            self.doubt = _share(math.sqrt(self.variance / comparable))

    def _comparable(self, runs: list[PastRun]) -> float:
        """The usual place's number of runs. A kind that ran nowhere else says nothing of it."""
        is_grouped = len({self.groups[run.machine] or run.machine for run in runs}) > 1
        pairs = Counter(
            (run.kind, (is_grouped and self.groups[run.machine]) or run.machine) for run in runs
        )
        of_kind = Counter(run.kind for run in runs)
        counts: dict[str, float] = {}
        for (kind, place), count in pairs.items():
            counts[place] = counts.get(place, 0.0) + count * (1 - count / of_kind[kind])
        return float(np.median(list(counts.values())))


def best_fit(runs: Sequence[PastRun], groups: Mapping[str, str | None]) -> Fit:
    """With no groups given, gpu-1 and gpu-2 may be alike. The runs that are held out tell."""
    fits = [Fit(runs, groups)]
    if not any(groups.values()):
        stems = {name: re.sub(r"\d+(?=\D*$)", "*", name) for name in groups}
        if 1 < len(set(stems.values())) < len(stems):
            fits.append(Fit(runs, stems))
    return min(fits, key=lambda fit: fit.variance)


def _centred(values: Floats, classes: Longs) -> Floats:
    means = np.bincount(classes, values) / np.maximum(np.bincount(classes), 1)
    return np.asarray(values - means[classes])


def _slopes(effects: Floats, logs: Floats) -> Floats:
    """Least squares, held from 0 to 1, one slope at a time."""
    slopes = np.zeros(2)
    for step in range(40):
        own, other = effects[:, step % 2], effects[:, 1 - step % 2] * slopes[1 - step % 2]
        slopes[step % 2] = np.clip(own @ (logs - other) / (own @ own + 1e-9), 0, 1)
    return slopes


def _misses(logs: Floats, kinds: Longs, folds: Longs) -> Floats:
    """Each value, less the mean of its kind in the other folds, or else the mean of all."""
    misses, width = np.zeros(len(logs)), int(kinds.max()) + 1
    for fold in range(_FOLDS):
        seen = folds != fold
        counts = np.bincount(kinds[seen], minlength=width)
        sums = np.bincount(kinds[seen], logs[seen], width)
        means = np.where(counts, sums / np.maximum(counts, 1), logs[seen].mean())
        misses[~seen] = logs[~seen] - means[kinds[~seen]]
    return misses


def _share(logarithm: float) -> float:
    return math.expm1(min(float(logarithm), 50.0))
