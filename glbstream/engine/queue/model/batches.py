"""The batches that have an unended job. steps/reviewing.py plans them."""

import math
from collections import Counter
from typing import Any

from msgspec import Struct, convert, field
from sortedcontainers import SortedList

from ....codec.paged import Pages
from ....codec.stored import Changes, Stored
from .bounded import Cursor
from .clock import REVIEW, Timers
from .job import QueueJob

_SOON = 0.01  # seconds, so that the jobs that were sent together are all there
_VISITS_A_SECOND = 4000  # to a batch's jobs, if all of them are new
_DERIVED = ("numbers", "states")


class Batch(Struct, gc=False, eq=False):
    name: str
    record: int  # the number of its first job
    ended: dict[str, int] = {}  # by status
    has_graph: bool = False  # whether any of its jobs has had an `after`
    is_backwards: bool = False  # whether any came after a job that awaited it
    # As of its last review:
    reviews: int = 0
    reviewed: float = -math.inf
    work: float = 0.0  # of its unended jobs, as `Learner.work` counts it
    longest: float = 0.0  # of those jobs
    patience: float = 0.0  # the seconds that the work adds to its jobs' ranks
    has_guesses: bool = True  # whether some job's kind had not yet run
    is_placed: bool = False  # as a bag
    # Since then:
    changes: int = 0
    ends: int = 0
    due: float = math.inf  # the time of the next
    # The review that is under way:
    stages: list[str] = []  # that are left
    cursor: Cursor = field(default_factory=Cursor)
    # These follow from the jobs.
    numbers: SortedList = field(default_factory=SortedList)
    states: Counter[str] = field(default_factory=Counter)


class Batches:
    def __init__(self, timers: Timers, pages: Pages) -> None:
        self.named: dict[str, Batch] = {}
        self.records: dict[int, Batch] = {}
        self.under_review = SortedList()  # by record
        self._timers, self._pages = timers, pages

    def add(self, job: QueueJob, name: str) -> None:
        job.batch = self.named.get(name) or self._keep(Batch(name, job.number))
        job.batch.numbers.add(job.number)
        job.batch.states[job.state] += 1

    def remove(self, job: QueueJob, batch: Batch) -> None:
        assert job.ending
        batch.numbers.remove(job.number)
        batch.states[job.state] -= 1
        batch.ended[job.ending.state] = batch.ended.get(job.ending.state, 0) + 1
        self.changed(batch)
        if not batch.numbers:
            del self.named[batch.name], self.records[batch.record]
            self.under_review.discard(batch.record)
            self._timers.cooldowns.set((REVIEW, batch.record))
            self._pages.emptied(batch.record)

    def ask_for_review(self, batch: Batch, changes: int, now: float) -> None:
        """A review visits every job, so the smaller the share that has changed, the later it is."""
        batch.changes += changes
        wait = len(batch.numbers) ** 2 / batch.changes / _VISITS_A_SECOND
        due = max(now + _SOON, batch.reviewed + wait)
        self.set_due(batch, due if due < batch.due - _SOON else batch.due)

    def set_due(self, batch: Batch, due: float) -> None:
        batch.due = due
        self._timers.cooldowns.set((REVIEW, batch.record), due)
        self.changed(batch)

    def changed(self, batch: Batch) -> None:
        self._pages.changed.add(batch.record)

    def _keep(self, batch: Batch) -> Batch:
        self.named[batch.name] = self.records[batch.record] = batch
        return batch

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, self._page)

    def _page(self, records: range) -> dict[str, Any] | None:
        if (batch := self.records.get(records[0])) is None:
            return None
        names = (name for name in Batch.__struct_fields__ if name not in _DERIVED)
        return {name: getattr(batch, name) for name in names}

    def restore(self, stored: Stored) -> None:
        for record, page in self._pages.restore(stored):
            batch = self._keep(Batch(**page | {"cursor": convert(page["cursor"], Cursor)}))
            self._timers.cooldowns.set((REVIEW, record), batch.due)
            if batch.stages:
                self.under_review.add(record)
