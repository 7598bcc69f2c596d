"""One agent's hold on one partition, from a rebalance to the next one or to a failure."""

import asyncio
import time
from collections.abc import Callable

from faust.types import TP

from glbstream.settings import Settings

from ..kafka.internals.faust_app import Consumer
from ..log.protocol import Fetched, Log, Transactor
from ..log.tasks import cancel
from ..partition.inbox import Inbox
from ..partition.pace import Allowance
from ..partition.runner import Agent, OpenCommit, Role, Runner
from ..partition.store import Changelog
from ..telemetry.counters import Counters
from ..telemetry.logger import logger


class LostTrackError(Exception):
    """What was fetched does not join up with what we hold. Taking the partition afresh mends it."""


class OwnedPartition:
    def __init__(
        self, role: Role, partition: int, log: Log, consumer: Consumer, table: Changelog
    ) -> None:
        self.role, self.partition = role, partition
        self.agent: Agent | None = None
        self.task: asyncio.Task[None] | None = None
        self.left_alone = ""  # why it is held but not served, if it is
        self._log, self._consumer, self._table = log, consumer, table
        self._source = TP(log.topics.jobs, partition)
        self._began = self._moved_at = time.monotonic()
        self._unread = range(0)  # of the changelog
        self._recovered = asyncio.get_running_loop().create_future()
        self._transactor: Transactor | None = None
        self._inbox: Inbox | None = None
        self._runner: Runner | None = None
        # Where the inbox stood at the last check, if Faust was elsewhere.
        self._astray: int | None = None

    async def fence(self) -> None:
        """Shut out the last owner. The changelog's end is then final, and recovery can begin."""
        self._transactor = await self._log.transactor(self.role.group, self.partition)
        self._unread = range(*await self._log.bounds(self.role.changelog, self.partition))
        if not self._unread:
            self._recovered.set_result(None)

    def recover(self, fetched: Fetched) -> None:
        """Take in what Faust has read of the changelog."""
        unread = self._unread
        if self._recovered.done() or fetched.stop <= unread.start:
            return
        if fetched.start > unread.start:
            self._recovered.set_exception(LostTrackError("Part of the changelog was skipped."))
            return
        self._table.feed(record for record in fetched.records() if record.offset in unread)
        self._unread, self._moved_at = range(fetched.stop, unread.stop), time.monotonic()
        if not self._unread:
            self._recovered.set_result(None)

    async def serve(
        self,
        settings: Settings,
        counters: Counters,
        allowance: Allowance,
        on_commit: Callable[[], None],
    ) -> None:
        await self._recovered
        assert self._transactor
        self.agent = self.role.agent(self._log, settings, self.partition, self._table, counters)
        await self.agent.start()
        self._inbox = Inbox(
            self.agent.position, lambda held: self._consumer.hold(self._source, held), allowance
        )
        histogram = counters.commit_seconds.labels(self.role.label)

        def committed(seconds: float) -> None:
            histogram.observe(seconds)
            on_commit()

        self._runner = Runner(self.agent, self._inbox, self._transactor, committed)
        self._moved_at = time.monotonic()
        self._consumer.fetch_from(self._source, self.agent.position)
        logger.info(
            "recovered",
            agent=self.role.label,
            partition=self.partition,
            offset=self.agent.position,
            seconds=round(time.monotonic() - self._began, 3),
        )
        await self._runner.run()

    def receive(self, fetched: Fetched) -> None:
        """Take in a fetch of jobs. One that comes before recovery is fetched again later."""
        if self._inbox is not None:
            self._inbox.put(fetched)

    async def check(self) -> None:
        """Faust seeks, and drops fetches, as it sees fit. Bring it back to where the inbox is."""
        if self._inbox is None or self._runner is None:
            return
        self._runner.tend()
        fetching, expected = self._consumer.fetch_state(self._source).position, self._inbox.expected
        astray = None if fetching in (None, expected) else expected
        if astray is not None and astray == self._astray:
            if expected < (await self._log.bounds(*self._source))[0]:
                raise LostTrackError("Jobs were deleted before they were read.")
            self._consumer.fetch_from(self._source, self._inbox.expected)
            astray = None
        self._astray = astray

    @property
    def is_serving(self) -> bool:
        return self._runner is not None and self.task is not None and not self.task.done()

    @property
    def committed(self) -> int | None:
        return self._runner.committed if self._runner else None

    def is_past(self, failed_at: int | None) -> bool:
        """Whether it has got past the offset of a failure, or is known to have nothing to do.

        Any other commit shows nothing: one that only writes a tick comes before each new try.
        """
        runner, end = self._runner, self._consumer.fetch_state(self._source).settled_end
        if runner is None or not self.is_serving:
            return False
        has_moved = runner.moved_at > 0 if failed_at is None else runner.committed > failed_at
        return has_moved or runner.is_held_up or (end is not None and not self._has_work)

    @property
    def open_commit(self) -> OpenCommit | None:
        return self._runner.open_commit if self._runner else None

    @property
    def lag(self) -> int:
        """It counts the records that an open transaction holds back, which are not yet work."""
        return self._behind(self._consumer.fetch_state(self._source).end)

    @property
    def _has_work(self) -> bool:
        return self._behind(self._consumer.fetch_state(self._source).settled_end) > 0

    def _behind(self, end: int | None) -> int:
        return max(0, end - self._runner.committed) if self._runner and end else 0

    @property
    def obstacle(self) -> str:
        """What is known to keep it from recovering, as a sentence, or nothing."""
        topic = self.role.changelog
        end = self._consumer.fetch_state(TP(topic, self.partition)).settled_end
        if self._recovered.done() or end is None or end >= self._unread.stop:
            return ""
        return (
            f"{topic} partition {self.partition} has a transaction open from offset {end:,}. "
            'See "Hanging transactions" in docs/guide/operations.md.'
        )

    def excuse(self) -> None:
        """Time spent waiting for a broker is no stall."""
        self._moved_at = time.monotonic()

    def stalled_for(self) -> float:
        """For how many seconds there has been work to do, and no progress. Call it regularly."""
        now = time.monotonic()
        if self._runner:
            self._moved_at = max(self._moved_at, self._runner.moved_at) if self._has_work else now
        return now - self._moved_at

    async def leave_alone(self, why: str, timeout: float) -> None:
        """Neither read nor write the partition again, though the group still counts it as ours."""
        self.left_alone, self._inbox = why, None
        await self._close(timeout)
        self._consumer.hold(self._source, True)

    async def release(self, timeout: float) -> None:
        if self.task:
            await cancel(self.task)
        await self._close(timeout)
        self._consumer.hold(self._source, False)

    async def _close(self, timeout: float) -> None:
        if self._runner:
            await self._runner.finish(timeout)
        # Closing a client raises whatever had broken it, which no longer matters.
        closing = [self._transactor.close()] if self._transactor else []
        closing += [self.agent.aclose()] if self.agent else []
        await asyncio.gather(*closing, return_exceptions=True)
        self._runner = self._transactor = self.agent = None
