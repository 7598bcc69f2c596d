"""One process's link to the pools. Any thread may call it, and none waits for a round trip."""

import asyncio
import atexit
import concurrent.futures
import contextlib
import os
import sys
import threading
from collections.abc import Callable
from contextvars import Context
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from glbstream.errors import GlbstreamError, InputError
from glbstream.events import Cancel, Job
from glbstream.settings import Settings

from ..client.link import Link
from ..client.loop_thread import LoopThread
from ..client.rows import row_of
from ..client.sender import CLOSED
from ..kafka.broker_log import KafkaLog
from ..log.protocol import Log, Row
from ..log.tasks import cancel
from ..telemetry.logger import logger
from .current import running
from .followed import FollowedJobs, refuse
from .future import Future, Receipt

_MOST_ROWS, _MOST_BYTES = 10_000, 16_000_000  # that wait to be sent, before a caller waits too
_EXIT_SECONDS = 20.0
_TURNS = 20  # of the loop, in which a result in the harness's log reaches its future
_Work = Row | Future[Any] | None


@dataclass(slots=True)
class _Batch:
    """What has gathered while the last batch was being written."""

    # Each has its pool. A row is sent, and a future is followed or, with no row, looked up. A
    # future in the row's place is cancelled.
    items: list[tuple[Future[Any] | None, str, _Work]] = field(default_factory=list)
    size: int = 0
    sent: Receipt[None] = field(default_factory=Receipt)


class _Executor(concurrent.futures.ThreadPoolExecutor):
    """Python shuts executors down before `atexit`, where we may still have a host to look up."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().submit(fn, *args, **kwargs)
        except RuntimeError:
            done = concurrent.futures.Future[Any]()
            done.set_result(fn(*args, **kwargs))
            return done


class Connection:
    def __init__(self, settings: Settings, log: Log | None = None) -> None:
        """A `log` is the harness's, which works only while the loop that gave it is running."""
        self._process, self._thread = os.getpid(), LoopThread("glbstream tasks")
        self._home = threading.current_thread() if log else None
        self._batch, self._room = _Batch(), threading.Condition()
        self._last: Receipt[None] = Receipt()
        self._last.set_result(None)
        self._followed: dict[str, FollowedJobs] = {}  # by pool
        self._is_closed = False
        try:
            self._thread.run(self._open(Link(settings, log or KafkaLog(settings))))
        except BaseException:
            self._thread.close()
            raise
        atexit.register(self.close)
        if helper := sys.modules.get("multiprocessing.util"):  # Its children skip `atexit`.
            helper.Finalize(self, self.close, exitpriority=0)

    @property
    def is_own_thread(self) -> bool:
        return threading.current_thread() is self._own_thread

    @property
    def all_sent(self) -> Receipt[None]:
        """Done once all so far has been written, or has failed."""
        return self._last

    def submit(self, future: Future[Any], job: Job, parents: list[Future[Any]]) -> None:
        """Raises `RejectedError` for a job that is not valid."""
        sent, row = row_of(job)
        assert isinstance(sent, Job)
        future.id = sent.id  # as it travels: a UUID as text, say
        if task := running():
            future.forbid_waiting()
            future.sent = self._put(None, sent.pool, row)
            task.expect(future.sent)
            return
        future.is_known_by_id = False
        if parents:
            future.follow(parents)
        for parent in parents:  # A job that never reached the pool would block this one for ever.
            if parent.refusal:
                raise parent.refusal
        self._put(future, sent.pool, row)

    def look_up(self, future: Future[Any]) -> None:
        future.id = row_of(Cancel(future.id, future.pool))[0].id  # type: ignore[union-attr]
        future.sent = Receipt()
        future.sent.set_result(None)
        if running():
            future.forbid_waiting()
        else:
            future.looked = threading.Event()
            self._put(future, future.pool, None)

    def cancel(self, future: Future[Any]) -> None:
        sent = self._put(None, future.pool, future)
        if task := running():
            task.expect(sent)

    async def is_awaited(self) -> bool:
        """Whether anyone waits for a result that has not come."""

        async def look() -> bool:
            for _ in range(_TURNS):
                await asyncio.sleep(0)
            return any(own.is_awaited for own in self._followed.values())

        return await self._thread.call(look())

    def check_may_block(self) -> None:
        self._check_process()
        if self.is_own_thread:
            raise InputError("A future's callback cannot wait for another future.")
        if threading.current_thread() is self._home:
            raise InputError(
                "Waiting here would stop the harness, which runs on this event loop. Write "
                "`await future`, or call code that blocks through `await asyncio.to_thread(...)`."
            )

    def close(self) -> None:
        """Send what is left, and fail the futures that are still open. Their jobs go on."""
        if self._process != os.getpid():
            return
        with self._room:
            if self._is_closed:
                return
            self._is_closed = True
            self._room.notify_all()
        atexit.unregister(self.close)
        if concurrent.futures.wait([self._last], _EXIT_SECONDS).not_done:
            logger.error("closed before Kafka had taken the last jobs, which may be lost")
        with contextlib.closing(self._thread):
            self._thread.run(self._close())

    def _check_process(self) -> None:
        if self._process != os.getpid():
            raise InputError("This future was made before a fork. Use app.future(future.id) here.")

    def _put(self, future: Future[Any] | None, pool: str, row: _Work) -> Receipt[None]:
        self._check_process()
        with self._room:
            while self._is_full() and not (self._is_closed or self.is_own_thread):
                self._room.wait()
            if self._is_closed:
                raise GlbstreamError(CLOSED)
            batch = self._batch
            if future and row:
                future.sent = batch.sent
            batch.items.append((future, pool, row))
            batch.size += len(row[1] or b"") if isinstance(row, tuple) else 0
            if len(batch.items) == 1:
                self._last = batch.sent
                self._thread.soon(self._news.set)
            return batch.sent

    def _is_full(self) -> bool:
        return len(self._batch.items) >= _MOST_ROWS or self._batch.size >= _MOST_BYTES

    async def _open(self, link: Link) -> None:
        self._own_thread, self._news = threading.current_thread(), asyncio.Event()
        asyncio.get_running_loop().set_default_executor(_Executor())
        self._link = await link.__aenter__()
        self._writing = asyncio.create_task(self._write_for_ever(), context=Context())

    async def _close(self) -> None:
        await cancel(self._writing)
        await self._link.__aexit__()
        self._give_up(self._batch, GlbstreamError(CLOSED))

    async def _write_for_ever(self) -> None:
        while True:
            await self._news.wait()
            self._news.clear()
            await self._write_next()

    async def _write_next(self) -> None:
        with self._room:
            batch, self._batch = self._batch, _Batch()
            self._room.notify_all()
        try:
            await self._write(batch)
        except asyncio.CancelledError:
            self._give_up(batch, GlbstreamError(CLOSED))
            raise
        except Exception as error:
            logger.error("jobs were not sent", error=str(error))
            self._give_up(batch, error)
        else:
            batch.sent.set_result(None)

    async def _write(self, batch: _Batch) -> None:
        """Raises the first error, if Kafka has not taken all of it."""
        link, followed, receipts = self._link, self._followed, []
        for pool in {pool for future, pool, _ in batch.items if future}:
            make = partial(FollowedJobs, link, pool, self._cancel_if_open)
            followed[pool] = await link.part((FollowedJobs, pool), make)
        batch.items.reverse()
        while batch.items:  # Each future that is taken learns its fate by itself.
            future, pool, row = batch.items.pop()
            if isinstance(row, Future):
                row = await self._cancellation(row)
            if future and row:
                receipts.append(followed[pool].send(future, row))
            elif future:
                followed[pool].look_up(future)
            elif row:
                receipts.append(link.sender(link.partition(pool)).send([row]))
        await link.flushed()
        if errors := [error for receipt in receipts if (error := receipt.exception())]:
            raise errors[0]

    async def _cancellation(self, future: Future[Any]) -> Row | None:
        """It spares a later job with the same id. There is none for a job that Kafka refused."""
        if future.offset is None and not future.is_known_by_id:
            await self._link.flushed()
        if future.is_known_by_id:
            return row_of(Cancel(future.id, future.pool))[1]
        if future.offset is None:
            return None
        self._followed[future.pool].note_cancelled(future)
        return row_of(Cancel(future.id, future.pool, future.offset))[1]

    def _give_up(self, batch: _Batch, error: Exception) -> None:
        for future, _, row in batch.items:
            if future and row:
                refuse(future, error, self._cancel_if_open)
            elif future:
                future.fail(error)
        batch.sent.set_exception(error)

    def _cancel_if_open(self, future: Future[Any]) -> None:
        with contextlib.suppress(GlbstreamError):
            self.cancel(future)
