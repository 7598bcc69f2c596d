"""An event loop in a thread of its own, which goes on while the user's code blocks."""

import asyncio
import concurrent.futures
import contextlib
import os
import sys
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from glbstream.errors import GlbstreamError, InputError

from .forks import private_loop
from .sender import CLOSED

T = TypeVar("T")
_GREEN_THREADS = (
    "Threads here are green ones, and an asyncio loop runs among them already, so ours cannot. "
    "Use Client on that loop, or share one SyncClient that is opened in this process."
)


class _Runner:
    """A loop, and the thread that runs it."""

    def __init__(self, name: str) -> None:
        self.loop = private_loop()
        self.closing = asyncio.Event()
        self._started: concurrent.futures.Future[None] = concurrent.futures.Future()
        self.thread = threading.Thread(target=self._main, name=name, daemon=True)
        self.thread.start()
        self._started.result()

    def _main(self) -> None:
        if _has_loop():
            self.loop.close()
            self._started.set_exception(InputError(_GREEN_THREADS))
            return
        with asyncio.Runner(loop_factory=lambda: self.loop) as runner:
            self.loop.call_soon(self._started.set_result, None)
            runner.run(self.closing.wait())


def _has_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _is_green() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return bool(monkey and monkey.is_module_patched("threading"))


# Under gevent all threads are one, and a thread can run only one loop. So that loop is shared, and
# never ends.
_green: dict[int, "concurrent.futures.Future[_Runner]"] = {}  # by process


class LoopThread:
    def __init__(self, name: str) -> None:
        self._is_shared = _is_green()
        self._runner = self._shared_runner() if self._is_shared else _Runner(name)
        self._loop, self._thread = self._runner.loop, self._runner.thread
        self._is_closed = False
        self._lock = threading.RLock()
        self._tasks: set[asyncio.Task[Any]] = set()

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
            self.soon(self._end)

    def _start(
        self, work: Coroutine[Any, Any, T]
    ) -> tuple["concurrent.futures.Future[T]", Callable[[], None]]:
        ended: concurrent.futures.Future[T] = concurrent.futures.Future()
        tasks: list[asyncio.Task[T]] = []

        def begin() -> None:
            tasks.append(self._loop.create_task(work))
            self._tasks.add(tasks[0])
            tasks[0].add_done_callback(end)

        def end(task: "asyncio.Task[T]") -> None:
            self._tasks.discard(task)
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

    def _end(self) -> None:
        if not self._is_shared:
            self._runner.closing.set()
            return
        for task in self._tasks:
            task.cancel()

    @staticmethod
    def _shared_runner() -> _Runner:
        own: concurrent.futures.Future[_Runner] = concurrent.futures.Future()
        if _green.setdefault(os.getpid(), own) is own:
            try:
                own.set_result(_Runner("glbstream"))
            except BaseException as error:
                own.set_exception(error)
                del _green[os.getpid()]
                raise
        return _green[os.getpid()].result()
