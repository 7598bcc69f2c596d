"""One policy at work: its ledger, and the jobs that it has open."""

from collections.abc import Sequence
from itertools import chain, filterfalse
from typing import Any

import numpy as np

from .. import policies
from ..codec.stored import Changes, Stored
from ..errors import StateError
from ..events import Phase
from ..kernel.choice import AFTER_JOBS, FROM, JOB, MACHINE, TERM
from ..kernel.fleet import Fleet
from ..kernel.ledger import OPEN, OPEN_JOBS, Ledger
from ..kernel.offers import TARGET, WIDTH
from ..numeric.arrays import Floats, Longs
from ..policies.base import Batch, Work
from ..rules import FIRST_RULES
from ..settings import PoolSettings
from . import migration
from .open_jobs import Loads, OpenJobs

_NO_RELEASES = np.zeros((0, 4))
Span = tuple[int, int, Phase | None]  # so many jobs in a row, with their epoch and phase


class Balancer:
    def __init__(self, policy: str, settings: PoolSettings, rules: int, prefix: str = "") -> None:
        """The kinds of its stored records begin with `prefix`."""
        self.name, self._prefix = policy, prefix
        self.policy = policies.create(policy, settings)
        self.policy.rules = rules
        self.ledger = Ledger(is_open=settings.load != "total")
        self.open = OpenJobs(prefix + "open")
        self._replicas: Loads = ()  # the loads so far of a job whose replicas are being placed

    def assign(self, batch: Batch) -> tuple[Work, list[Span]]:
        """Let the policy choose for every job of the batch, and release those that have ended."""
        work, spans = Work(batch, self.ledger, self._releases(batch)), []
        while (start := work.done) < work.size:
            phase = self.policy.step(work)
            spans.append((work.done - start, self.policy.epoch, phase))
        if self.ledger.books.is_open and (batch.is_partial or self._replicas):
            self._replicas = (*self._replicas, *parts(work, [0])[0])
            if not batch.is_partial:
                self.open.add(batch.ids[0], batch.first, batch.times[0], self._replicas)
                self._replicas = ()
        elif self.ledger.books.is_open and work.size:
            still_open = list(filterfalse(set(batch.ended[1::2]).__contains__, range(work.size)))
            for job, loads in zip(still_open, parts(work, still_open), strict=True):
                self.open.add(batch.ids[job], batch.first + job, batch.times[job], loads)
        return work, spans

    def _releases(self, batch: Batch) -> Floats:
        """As `Choices.releases`. The older jobs among them are closed here."""
        if not batch.ended:
            return _NO_RELEASES
        rows = np.zeros((len(batch.ended) // 2, 4))
        rows[:, AFTER_JOBS], rows[:, JOB] = batch.ended[::2], batch.ended[1::2]
        if batch.older:
            loads = list(map(self.open.pop, batch.older))
            if set(map(len, loads)) != {2}:  # A gang has a row for each of its machines.
                widths = np.ones(len(rows), np.int64)
                widths[rows[:, JOB] < 0] = [len(own) // 2 for own in loads]
                rows = rows.repeat(widths, axis=0)
            flat = np.fromiter(chain.from_iterable(loads), np.float64)
            rows[rows[:, JOB] < 0, FROM:] = flat.reshape(-1, 2)
        return rows

    def machine_changed(self, fleet: Fleet, index: int, is_new: bool, peers: Longs | None) -> None:
        """Follow the fleet. A machine that has `peers` has just become active, level with them."""
        if is_new:
            # A forgotten machine was idle in its pool, but a shadow may have jobs open there.
            still_open = self.ledger.table[index : index + 1, OPEN : OPEN_JOBS + 1].sum(axis=0)
            self.ledger.add(index)
            self.ledger.table[index, OPEN : OPEN_JOBS + 1] = still_open
        if peers is not None:
            self.ledger.level_with(index, peers)
        self.policy.fleet_changed(fleet, self.ledger)

    def configure(self, policy: str, settings: PoolSettings, rules: int) -> None:
        """If the policy must start afresh, begin a new epoch. Loads and open jobs stay."""
        old = self.policy
        if rules > FIRST_RULES and policy == self.name and not old.is_upset_by(settings):
            old.settings = settings
            return
        self.name, self.policy = policy, policies.create(policy, settings)
        self.policy.epoch, self.policy.rules = old.epoch + 1, rules
        self.ledger.rebase(is_open=settings.load != "total")
        if rules > FIRST_RULES:
            self.policy.take_over(old, self.ledger)

    def save(self, changes: Changes) -> dict[str, Any]:
        """Add this balancer's pages to `changes`. Returns the rest, for its owner's head record."""
        head = self.policy.save()  # First, because a user's policy may fail to.
        for number, page in enumerate(self.ledger.pages()):
            changes[self._prefix + "loads", number] = page
        self.open.save(changes)
        return head

    def restore(self, head: dict[str, Any], stored: Stored, fleet: Fleet) -> None:
        self.ledger.restore(stored.raw(self._prefix + "loads"))
        if len(self.ledger.table) != len(fleet):
            raise StateError("The stored state is incomplete: a pool's machines and loads differ.")
        self.open.restore(stored)
        self.policy.restore(migration.policy(head))


def parts(work: Work, jobs: Sequence[int]) -> list[Loads]:
    """For each of these jobs, the index and the load of each machine that it was given."""
    offers, picks, load = work.batch.offers, work.choices.picks, work.choices.load
    if len(jobs) < work.size:
        picks, load = picks[jobs], load[jobs]
    chosen: list[Loads] = list(zip(picks[:, MACHINE].tolist(), load.tolist(), strict=True))
    for place in (offers.terms[picks[:, TERM], WIDTH] > 1).nonzero()[0].tolist():
        term = picks[place, TERM]
        span = slice(term, term + offers.terms[term, WIDTH])
        pairs = zip(offers.terms[span, TARGET].tolist(), offers.load[span].tolist(), strict=True)
        chosen[place] = tuple(value for pair in pairs for value in pair)
    return chosen
