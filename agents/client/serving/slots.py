"""Running a user's handler: a plain function in threads, an async one on the user's event loop."""

import asyncio
import contextlib
import contextvars
import inspect
import os
import queue
import signal
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

from glbstream.errors import InputError
from glbstream.events import Assignment, Machine

from ...log.columns import Headers
from ..rows import row_of
from .instance import Attempt, Instance
from .reports import Raised

Handler = Callable[[Assignment], Any]
job_headers: contextvars.ContextVar[Headers] = contextvars.ContextVar("job_headers")


class Slots:
    """An instance, with what runs its attempts. Make it on the loop that async handlers use."""

    def __init__(
        self,
        machine: Machine,
        handler: Handler | None,
        notify: Callable[[], None],
        is_timed: bool = True,
    ) -> None:
        if not callable(handler):
            raise InputError("The handler must be a function that takes an assignment.")
        if type(machine.slots) is not int or row_of(machine)[0] != machine:
            raise InputError("slots must be a whole number from 1 to 10,000.")
        is_async = any(map(inspect.iscoroutinefunction, (handler, type(handler).__call__)))
        self.instance = Instance(machine, self._to_loop if is_async else self._to_thread, notify)
        self._handler, self._is_timed = handler, is_timed
        self._loop, self._context = asyncio.get_running_loop(), contextvars.copy_context()
        self._tasks: set[asyncio.Task[None]] = set()
        self._for_threads: queue.SimpleQueue[Attempt | None] = queue.SimpleQueue()
        self._idle_threads, self._process = threading.Semaphore(0), os.getpid()

    def close(self) -> None:
        """Let the threads end. One whose handler never returns does not keep the program alive."""
        self._for_threads.put(None)

    def _to_loop(self, attempt: Attempt) -> None:
        self._soon(lambda: self._as_task(attempt))

    def _as_task(self, attempt: Attempt) -> None:
        task = self._loop.create_task(self._run_async(attempt), context=self._context.copy())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _run_async(self, attempt: Attempt) -> None:
        job_headers.set(attempt.headers)
        began = time.perf_counter()
        outcome = await self._outcome(attempt, lambda: self._handler(attempt.assignment))
        if following := self._finish(attempt, outcome, began):
            self._as_task(following)
        if isinstance(outcome, Raised) and _is_ctrl_c(outcome.error):
            raise outcome.error

    async def _outcome(self, attempt: Attempt, call: Callable[[], Awaitable[Any]]) -> Any:
        task = asyncio.current_task()
        assert task
        attempt.interrupt = lambda: self._soon(task.cancel)
        try:
            return Raised(asyncio.CancelledError()) if attempt.stopped else await call()
        except BaseException as error:
            return Raised(error)

    def _to_thread(self, attempt: Attempt) -> None:
        self._for_threads.put(attempt)
        if not self._idle_threads.acquire(blocking=False):
            name = f"glbstream slot of {self.instance.machine.name}"
            work = self._context.copy().run
            threading.Thread(target=work, args=[self._work], name=name, daemon=True).start()

    def _work(self) -> None:
        while attempt := self._for_threads.get():
            while attempt:
                began = time.perf_counter()
                attempt = self._finish(attempt, self._run_plain(attempt), began)
            self._idle_threads.release()
        self._for_threads.put(None)

    def _run_plain(self, attempt: Attempt) -> Any:
        if attempt.stopped:
            return Raised(asyncio.CancelledError())
        try:
            outcome = self._handler(attempt.assignment)
            if inspect.isawaitable(outcome):  # as from a lambda that calls an async function
                work = self._outcome(attempt, lambda: outcome)
                return asyncio.run_coroutine_threadsafe(work, self._loop).result()
            return outcome
        except BaseException as error:
            return Raised(error)

    def _finish(self, attempt: Attempt, outcome: Any, began: float) -> Attempt | None:
        if os.getpid() != self._process:
            _exit_fork(outcome)
        seconds = round(time.perf_counter() - began, 6) if self._is_timed else None
        return self.instance.finish(attempt, outcome, seconds)

    def _soon(self, callback: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # The user's loop has ended.
            self._loop.call_soon_threadsafe(callback)


def _is_ctrl_c(error: BaseException) -> bool:
    """Whether Python may have raised this for a signal, which is meant for the whole program."""
    return (
        isinstance(error, KeyboardInterrupt)
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )


def _exit_fork(outcome: Any) -> NoReturn:
    """A fork that comes back out of the handler must not go on as a second copy of the machine."""
    code = 0
    if isinstance(outcome, Raised):
        asked = outcome.error.code if isinstance(outcome.error, SystemExit) else 1
        code = asked if isinstance(asked, int) else int(asked is not None)
    os._exit(code)
