"""A lower bound on OPT for an endless stream, in bounded memory.

Prices may rise along the way: what earlier jobs paid at lower prices, they would still pay at the
higher ones. So a candidate is a vector of prices, and what all the jobs so far have paid.

Jobs are kept until they fill a chunk. Then prices are fitted to it, and each candidate may stay
or rise to meet them. A rise costs now and may pay later, so one candidate is kept for each of
several outlooks. While the first chunk fills, nothing is lost by fitting afresh.
"""

from typing import Any

import numpy as np

from ..codec.stored import Changes, Stored, pack
from ..numeric.arrays import Floats
from ..numeric.norms import norm
from ..policies.base import Batch
from .forgotten_loads import widening
from .price_bounds import dual, fit, hardest, paid
from .problem import KeptJobs
from .tables import restore_table, save_table

_OUTLOOKS = np.array([0.0, 0.5, 4.0])  # jobs still to come, as a multiple of the jobs so far
_RISES = np.array([0.5, 1.0, 2.0])
_CHUNK_TERMS = 1 << 18
_FIRST_FIT = 4
_COLD = np.repeat([1, 2, 3, 4, 5, 6], [2, 2, 3, 4, 5, 4])
_WARM = np.repeat([3, 4, 5], [1, 2, 3])
_GAP = 0.005


class StreamBound:
    def __init__(self, p: float) -> None:
        self._p = p
        self.jobs = 0
        self._best = 0.0  # OPT never falls, so a bound once proven stays
        self._kept = KeptJobs()
        self._fit_at = _FIRST_FIT  # 0 once a job has been let go
        # A row for each candidate, and then the last fit. A new machine's prices are NaN.
        self._prices = np.zeros((len(_OUTLOOKS) + 1, 0))
        self._paid = np.zeros(len(_OUTLOOKS))  # by the jobs that are no longer kept
        self._rest = np.zeros(len(_OUTLOOKS))  # the norm of the prices of forgotten machines
        self._forgotten = 0
        self._unpriced = True
        self._records = 0
        self._saved = [0] * len(self._kept.columns)  # bytes of each column in those records

    def add(self, batch: Batch, start: int, stop: int, speed: Floats) -> None:
        """`speed` is that of each machine in the fleet that these jobs met."""
        if self._unpriced:
            self._price_newcomers(speed)
        starts, chunk = batch.offers.starts, min(max(256 * len(speed), 1024), 65_536)
        while start < stop:
            kept = self._kept
            full_at = starts.searchsorted(starts[start] + _CHUNK_TERMS - kept.terms)
            end = min(stop, int(full_at), start + min(self._fit_at or chunk, chunk) - len(kept))
            kept.add(batch, start, end)
            self.jobs += 0 if batch.is_partial else end - start
            start = end
            if len(kept) >= chunk or kept.terms >= _CHUNK_TERMS:
                self._close(refit=True)
            elif len(kept) == self._fit_at:
                self._fit_afresh()
                self._fit_at *= 2

    def value(self) -> float:
        if not len(self._kept):
            return self._best
        problem, prices = self._kept.problem(), self._prices[:-1]
        bounds = (self._paid + paid(problem, prices)) / self._norms(prices, self._rest)
        return max(self._best, float(bounds.max()), hardest(problem, self._p))

    def machine_changed(self, index: int, is_new: bool, is_reused: bool) -> None:
        self._kept.fleet_changed()
        self._unpriced |= is_new
        if is_reused and index < self._prices.shape[1]:
            # A fit costs the size of the fleet, so only a fair number of jobs is worth one.
            self._close(refit=4 * len(self._kept) >= self._prices.shape[1])
            self._rest = self._norms(np.nan_to_num(self._prices[:-1, [index]]), self._rest)
            self._prices[:, index] = np.nan
            self._forgotten += 1
        elif self._kept.members >= _CHUNK_TERMS:
            self._close(refit=True)

    def change_p(self, p: float) -> None:
        old = self._p
        self._best = self.value() / widening(self._prices.shape[1] + self._forgotten, p, old)
        self._rest *= widening(self._forgotten, dual(old), dual(p))
        self._p = p
        if self._fit_at and len(self._kept):
            self._fit_afresh()

    def _price_newcomers(self, speed: Floats) -> None:
        """No job has paid for a new machine, so any price will do: the usual one for its speed."""
        known = self._prices
        prices = np.full((len(known), len(speed)), np.nan)
        prices[:, : known.shape[1]] = known
        new = np.isnan(prices[0])
        self._best = self.value()
        rate = 1.0 if new.all() else prices[:, ~new].sum(1, keepdims=True) / speed[~new].sum()
        prices[:, new] = rate * speed[new]
        self._prices, self._unpriced = prices, False

    def _fit_afresh(self) -> None:
        guess = self._guess()
        self._prices[:], bound = fit(self._kept.problem(), self._p, guess, _COLD, _GAP)
        self._best = max(self._best, bound)

    def _guess(self) -> Floats:
        last: Floats = self._prices[-1]
        return np.maximum(last, 1e-3 * float(last.mean()))  # A price near 0 is slow to come back.

    def _close(self, refit: bool) -> None:
        """Let the kept jobs go."""
        if len(self._kept):
            if refit and self._fit_at:
                self._fit_afresh()
            if refit and not self._fit_at:
                self._choose_candidates()
            else:
                self._paid += paid(self._kept.problem(), self._prices[:-1])
            bounds = self._paid / self._norms(self._prices[:-1], self._rest)
            alone = hardest(self._kept.problem(), self._p)
            self._best, self._fit_at = max(self._best, float(bounds.max()), alone), 0
        self._kept, self._saved = KeptJobs(), [0] * len(self._saved)

    def _choose_candidates(self) -> None:
        problem, held = self._kept.problem(), self._prices[:-1]
        later_half = problem._replace(starts=problem.starts[len(self._kept) // 2 :])
        fitted, _ = fit(later_half, self._p, self._guess(), _WARM, _GAP)
        rows = [(fitted, 0.0, 0.0)]
        for number, own in enumerate(zip(held, self._paid, self._rest, strict=True)):
            if not any(np.array_equal(own[0], other) for other in held[:number]):
                rows.append(own)
        for row in rows[1:][:: max(len(rows) - 2, 1)]:  # the shortest outlook and the longest
            rows += [(np.maximum(row[0], rise * fitted), row[1], row[2]) for rise in _RISES]
        prices, before, rest = map(np.array, zip(*rows, strict=True))
        chunk, norms = paid(problem, prices), self._norms(prices, rest)
        to_come = np.outer(_OUTLOOKS * self.jobs / len(self._kept), chunk)
        chosen = ((before + chunk + to_come) / norms).argmax(axis=1)
        self._prices = np.vstack([prices[chosen] / norms[chosen, None], fitted])
        self._paid, self._rest = ((before + chunk) / norms)[chosen], (rest / norms)[chosen]

    def _norms(self, prices: Floats, rest: Floats) -> Floats:
        return np.array([norm(row, dual(self._p)) for row in np.column_stack([prices, rest])])

    def save(self, changes: Changes) -> dict[str, Any]:
        """Add the prices, and a record of the jobs kept since the last call. Returns the rest."""
        save_table(changes, "score.prices", self._prices.T)
        if not any(self._saved):
            changes.update({("score.jobs", number): None for number in range(self._records)})
            self._records = 0
        sizes = [len(column) for column in self._kept.columns]
        if len(self._kept) and sizes != self._saved:
            added = [
                column[at:] for column, at in zip(self._kept.columns, self._saved, strict=True)
            ]
            changes["score.jobs", self._records] = pack(added)
            self._records, self._saved = self._records + 1, sizes
        return {
            "jobs": self.jobs,
            "best": self._best,
            "fit_at": self._fit_at,
            "paid": self._paid.tolist(),
            "rest": self._rest.tolist(),
            "forgotten": self._forgotten,
            "unpriced": self._unpriced,
            "first_set": self._kept.first_set,
        }

    def restore(self, head: dict[str, Any], stored: Stored) -> None:
        self.jobs, self._best, self._fit_at = head["jobs"], head["best"], head["fit_at"]
        self._paid, self._rest = np.array(head["paid"]), np.array(head["rest"])
        self._forgotten, self._unpriced = head["forgotten"], head["unpriced"]
        self._prices = restore_table(stored, "score.prices", len(self._prices)).T.copy()
        self._kept.first_set = head["first_set"]
        if records := [record for _, record in stored.pages("score.jobs")]:
            self._kept.columns = [bytearray().join(parts) for parts in zip(*records, strict=True)]
            self._records, self._saved = len(records), [len(c) for c in self._kept.columns]
