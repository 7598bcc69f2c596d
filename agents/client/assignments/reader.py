"""Reading a machine's assignments one at a time, and keeping its place."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator
from dataclasses import dataclass

from glbstream import codec
from glbstream.events import Assignment

from ...kafka.patience import patiently
from ...log.columns import Record
from ...log.outputs import home
from ...log.protocol import Connect, Log, Member
from ...log.tasks import cancel
from ..following import follow
from ..loop_thread import LoopThread
from .handled import Handled, handled_elsewhere, reported_done

_LAST_COMMIT_SECONDS = 5.0
_LOOK_EVERY = 5.0


@dataclass(frozen=True)
class Share:
    machine: str
    pool: str
    topic: str | None  # its own
    group: str | None  # if the user chose one

    def own(self, record: Record) -> Assignment | None:
        found = codec.decode_assignment(record.value)
        return found if found and found.pool == self.pool and self.machine in found.loads else None


class LoopApart:
    """Reads in a thread of its own, to keep its place in the group while the user's work blocks."""

    def __init__(self, connect: Connect, share: Share) -> None:
        self._thread = LoopThread(f"glbstream loop of {share.machine}")
        self._source = _read(connect, share)
        self._asking: asyncio.Future[Assignment] | None = None
        self._is_closed = False

    async def following(self) -> Assignment:
        return await self._thread.call(self._following())

    async def aclose(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            with contextlib.closing(self._thread):
                await self._thread.call(self._close())

    async def _following(self) -> Assignment:
        self._asking = asyncio.current_task()
        return await anext(self._source)

    async def _close(self) -> None:
        if self._asking:
            await cancel(self._asking, every=3 * _LAST_COMMIT_SECONDS)
        await self._source.aclose()


async def _read(connect: Connect, share: Share) -> AsyncGenerator[Assignment, None]:
    """Each counts as handled when the next is asked for."""
    async with contextlib.AsyncExitStack() as closing:
        log = connect()
        await patiently(lambda: closing.enter_async_context(log))
        log.partitions = await patiently(log.prepare_jobs)
        reader = _Reader(log, share)
        while True:
            async with contextlib.aclosing(await reader.join()):
                while not reader.has_grown:
                    async with contextlib.aclosing(reader.during_turn()) as assignments:
                        async for assignment in assignments:
                            yield assignment


class _Reader:
    def __init__(self, log: Log, share: Share) -> None:
        self._log, self._share = log, share
        self._topic = share.topic or log.topics.assignments
        self._group = share.group or f"{log.topics.name}-machine-{share.pool}-{share.machine}"
        self._uncommitted: dict[int, int] = {}
        self._look_at = 0.0
        self.has_grown = False  # its own topic, since it joined

    async def join(self) -> Member:
        log, share = self._log, self._share
        count = await patiently(
            lambda: log.ensure(self._topic, 1 if share.topic else log.partitions)
        )
        self._partitions = [*range(count)] if share.topic else [home(share.pool, log.partitions)]
        name, self.has_grown = f"{share.pool}/{share.machine}", False
        self._membership = await log.join(self._group, name, self._topic, self._partitions)
        return self._membership

    async def during_turn(self) -> AsyncGenerator[Assignment, None]:
        """Ends when the group or the topic has changed, so that the offsets are read again."""
        turn = await self._membership.turn()
        starts, handled = await patiently(self._place)
        for partition, offset in list(self._uncommitted.items()):
            if offset > starts[partition] and not await self._commit(partition, offset):
                return
            starts[partition] = max(offset, starts[partition])
        following = follow(self._log, self._topic, starts, self._look_for_growth)
        async with contextlib.aclosing(following) as fetches:
            async for fetched in fetches:
                for record in fetched.records():
                    if assignment := self._share.own(record):
                        if self._membership.changes != turn:
                            return
                        if handled.covers(assignment, record):
                            continue
                        yield assignment
                        if not await self._commit(fetched.partition, record.offset + 1):
                            return
                if await patiently(self._look_for_growth):
                    return

    async def _look_for_growth(self) -> bool:
        """A dispatcher may move to a partition that was added to the machine's own topic."""
        if self._share.topic and time.monotonic() >= self._look_at:
            self._look_at = time.monotonic() + _LOOK_EVERY
            count = await self._log.count_partitions(self._topic)
            self.has_grown = count > len(self._partitions)
        return self.has_grown

    async def _place(self) -> tuple[dict[int, int], Handled]:
        log, share = self._log, self._share
        offsets, topic = await log.group_offsets(self._group), self._topic
        unknown = [at for at in self._partitions if (topic, at) not in offsets]
        starts, handled = {at: offsets.pop((topic, at), 0) for at in self._partitions}, Handled()
        if share.group is None:  # One that the user chose may be meant to read it all again.
            handled = await handled_elsewhere(log, share.own, offsets)
            handled.done = await reported_done(log, share.own, share.pool, self._topic, unknown)
        return starts, handled

    async def _commit(self, partition: int, offset: int) -> bool:
        self._uncommitted[partition] = offset
        committing = asyncio.ensure_future(self._membership.commit(partition, offset))
        try:
            return await asyncio.shield(committing)
        except asyncio.CancelledError:  # What was handled should still not come again.
            await asyncio.wait([committing], timeout=_LAST_COMMIT_SECONDS)
            await cancel(committing)
            raise
