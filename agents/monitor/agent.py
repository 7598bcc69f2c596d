"""The monitor of one partition. It follows the dispatcher, which knows nothing of it.

It replays the jobs to learn what each one offered, compares its own outputs with those that were
really published, and counts the loads from the published ones. About once a second it commits its
state with a report on each changed pool.
"""

import asyncio
import contextlib
import functools
import time
from collections.abc import Sequence

import msgspec

from glbstream import codec
from glbstream.diagnostics import Diagnostics
from glbstream.diagnostics.scorecard import Scorecard
from glbstream.engine.effects import Output
from glbstream.events import Assignment, Result
from glbstream.settings import Settings

from ..log.columns import NO_RECORDS, SIZE
from ..log.outputs import ROOM
from ..log.protocol import Log, Row, Transaction
from ..partition import store
from ..partition.driver import Driver
from ..partition.eras import Era
from ..partition.inbox import Inbox
from ..partition.pace import Pace
from ..partition.store import read_changelog
from ..partition.threads import in_thread
from ..telemetry.counters import Counters
from ..telemetry.hints import hint
from ..telemetry.logger import logger
from .followers import Leader, PublishedOutputs, compare
from .statuses import Statuses, WatchedCards
from .takeover import Takeover

_REPORT_EVERY, _GATHER_SECONDS = 1.0, 0.25
_COMMIT_BYTES = 2_000_000  # of records. Past these it commits sooner, as a queue's jobs are copied.


class Monitor:
    def __init__(
        self,
        log: Log,
        settings: Settings,
        partition: int,
        table: store.Changelog,
        counters: Counters,
    ) -> None:
        self.position = 0
        self.lock = asyncio.Lock()  # held while the scorecards change
        self.report_every = _REPORT_EVERY
        self._log, self._partition, self._counters = log, partition, counters
        self._table = table
        self._cards = WatchedCards()
        self._statuses = Statuses(log, partition, self._cards)
        self._replica = Driver(log, partition, self._cards)
        self._closing = contextlib.AsyncExitStack()
        self._ahead = NO_RECORDS  # taken from the inbox, but not yet passed by the dispatcher
        self._ahead_to = 0
        self._moved_at = time.monotonic()  # when it last took records, or counted some
        self._pace = Pace()
        self._saved_era: Era | None = None
        self._committed, self._committed_at = -1, 0.0
        self._unsaved_bytes = 0

    async def start(self) -> None:
        self._leader = await Leader.open(self._log, self._partition)
        self._closing.push_async_callback(self._leader.aclose)
        self._takeover = Takeover(self._replica, self._cards, self._leader)
        log, partition, (assigned, ended) = self._log, self._partition, await self._resume()
        self._assignments = PublishedOutputs(
            log, log.topics.assignments, partition, assigned, codec.decode_assignment
        )
        self._results = PublishedOutputs(
            log, log.topics.results, partition, ended, codec.decode_result
        )
        self._closing.push_async_callback(self._assignments.aclose)
        self._closing.push_async_callback(self._results.aclose)
        self._ahead_to = self.position

    async def _resume(self) -> tuple[int, int]:
        """Find the position to go on from. Returns those among the assignments and the results."""
        log, eras, table = self._log, self._leader.eras, self._table
        self._store = await in_thread(store.Store, table.records, log.partitions)
        start = (await log.bounds(log.topics.jobs, self._partition))[0]
        with contextlib.suppress(store.IncompleteStateError):
            if (position := table.check()) and position.offset >= start:
                await in_thread(self._restore, table, True)
                self.position = self._committed = position.offset
                outputs = position.notes["assignments"], position.notes.get("results", 0)
                self._statuses.resume(
                    (self.position, *outputs), position.notes.get("listed", False)
                )
                return outputs
        # All that the monitor holds can be worked out again, so it never refuses to run.
        self._store.clear()
        table.records.clear()
        trimmed = (await log.bounds(log.topics.assignments, self._partition))[0] > 0
        if not eras or (eras[0].offset >= start and not trimmed):
            self.position = eras[0].offset if eras else start
            return 0, 0
        # Read first, so that the state covers the jobs of all the assignments before it.
        published = await log.settled_end(log.topics.assignments, self._partition)
        dispatcher, _ = await read_changelog(log, self._partition, with_pools=True)
        position = dispatcher.check()
        assert position
        logger.warning(
            "history is gone: counting from here", partition=self._partition, offset=position.offset
        )
        await in_thread(self._restore, dispatcher, False)
        self.position = position.offset
        return published, 0

    def _restore(self, table: store.Changelog, scored: bool) -> None:
        """From our own table, or, if it is not `scored`, from the dispatcher's."""
        replica, (pools, own) = self._replica, table.take()
        if not scored:  # Restoring uses up some of the records.
            for name, stored in pools.items():
                self._store.write(name, stored.records())
        eras = replica.restore(pools, own)
        self._takeover.restore(own)
        for name, pool in replica.pools.items():
            card = Scorecard.restore(pool, pools[name]) if scored else Scorecard(pool)
            self._cards[name] = card
            self._counters.diagnostics[name] = card.report()
            if not scored:
                self._store.write(name, card.save())
        if eras:
            replica.adopt(eras[-1])

    async def step(self, inbox: Inbox) -> Transaction | None:
        inbox.make_room(1, self._leader.has_queue)
        due_in = max(0.0, self._committed_at + self.report_every - time.monotonic())
        wait = self.report_every if self.is_idle else due_in
        if self.position == self._ahead_to and await inbox.wait(wait):
            if not inbox.has_backlog:  # Nobody hears of it before the next report.
                await asyncio.sleep(min(due_in / 2, _GATHER_SECONDS))
            taken = inbox.take()
            self._ahead, self._ahead_to = await asyncio.to_thread(taken.columns), taken.stop
            self._moved_at = time.monotonic()
        await self._leader.poll(
            wait if self._leader.position <= self.position < self._ahead_to else 0
        )
        await self._takeover.prepare(self._log, self._partition, self.position)
        limit, eras = self._leader.position, self._leader.eras
        if checkpoint := self._takeover.checkpoint:
            limit, eras = checkpoint.offset, checkpoint.eras
        stop = max(self.position, min(self._ahead_to, limit))
        if len(self._ahead) > (size := self._pace.slice_size(self._replica.pools)):
            stop = min(stop, int(self._ahead.offsets[size]))
        if self._leader.has_queue:
            await self._statuses.check()
        async with self.lock:
            if stop > self.position or eras[-1:] != [self._replica.era]:
                await self._count(stop, eras)
                self._moved_at = time.monotonic()
            if checkpoint and self.position == checkpoint.offset:
                await in_thread(self._takeover.complete, self._store)
                self._committed = -1
            is_due = time.monotonic() >= self._committed_at + self.report_every
            if not self.is_idle and (is_due or self._unsaved_bytes > _COMMIT_BYTES):
                return await in_thread(self._report)
        return None

    def card(self, pool: str) -> Scorecard | None:
        return self._cards.get(pool)

    @property
    def log(self) -> Log:
        return self._log

    @property
    def trails_by(self) -> int:
        """The records that the dispatcher has passed, and this has not."""
        return max(self._leader.position - self.position, 0)

    @property
    def held_up_for(self) -> float:
        """For how many seconds it has had records in hand that the dispatcher has not passed."""
        is_held_up = self.position < self._ahead_to and self._leader.position <= self.position
        return time.monotonic() - self._moved_at if is_held_up else 0.0

    async def aclose(self) -> None:
        for name in list(self._replica.pools):
            self._counters.diagnostics.pop(name, None)
        await self._closing.aclose()

    @property
    def is_idle(self) -> bool:
        is_saved = self.position == self._committed and self._replica.era is self._saved_era
        return is_saved and self._statuses.is_idle and not self._takeover.is_due

    async def _count(self, stop: int, eras: list[Era]) -> None:
        start, assigned, ended = await in_thread(self._replay, stop, eras)
        if start >= stop:
            self.position = stop
            return
        assignments = await compare(assigned, self._assignments, start, stop)
        differing: list[Assignment | Result] = [*assignments.differing]
        if ended:
            differing += (await compare(ended, self._results, start, stop)).differing
        await in_thread(self._score, assignments.published, differing)
        self.position = stop

    def _replay(self, stop: int, eras: list[Era]) -> tuple[int, list[Output], list[Output]]:
        """Returns where the events that count begin, and their assignments and results."""
        records, self._ahead = self._ahead.split(stop)
        replica = self._replica
        start, assigned, ended = self.position, list[Output](), list[Output]()
        entered, began = replica.era.place if replica.era else (-1, 0), time.monotonic()
        fresh = [era for era in eras if era.fresh and entered < era.place and era.offset <= stop]
        if fresh:  # The dispatcher began there with no state, so nothing earlier counts.
            self._store.clear()
            start = max(start, fresh[-1].offset)
        for applied in map(replica.apply, replica.through(records.split(start)[1], stop, eras)):
            assigned += applied.of(Assignment)
            ended += applied.of(Result)
        if any(pool.queue for pool in replica.pools.values()):
            self._unsaved_bytes += int(records.table[:, SIZE].sum())
        self._pace.took(len(records), time.monotonic() - began)
        return start, assigned, ended

    def _score(
        self, published: Sequence[Assignment], differing: Sequence[Assignment | Result]
    ) -> None:
        if skipped := self._replica.skipped:
            published = [output for output in published if output.pool not in skipped]
            differing = [output for output in differing if output.pool not in skipped]
        by_pool: dict[str, list[Assignment]] = {}
        for assignment in published:
            by_pool.setdefault(assignment.pool, []).append(assignment)
        for name, assignments in by_pool.items():
            if card := self.card(name):
                card.published(assignments)
        for output in differing:
            if card := self.card(output.pool):
                card.differences += 1
        if differing:
            logger.warning(
                "published outputs differ from the replay",
                count=len(differing),
                pool=differing[0].pool,
                example=differing[0].id,
                advice=f"Run: {hint('verify')}",
            )

    def _report(self) -> Transaction:
        topics, replica = self._log.topics, self._replica
        transaction, reports = Transaction(self.position), {}
        if replica.era and replica.era is not self._saved_era:
            self._store.write(None, replica.era.record(0))
        self._store.write(None, self._takeover.save())
        for name, changes in replica.save()[0].items():
            card = self._cards[name]
            card.changed_at = time.time()
            self._store.write(name, changes | card.save())
            reports[name] = card.report()
        transaction.add(topics.diagnostics, self._partition, list(map(_row, reports.values())))
        assigned, ended = self._assignments.position, self._results.position
        statuses = self._statuses.rows((self.position, assigned, ended), bool(replica.skipped))
        transaction.add(topics.status, self._partition, statuses)
        rows = self._store.seal(
            self.position, assignments=assigned, results=ended, listed=self._statuses.is_whole
        )
        transaction.add(topics.monitor_state, self._partition, rows)
        transaction.after.append(functools.partial(self._counters.diagnostics.update, reports))
        self._committed, self._committed_at = self.position, time.monotonic()
        self._saved_era, self._unsaved_bytes = replica.era, 0
        return transaction


def _row(report: Diagnostics) -> Row:
    """A report as a record. If it would not fit, its maps keep only the most loaded machines."""
    everyone = len(report.loads)
    while len(value := msgspec.json.encode(report)) > ROOM - 1000:
        ranked = sorted(report.loads, key=report.loads.__getitem__, reverse=True)
        kept = set(ranked[: len(ranked) // 2])
        maps = {
            field: {name: x for name, x in getattr(report, field).items() if name in kept}
            for field in ("loads", "open_loads", "open_jobs", "states")
        }
        if flow := report.flow:
            # Those in trouble are seldom the most loaded, and are the ones to keep.
            by_need = sorted(flow.machines.items(), key=lambda item: item[1].state == "ready")
            flow = msgspec.structs.replace(flow, machines=dict(by_need[: len(kept)]))
        left_out = everyone - len(kept)
        report = msgspec.structs.replace(report, machines_left_out=left_out, flow=flow, **maps)
    return report.pool.encode(), value, (), None
