"""A deployment's jobs. Nothing runs in the background: `refresh` reads what is new."""

import asyncio
import contextlib
import hashlib
import os
import shutil
import sqlite3
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from pathlib import Path
from typing import TypeVar

import platformdirs

from glbstream.errors import GlbstreamError, InputError
from glbstream.events import JobId
from glbstream.settings import Settings
from glbstream.status import JobStatus
from glbstream.text import quoted, suggestion

from ..kafka.patience import is_refusal, patiently
from ..log.columns import Record
from ..log.notes import Spans
from ..log.outputs import home
from ..log.protocol import Log, scan
from ..telemetry.logger import logger
from .errors import merged
from .selector import GROUPS, Selector
from .table import LAST, Mark, Stretch, Table, sum_of

T = TypeVar("T")
_LAYOUT = 1  # of the files. Another release may be using its own beside them.
_BYTES_AT_ONCE = 16 * 2**20
_POLL_SECONDS, _LOOK_AGAIN_SECONDS = 0.025, 10.0
_UNUSED_SECONDS = 30 * 86_400


def cache_folder(settings: Settings) -> Path:
    """Where a deployment's index is kept between processes."""
    whose = hashlib.sha256(repr((_LAYOUT, settings.broker, settings.name)).encode()).hexdigest()
    return platformdirs.user_cache_path("glbstream") / "jobs" / whose[:24]


class Index:
    def __init__(
        self, log: Log, folder: Path | None, nudge: Callable[[], Awaitable[object]] | None = None
    ) -> None:
        """With no `folder`, or one that cannot be written, the files last only until `aclose`.

        `nudge` is awaited before each look at the topics.
        """
        self._log, self._folder, self._nudge = log, folder, nudge
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._is_placed = False
        self._locks = defaultdict[tuple[str, int], asyncio.Lock](asyncio.Lock)
        self._checked: set[tuple[str, int]] = set()  # those known to be of the topic as it is
        self._has_status = False
        self._progress_at = 0.0  # when next to try a topic that was of no use

    async def aclose(self) -> None:
        if self._scratch:
            self._scratch.cleanup()

    async def refresh(self, pool: str | None = None, patience: float = 0.0) -> int:
        """Read what is new, and wait a while for the monitor to cover all that has been sent.

        Returns how many events it has not covered.
        """

        async def lack(partition: int) -> int:
            end = await patiently(lambda: self._log.settled_end(self._log.topics.jobs, partition))
            return max(end - await self.reach(partition, end, patience), 0)

        return sum(await _all([lack(partition) for partition in self.partitions(pool)]))

    async def reach(self, partition: int, position: int, patience: float) -> int:
        """Wait a while for the statuses to cover the events before a position.

        Returns the position that they do cover.
        """
        reached, give_up_at = await self._look(partition), time.monotonic() + patience
        while reached < position and time.monotonic() < give_up_at:
            await asyncio.sleep(_POLL_SECONDS)
            reached = await self._look(partition)
        return reached

    async def jobs(
        self, selector: Selector, limit: int | None = None, skip: int = 0
    ) -> list[JobStatus]:
        """The newest first."""
        most = LAST if limit is None else min(skip + limit, LAST)
        found = await self._ask_each(selector, lambda table: table.jobs(selector, most))
        jobs = [job for own in found for job in own]
        if sum(map(bool, found)) > 1:
            jobs.sort(key=lambda job: job.submitted or 0.0, reverse=True)
        return jobs[skip:most]

    async def pages(self, selector: Selector, size: int) -> AsyncIterator[list[JobStatus]]:
        """All of them, a partition at a time and the newest first. Each page is read afresh."""
        for partition in self.partitions(selector.pool):
            before = LAST
            while page := await self._ask(partition, Table.jobs, selector, size, before):
                yield page
                before = page[-1].offset or 0

    async def count(self, selector: Selector) -> int:
        return sum(count for _, count in await self.groups(selector, "state"))

    async def groups(self, selector: Selector, field: str) -> list[tuple[str | None, int]]:
        """Each value of a field with its number of jobs, the largest first.

        Like errors are one group, which the commonest of them stands for.
        """
        if field not in GROUPS:
            raise InputError(f"Cannot group by {quoted(field)}. {suggestion(str(field), GROUPS)}")
        found = await self._ask_each(selector, lambda table: table.groups(selector, field))
        counts = sum(found, Counter[str | None]())
        return (
            await asyncio.to_thread(merged, counts) if field == "error" else counts
        ).most_common()

    async def spans(self, pool: str, job_id: JobId) -> list[Spans]:
        return await self._ask(home(pool, self._log.partitions), Table.spans, pool, job_id)

    def partitions(self, pool: str | None) -> Sequence[int]:
        count = self._log.partitions
        return range(count) if pool is None else [home(pool, count)]

    async def _look(self, partition: int) -> int:
        if self._nudge:
            await self._nudge()
        topic = self._log.topics.status
        if not self._has_status:
            if await patiently(lambda: self._log.count_partitions(topic)) < self._log.partitions:
                raise NoStatusError(
                    f"There is no topic {topic}, or we may not see it. A worker's monitor makes "
                    "it for queue pools, or logs why it cannot. Looking jobs up needs Read on it."
                )
            self._has_status = True
        try:
            mark = await patiently(lambda: self._follow("status", topic, partition))
        except GlbstreamError as error:
            if is_refusal(error):
                raise NoStatusError(f"Looking jobs up needs Read on the topic {topic}.") from error
            raise
        await self._follow_progress(partition)
        return mark.position if mark.is_whole else 0

    async def _follow_progress(self, partition: int) -> None:
        log, topic = self._log, self._log.topics.progress
        if time.monotonic() < self._progress_at:
            return
        try:
            is_known = ("progress", partition) in self._checked
            if is_known or partition < await patiently(lambda: log.count_partitions(topic)):
                await patiently(lambda: self._follow("progress", topic, partition))
                return
        except GlbstreamError as error:
            if not is_refusal(error):
                raise
        self._progress_at = time.monotonic() + _LOOK_AGAIN_SECONDS
        logger.once("progress is not shown", topic, why=f"That needs Read on the topic {topic}.")

    async def _follow(self, name: str, topic: str, partition: int) -> Mark:
        async with self._locks[name, partition]:
            while True:
                end = await self._log.settled_end(topic, partition)
                mark = await self._ask(partition, Table.mark, name)
                if mark.next == end and (name, partition) in self._checked:
                    return mark
                if found := await self._read_on(name, topic, partition, mark):
                    self._checked.add((name, partition))
                    return found

    async def _read_on(self, name: str, topic: str, partition: int, mark: Mark) -> Mark | None:
        """Returns None if it must be tried again, as when the table has had to be emptied."""
        log = self._log
        first, end = (
            (await log.bounds(topic, partition))[0],
            await log.settled_end(topic, partition),
        )
        last = mark.last if mark.last and mark.last[0] >= first else None
        is_ours = mark.next == 0 or (last is not None and mark.next <= end)
        start, held, size = last[0] if last else first, list[Record](), 0
        async with contextlib.aclosing(scan(log, topic, partition, start, end)) as fetches:
            while is_ours and (records := await anext(fetches, None)) is not None:
                if last and records:
                    is_ours, last = sum_of(records[0]) == last, None
                held += records
                size += sum(len(record.value or b"") for record in records)
                if is_ours and size >= _BYTES_AT_ONCE:
                    stretch = Stretch(start, held[-1].offset + 1, held)
                    await self._ask(partition, Table.add, name, first, stretch)
                    start, held, size = stretch.stop, [], 0
        if not is_ours or last:
            await self._ask(partition, Table.clear, name)
            return None
        if (mark.first, mark.next) != (first, end):
            mark = await self._ask(partition, Table.add, name, first, Stretch(start, end, held))
        return mark if mark.next >= end else None

    async def _ask_each(self, selector: Selector, call: Callable[[Table], T]) -> list[T]:
        return [await self._ask(partition, call) for partition in self.partitions(selector.pool)]

    async def _ask(self, partition: int, call: Callable[..., T], *arguments: object) -> T:
        table = Table(self._place() / f"{partition}.sqlite")
        try:
            return await asyncio.to_thread(call, table, *arguments)
        except (sqlite3.Error, OSError) as error:
            if type(error) is sqlite3.DatabaseError:  # It is damaged.
                table.path.unlink(missing_ok=True)
                if call is Table.mark:
                    return await self._ask(partition, call, *arguments)
            raise GlbstreamError(
                f"The index of jobs in {table.path} failed: {error}. It is only a cache, so you "
                "may delete it. Try again."
            ) from error

    def _place(self) -> Path:
        if not self._is_placed and not (self._folder and _is_usable(self._folder)):
            self._scratch = tempfile.TemporaryDirectory(
                prefix="glbstream-", ignore_cleanup_errors=True
            )
            self._folder = Path(self._scratch.name)
        self._is_placed = True
        assert self._folder
        return self._folder


class NoStatusError(GlbstreamError):
    """The deployment has no status topic that we may read."""


def _is_usable(folder: Path) -> bool:
    """This also clears away the indexes of deployments that nobody has asked about for long."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.touch()
        for other in folder.parent.iterdir():
            with contextlib.suppress(OSError):
                if other.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                    shutil.rmtree(other)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


async def _all(calls: Sequence[Awaitable[T]]) -> list[T]:
    """As `gather`, but none is left running when one fails."""
    found = await asyncio.gather(*calls, return_exceptions=True)
    if errors := [own for own in found if isinstance(own, BaseException)]:
        raise errors[0]
    return [own for own in found if not isinstance(own, BaseException)]
