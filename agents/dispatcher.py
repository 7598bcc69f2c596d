"""The dispatcher of one partition: records in, one transaction out."""

import asyncio
import functools
from collections import Counter
from itertools import compress
from typing import Any, NamedTuple

from glbstream.engine.pools import Pools
from glbstream.events import Assignment, Rejection
from glbstream.settings import Settings
from glbstream.text import quoted

from . import store
from .eras import Era, eras_in
from .inbox import Inbox, Taken
from .intake import Intake, home, size_of, take_in
from .log import Headers, Log, Record, Row, Transaction
from .outputs import assignment_rows, dead_letter_row, forwarded_row
from .pace import Pace
from .progress import Progress
from .resume import resume_dispatcher

_COPIED_BYTES = 32_000_000  # of one assignment, in all


class _Copy(NamedTuple):
    """An assignment on its way to a machine's own topic."""

    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Headers


class Dispatcher:
    def __init__(
        self,
        log: Log,
        settings: Settings,
        partition: int,
        table: store.Changelog,
        progress: Progress,
    ) -> None:
        self.position = 0
        self.is_idle = True
        self._log, self._settings, self._partition = log, settings, partition
        self._table, self._progress = table, progress
        self._store = store.Store(table.records, log.partitions)
        self._pools = Pools(settings.pools, log.topics)
        self._pace = Pace()
        self._ahead: list[Record] = []  # taken from the inbox, and left for the next commit
        self._ahead_to = 0
        self._copies: dict[str, list[_Copy]] = {}
        self._rejected: list[tuple[int, Rejection]] = []

    async def start(self) -> None:
        self.position, intact = await resume_dispatcher(
            self._log, self._settings, self._partition, self._table
        )
        if not intact:
            self._store.clear()
        await asyncio.to_thread(self._restore)
        phases = {name: pool.balancer.policy.phase for name, pool in self._pools.items()}
        self._progress.phases.update(phases)

    def _restore(self) -> None:
        """Open the stored pools, and begin a new era if the settings have changed."""
        settings, (pools, own) = self._settings, store.read(self._table.records)
        self._pools.restore(pools)
        eras = eras_in(own)
        stored = self._table.position if eras else None
        self.is_idle = stored is not None and stored.offset == self.position
        if not eras or eras[-1].pools != settings.pools:
            self.is_idle = False
            era = Era.after(eras[-1] if eras else None, self.position, settings.pools)
            self._store.write(None, era.record(len(eras)))
            self._pools.configure(settings.pools)

    async def step(self, inbox: Inbox) -> Transaction:
        if self.is_idle:
            await inbox.wait()
        transaction = await asyncio.to_thread(self._decide, None if self._ahead else inbox.take())
        self.is_idle = not self._ahead
        await self._deliver(transaction)
        rejected, self._rejected = self._rejected, []
        transaction.after.append(
            functools.partial(self._progress.rejected, self._partition, rejected)
        )
        return transaction

    async def aclose(self) -> None:
        for name in list(self._pools):
            self._progress.phases.pop(name, None)

    def _decide(self, taken: Taken | None) -> Transaction:
        if taken:
            self._ahead, self._ahead_to = taken.records(), taken.stop
        log, transaction, done = self._log, Transaction(self.position), 0
        counts: Counter[str] = Counter()
        for records in self._pace.slices(self._ahead, self._pools):
            done += len(records)
            intake = take_in(records, self._partition, log.partitions)
            # Stop before each machine event, which may change where the copies so far should go.
            for part in intake.cut_at_machines():
                counts["assigned"] += self._apply(part, transaction)
            counts["forwarded"] += self._forward(intake, transaction)
        saved = self._pools.save()
        for name, changes in saved.items():
            self._store.write(name, changes)
        del self._ahead[:done]
        self.position = transaction.position = (
            self._ahead[0].offset if self._ahead else self._ahead_to
        )
        transaction.add(
            log.topics.dispatcher_state, self._partition, self._store.seal(self.position)
        )
        phases = {name: self._pools[name].balancer.policy.phase for name in saved}
        notices = list(self._pools.take_notices())
        transaction.after.append(
            functools.partial(self._progress.dispatched, counts, phases, notices)
        )
        return transaction

    def _apply(self, intake: Intake, transaction: Transaction) -> int:
        """Run the pools. Returns how many jobs they assigned."""
        pools, events, records = self._pools, intake.events, intake.records
        outcomes: list[Any] = pools.apply(events, intake.offsets, intake.times)
        if set(map(type, outcomes)) != {Assignment}:
            for outcome, record in zip(outcomes, records, strict=True):
                if isinstance(outcome, Rejection):
                    self._reject(transaction, record, outcome)
            kept = [isinstance(outcome, Assignment) for outcome in outcomes]
            outcomes, events = list(compress(outcomes, kept)), list(compress(events, kept))
            records = list(compress(records, kept))
        rows = assignment_rows(outcomes, events, records)
        transaction.add(self._log.topics.assignments, self._partition, rows)
        if delivering := {name for name in intake.pools if name in pools and pools[name].delivers}:
            for assignment, row in zip(outcomes, rows, strict=True):
                if assignment.pool in delivering:
                    self._copy(assignment, row, transaction)
        return len(rows)

    def _forward(self, intake: Intake, transaction: Transaction) -> int:
        """Send strays home, unless they are of no use there either. Returns how many went."""
        log, forwarded = self._log, 0
        for record, event in intake.strays:
            if isinstance(event, Rejection):
                self._reject(transaction, record, event)
            else:
                row = forwarded_row(record, self._partition)
                transaction.add(log.topics.jobs, home(event.pool, log.partitions), [row])
                forwarded += 1
        return forwarded

    def _copy(self, assignment: Assignment, row: Row, transaction: Transaction) -> None:
        pool, copy = self._pools[assignment.pool], _Copy(assignment.offset, None, *row[:3])
        members = (pool.fleet.members[pool.fleet.index[name]] for name in assignment.loads)
        topics = set(filter(None, map(pool.topic_of, members)))
        if len(topics) * size_of(copy) > _COPIED_BYTES:
            why = f"Its {len(topics):,} copies would pass the limit of {_COPIED_BYTES:,} bytes."
            self._undeliverable(transaction, copy, why)
            return
        for topic in topics:
            self._copies.setdefault(topic, []).append(copy)

    def _undeliverable(self, transaction: Transaction, copy: _Copy, why: str) -> None:
        message = f"This assignment was made, but not delivered. {why}"
        self._reject(transaction, copy, Rejection("undeliverable", message))

    async def _deliver(self, transaction: Transaction) -> None:
        """Address the copies. Those for a topic that cannot be used become dead letters."""
        waiting, self._copies = self._copies, {}
        # New settings can give a machine that is already there a topic that it could not have.
        refused = {topic: why for topic in waiting if (why := self._log.topics.refusal(topic))}
        found = refused | await self._log.prepare_deliveries(waiting.keys() - refused.keys())
        for topic, copies in waiting.items():
            partitions = found[topic]
            if isinstance(partitions, int):
                rows: list[Row] = [(copy.key, copy.value, copy.headers, None) for copy in copies]
                transaction.add(topic, self._partition % partitions, rows)
                continue
            for copy in copies:
                self._undeliverable(transaction, copy, f"Topic {quoted(topic)}: {partitions}")

    def _reject(self, transaction: Transaction, record: Record, rejection: Rejection) -> None:
        topics = self._log.topics
        row = dead_letter_row(record, rejection, topics.jobs, self._partition)
        transaction.add(topics.dead_letters, self._partition, [row])
        self._rejected.append((record.offset, rejection))
