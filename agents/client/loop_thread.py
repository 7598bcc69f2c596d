"""An event loop in a thread of its own, which goes on while the user's code blocks."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from glbstream.errors import GlbstreamError, InputError

from .forks import private_loop
from .sender import CLOSED

T = TypeVar("T")


class LoopThread:
    def __init__(self, name: str) -> None:
        self._loop = private_loop()
        self._closing, self._is_closed = asyncio.Event(), False
        self._lock = threading.RLock()
        self._thread = threading.Thread(target=self._main, name=name, daemon=True)
        self._thread.start()

    def soon(self, callback: Callable[[], object]) -> None:
        """Safe in any thread and in a signal handler, also once the loop has ended."""
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback)

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Block until it has ended. An interrupt cancels it, and is raised after its clean-up."""
        if threading.current_thread() is self._thread:
            work.close()
            raise InputError(
                "An async handler cannot call its SyncClient. Make it a plain function."
            )
        ended, cancel = self._start(work)
        interrupt: BaseException | None = None
        while not ended.done():
            try:
                concurrent.futures.wait([ended])
            except BaseException as error:
                interrupt = error
                cancel()
        if interrupt:
            raise interrupt
        return ended.result()

    async def call(self, work: Coroutine[Any, Any, T]) -> T:
        """As `run`, for another event loop. Each cancellation is passed on."""
        started, cancel = self._start(work)
        ended, cancelled = asyncio.wrap_future(started), None
        while not ended.done():
            try:
                await asyncio.wait([ended])
            except asyncio.CancelledError as error:
                cancelled = error
                cancel()
        if cancelled:
            ended.exception()
            raise cancelled
        return ended.result()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self.soon(self._closing.set)

    def _start(
        self, work: Coroutine[Any, Any, T]
    ) -> tuple["concurrent.futures.Future[T]", Callable[[], None]]:
        ended: concurrent.futures.Future[T] = concurrent.futures.Future()
        tasks: list[asyncio.Task[T]] = []

        def begin() -> None:
            tasks.append(self._loop.create_task(work))
            tasks[0].add_done_callback(end)

        def end(task: "asyncio.Task[T]") -> None:
            if error := GlbstreamError(CLOSED) if task.cancelled() else task.exception():
                ended.set_exception(error)
            else:
                ended.set_result(task.result())

        with self._lock:
            if self._is_closed:
                work.close()
                raise GlbstreamError(CLOSED)
            self.soon(begin)
        return ended, lambda: self.soon(lambda: tasks[0].cancel())

    def _main(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._closing.wait())
