"""Publishing each queued job's status, in the monitor's own transactions.

A commit lists the jobs that have moved since the last. A roll call lists all the unended ones as
well, so that retention loses none, and so that a reader can drop those whose ends it has missed.
"""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from itertools import chain

import msgspec

from glbstream.diagnostics.scorecard import Scorecard, Scorecards
from glbstream.engine.effects import Effects
from glbstream.engine.queue.model.job import QueueJob
from glbstream.engine.queue.transitions import Moved
from glbstream.engine.queue.views.view import QueueView
from glbstream.errors import GlbstreamError
from glbstream.events import JobId
from glbstream.settings.topic_names import LOG_PARTITIONS
from glbstream.status import JobStatus

from ..log.notes import Spans, StatusPage
from ..log.protocol import Log, Row
from ..telemetry.logger import logger

_PAGE_JOBS, _PAGE_BYTES = 1000, 500_000
_LISTED_AT_ONCE = 50_000
_CALL_EVERY, _CHECK_EVERY = 86_400.0, 10.0  # seconds
_RELISTED_A_SECOND = 2000  # on average, however often the reasons for waiting change
_encode = msgspec.json.Encoder().encode
Positions = tuple[int, int, int]  # among the jobs, the assignments and the results


class WatchedCards(Scorecards):
    """Scorecards that also gather the jobs that move in their pools."""

    def __init__(self) -> None:
        self.moved: dict[QueueView, dict[JobId, QueueJob]] = {}
        self.is_replaced = False  # whether a pool's state came from elsewhere than its events

    def __setitem__(self, name: str, card: Scorecard) -> None:
        card.pool.lists_moves = True
        if name in self or (card.pool.queue and card.pool.queue.view.totals.accepted):
            self.is_replaced = True
        super().__setitem__(name, card)

    def clear(self) -> None:
        self.is_replaced = True
        super().clear()

    def read(self, effects: Effects) -> Effects:
        for name in effects.changed:
            if name in self and (queue := self[name].pool.queue):
                journal = effects.journal.get(name, ())
                moves = {fact.job.id: fact.job for fact in journal if type(fact) is Moved}
                self.moved.setdefault(queue.view, {}).update(moves)
        return super().read(effects)


class Statuses:
    def __init__(self, log: Log, partition: int, cards: WatchedCards) -> None:
        self.is_on = False
        self._log, self._partition, self._cards = log, partition, cards
        self._last: Positions = (0, 0, 0)
        self._has_gap = True  # whether some jobs may have ended unlisted
        self._is_call_due, self._is_calling = True, False
        self._to_list: dict[QueueView, list[JobId]] = {}  # whether or not they have moved
        self._called_from, self._called_at = 0, time.monotonic()  # an offset, and a time
        self._checked_at = -math.inf
        self._stuck: dict[QueueView, set[str]] = {}  # the reasons, as they were last listed
        self._to_review: set[QueueView] = set()
        self._review_at = 0.0

    @property
    def is_idle(self) -> bool:
        return not (self.is_on and (self._is_call_due or self._to_list))

    @property
    def is_whole(self) -> bool:
        """Whether every job that has ended so far was listed."""
        return self.is_on and not self._has_gap

    def resume(self, positions: Positions, was_whole: bool) -> None:
        self._last, self._has_gap, self._cards.is_replaced = positions, not was_whole, False

    async def check(self) -> None:
        """Now and then, see whether the topic can be used, and whether a roll call is due."""
        log, now = self._log, time.monotonic()
        if now < self._checked_at + _CHECK_EVERY:
            return
        self._checked_at, topic = now, log.topics.status
        if not self.is_on and (why := await self._obstacle()):
            logger.once("jobs cannot be looked up", why, why=why)
            return
        self.is_on, (first, end) = True, await log.bounds(topic, self._partition)
        self._is_call_due |= first > self._called_from or now > self._called_at + _CALL_EVERY
        if self._is_call_due:
            self._called_from, self._called_at = end, now

    async def _obstacle(self) -> str | None:
        """This also makes the topics that machines write, since they may not."""
        log, topics = self._log, self._log.topics
        for topic in topics.optional():
            with contextlib.suppress(GlbstreamError):
                await log.ensure(topic, LOG_PARTITIONS if topic == topics.logs else log.partitions)
        found = await log.prepare_deliveries([topics.status], afresh=True)
        if isinstance(count := found[topics.status], str):
            return count
        if count < log.partitions:
            return f"{topics.status} needs {log.partitions} partitions. Add them."
        try:  # A refusal within a transaction would cost the monitor its partitions.
            await log.writer(topics.status, self._partition).write([_row(StatusPage())])
        except GlbstreamError as error:
            return f"The monitor needs Write on {topics.status}. {error}"
        return None

    def rows(self, positions: Positions, is_partial: bool) -> list[Row]:
        """What a commit that reaches these positions is to publish.

        It `is_partial` while some pool is not being replayed, and then vouches for no position.
        """
        cards, spans = self._cards, Spans(*zip(self._last, positions, strict=True))
        moved, cards.moved, self._last = cards.moved, {}, positions
        if cards.is_replaced or not self.is_on:
            self._has_gap = self._is_call_due = True
            cards.is_replaced = False
        if not self.is_on:
            return []
        listed = [own for view, jobs in moved.items() for own in view.statuses(jobs.values())]
        rows = list(_pages(listed, spans))
        if self._is_call_due:
            rows.append(_row(StatusPage(begins=True)))
            views = [card.pool.queue.view for card in cards.values() if card.pool.queue]
            self._to_list = {view: view.ids(with_ended=self._has_gap) for view in views}
            self._stuck = {view: _reasons(view) for view in views}
            self._is_calling, self._is_call_due = True, False
        self._follow_reasons(moved)
        rows += _pages(self._take_some(), None)
        if ends := self._is_calling and not self._to_list:
            self._is_calling = self._has_gap = False
        position = None if is_partial or self._has_gap else positions[0]
        return [*rows, _row(StatusPage(position=position, ends=ends))]

    def _follow_reasons(self, changed: Iterable[QueueView]) -> None:
        """Why a job waits can change with the fleet, while the job stays where it is."""
        self._to_review.update(changed)
        if (now := time.monotonic()) < self._review_at or self._to_list:
            return
        for view in self._to_review:
            if (reasons := _reasons(view)) != self._stuck.get(view, set()):
                self._stuck[view], self._to_list[view] = reasons, view.ids(with_ended=False)
        self._to_review.clear()
        self._review_at = now + sum(map(len, self._to_list.values())) // _RELISTED_A_SECOND

    def _take_some(self) -> list[JobStatus]:
        taken, room = list[JobStatus](), _LISTED_AT_ONCE
        while self._to_list and room:
            view, ids = next(iter(self._to_list.items()))
            some = ids[-room:]
            del ids[-room:]
            taken += view.statuses_by_id(some)
            room -= len(some)
            if not ids:
                del self._to_list[view]
        return taken


def _reasons(view: QueueView) -> set[str]:
    return {stuck.why for stuck in view.stuck()}


def _pages(statuses: list[JobStatus], spans: Spans | None) -> Iterator[Row]:
    for start in range(0, len(statuses), _PAGE_JOBS):
        yield from _fitted(statuses[start : start + _PAGE_JOBS], spans)


def _fitted(statuses: list[JobStatus], spans: Spans | None) -> Iterator[Row]:
    row, half = _row(StatusPage(statuses, spans)), len(statuses) // 2
    if half and len(row[1] or b"") > _PAGE_BYTES:
        return chain(_fitted(statuses[:half], spans), _fitted(statuses[half:], spans))
    return iter([row])


def _row(page: StatusPage[JobStatus]) -> Row:
    return None, _encode(page), (), None
