"""The dispatcher of one partition: records in, one transaction out."""

import asyncio
import functools
import math
import time
from collections.abc import Callable, Iterable

from glbstream.events import Phase
from glbstream.rules import RULES
from glbstream.settings import Settings

from ..log.columns import NO_RECORDS
from ..log.protocol import Log, Row, Transaction
from ..partition import store
from ..partition.driver import Driver
from ..partition.eras import Era
from ..partition.inbox import Inbox, Taken
from ..partition.pace import Pace, Turns
from ..partition.threads import in_thread
from ..telemetry.counters import Counters
from .addresses import Addresses
from .outbox import Outbox
from .resume import resume_dispatcher
from .rows import tick_row

_TICK_EVERY = 1.0
_TICKS_APART = 0.05  # at least, when a pool has use for one sooner
_STAMP_STEP = 0.001  # A timestamp is in whole milliseconds.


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
        self.tick_every, self.ticks_apart = _TICK_EVERY, _TICKS_APART
        self._log, self._settings, self._partition = log, settings, partition
        self._table, self._counters = table, counters
        self._driver = Driver(log, partition)
        self._addresses = Addresses()
        self._pace, self._turns = Pace(), turns
        self._ahead = NO_RECORDS  # taken from the inbox, and left for the next commit
        self._ahead_to = 0
        self._has_work = False
        self._ticking: set[str] = set()  # the queue pools that have something to wait for
        self._ticked_at = -math.inf  # for all of them
        self._sooner: dict[str, float] = {}  # when those that cannot wait so long want a tick
        self._hurried_at = -math.inf

    @property
    def is_idle(self) -> bool:
        return not self._has_work and self._until_tick() != 0

    async def start(self) -> None:
        self.position, intact = await resume_dispatcher(
            self._log, self._settings, self._partition, self._table
        )
        await in_thread(self._restore, intact)
        self._counters.phases.update(self._phases(self._driver.pools))
        self._review_ticks(self._driver.pools)

    def _restore(self, is_intact: bool) -> None:
        """Open the stored pools, and begin a new era if the settings or the rules have changed."""
        self._store = store.Store(self._table.records, self._log.partitions)
        if not is_intact:
            self._store.clear()
            self._table.records.clear()
        eras = self._driver.restore(*self._table.take())
        last, pools = eras[-1] if eras else None, self._settings.pools
        stored = self._table.position if last else None
        self._addresses = Addresses(stored.notes if stored else None)
        self._has_work = stored is None or stored.offset != self.position
        if last is None or (last.pools, last.rules) != (pools, RULES):
            self._has_work, last = True, Era.after(last, self.position, pools)
            self._store.write(None, last.record(len(eras)))
        self._driver.adopt(last)

    async def step(self, inbox: Inbox) -> Transaction:
        inbox.make_room(len(self._driver.pools), self._settings.has_queue)
        while self.is_idle and not await inbox.wait(self._until_tick()):
            pass
        outbox = Outbox(self._log, self._settings, self._partition, self.position)
        async with self._turns.take(needed=inbox.has_backlog):
            await in_thread(self._decide, None if self._ahead else inbox.take(), outbox)
        self._has_work = bool(self._ahead)
        await outbox.address(self._addresses)
        if outbox.has_dead_letters:
            await asyncio.to_thread(outbox.add_dead_letters, self._counters)
        if self._until_tick() == 0:
            outbox.transaction.add(self._log.topics.jobs, self._partition, self._ticks())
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
            self._sooner.pop(name, None)
            if not (queue and queue.wants_ticks):
                self._ticking.discard(name)
                continue
            self._ticking.add(name)
            if (seconds := queue.tick_after) <= 0:
                self._sooner[name] = -math.inf
            elif seconds < self.tick_every:
                self._sooner[name] = (queue.state.clock.tick_stamp or 0.0) + seconds + _STAMP_STEP

    def _ticks(self) -> list[Row]:
        """A pool that has had an early tick asks for no other until it has read something."""
        now = self._hurried_at = self.clock()
        pools = {name for name, time in self._sooner.items() if time <= now}
        if abs(now - self._ticked_at) >= self.tick_every:
            self._ticked_at, pools = now, self._ticking
        for name in pools:
            self._sooner.pop(name, None)
        return [tick_row(pool, now, self.position) for pool in sorted(pools)]

    def _until_tick(self) -> float | None:
        """Seconds until the next tick is due, if one will be. The clock may have been set back."""
        if not self._ticking:
            return None
        now = self.clock()
        wait = self.tick_every - abs(now - self._ticked_at)
        if self._sooner:
            spacing = self.ticks_apart - abs(now - self._hurried_at)
            wait = min(wait, max(min(self._sooner.values()) - now, spacing))
        return max(wait, 0.0)
