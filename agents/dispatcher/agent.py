"""The dispatcher of one partition: records in, one transaction out."""

import asyncio
import functools
import math
import time
from collections.abc import Callable, Iterable

from glbstream.events import Phase
from glbstream.rules import RULES
from glbstream.settings import Settings, settings_of

from ..log.columns import NO_RECORDS
from ..log.protocol import Log, Transaction
from ..partition import store
from ..partition.driver import Driver
from ..partition.eras import Era
from ..partition.inbox import Inbox, Taken
from ..partition.pace import Pace, Turns
from ..telemetry.counters import Counters
from .addresses import Addresses
from .outbox import Outbox
from .resume import resume_dispatcher
from .rows import tick_row

_TICK_EVERY = 1.0


class Dispatcher:
    def __init__(
        self,
        log: Log,
        settings: Settings,
        partition: int,
        table: store.Changelog,
        counters: Counters,
        turns: Turns,
    ) -> None:
        self.position = 0
        self.clock: Callable[[], float] = time.time  # The harness has a clock of its own.
        self.tick_every = _TICK_EVERY
        self._log, self._settings, self._partition = log, settings, partition
        self._table, self._counters = table, counters
        self._store = store.Store(table.records, log.partitions)
        self._driver = Driver(log, partition)
        self._addresses = Addresses()
        self._pace, self._turns = Pace(), turns
        self._ahead = NO_RECORDS  # taken from the inbox, and left for the next commit
        self._ahead_to = 0
        self._has_work = False
        self._ticking: set[str] = set()  # the queue pools that have something to wait for
        self._ticked_at = -math.inf

    @property
    def is_idle(self) -> bool:
        return not self._has_work and self._until_tick() != 0

    async def start(self) -> None:
        self.position, intact = await resume_dispatcher(
            self._log, self._settings, self._partition, self._table
        )
        if not intact:
            self._store.clear()
        await asyncio.to_thread(self._restore)
        self._counters.phases.update(self._phases(self._driver.pools))
        self._review_ticks(self._driver.pools)

    def _restore(self) -> None:
        """Open the stored pools, and begin a new era if the settings or the rules have changed."""
        _, eras = self._driver.restore(self._table.records)
        last, pools = eras[-1] if eras else None, self._settings.pools
        stored = self._table.position if last else None
        self._addresses = Addresses(stored.notes if stored else None)
        self._has_work = stored is None or stored.offset != self.position
        if last is None or (last.pools, last.rules) != (pools, RULES):
            self._has_work, last = True, Era.after(last, self.position, pools)
            self._store.write(None, last.record(len(eras)))
        self._driver.adopt(last)

    async def step(self, inbox: Inbox) -> Transaction:
        while self.is_idle and not await inbox.wait(self._until_tick()):
            pass
        outbox = Outbox(self._log, self._settings, self._partition, self.position)
        async with self._turns.take(needed=inbox.has_backlog):
            await asyncio.to_thread(self._decide, None if self._ahead else inbox.take(), outbox)
        self._has_work = bool(self._ahead)
        inbox.make_room(len(self._driver.pools))
        await outbox.address(self._addresses)
        if outbox.has_dead_letters:
            await asyncio.to_thread(outbox.add_dead_letters, self._counters)
        if self._until_tick() == 0:
            self._ticked_at = now = self.clock()
            ticks = [tick_row(pool, now) for pool in sorted(self._ticking)]
            outbox.transaction.add(self._log.topics.jobs, self._partition, ticks)
        return outbox.transaction

    async def aclose(self) -> None:
        for name in list(self._driver.pools):
            self._counters.phases.pop(name, None)

    def _decide(self, taken: Taken | None, outbox: Outbox) -> None:
        if taken:
            self._ahead, self._ahead_to = taken.columns(), taken.stop
        transaction, done = outbox.transaction, 0
        for records in self._pace.slices(self._ahead, self._driver.pools):
            done += len(records)
            outbox.add(self._driver.apply(records))
        saved, notices = self._driver.save()
        for name, changes in saved.items():
            self._store.write(name, changes)
        self._review_ticks(saved)
        self._ahead = self._ahead[done:]
        self.position = transaction.position = (
            int(self._ahead.offsets[0]) if self._ahead else self._ahead_to
        )
        state = self._store.seal(self.position, **self._addresses.notes())
        transaction.add(self._log.topics.dispatcher_state, self._partition, state)
        transaction.after.append(
            functools.partial(
                self._counters.dispatched, outbox.counts, self._phases(saved), notices
            )
        )

    def _phases(self, names: Iterable[str]) -> dict[str, Phase | None]:
        return {name: self._driver.pools[name].balancer.policy.phase for name in names}

    def _review_ticks(self, names: Iterable[str]) -> None:
        for name in names:
            queue = self._driver.pools[name].queue
            if queue and queue.wants_ticks and settings_of(self._settings.pools, name):
                self._ticking.add(name)
            else:
                self._ticking.discard(name)

    def _until_tick(self) -> float | None:
        """Seconds until the next tick is due, if one will be. The clock may have been set back."""
        since = abs(self.clock() - self._ticked_at)
        return max(self.tick_every - since, 0.0) if self._ticking else None
