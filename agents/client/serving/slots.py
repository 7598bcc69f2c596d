"""Running a user's handler: a plain function in threads, an async one on the user's event loop."""

import abc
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
from typing import Any

from glbstream.errors import InputError
from glbstream.events import Assignment, Machine

from ...log.columns import Headers
from ..rows import row_of
from .failures import exit_fork
from .instance import Attempt, Instance
from .reports import Raised

Handler = Callable[[Assignment], Any]
job_headers: contextvars.ContextVar[Headers] = contextvars.ContextVar("job_headers")


class Mixed(abc.ABC):
    """A handler that is async for some jobs, and a plain function for others."""

    @abc.abstractmethod
    def __call__(self, job: Assignment) -> Any: ...

    @abc.abstractmethod
    def is_async(self, job: Assignment) -> bool: ...


class Runner(abc.ABC):
    """In place of a handler. It runs attempts elsewhere, and reports on them itself."""

    @abc.abstractmethod
    def run(self, attempt: Attempt, instance: Instance) -> Attempt | None:
        """Called in the slot's thread. Returns the slot's next attempt."""


class Slots:
    """An instance, with what runs its attempts. Make it on the loop that async handlers use."""

    def __init__(
        self,
        machine: Machine,
        handler: Handler | Runner | None,
        notify: Callable[[], None],
        is_timed: bool = True,
    ) -> None:
        if not (callable(handler) or isinstance(handler, Runner)):
            raise InputError("The handler must be a function that takes an assignment.")
        if type(machine.slots) is not int or row_of(machine)[0] != machine:
            raise InputError("slots must be a whole number from 1 to 10,000.")
        is_async = any(map(inspect.iscoroutinefunction, (handler, type(handler).__call__)))
        self._is_async: Callable[[Assignment], bool] = (
            handler.is_async if isinstance(handler, Mixed) else lambda _: is_async
        )
        self.instance = Instance(machine, self._start, notify)
        self._handler: Any = handler
        self._is_timed = is_timed
        self._loop, self._context = asyncio.get_running_loop(), contextvars.copy_context()
        self._tasks: set[asyncio.Task[None]] = set()
        self._for_threads: queue.SimpleQueue[Attempt | None] = queue.SimpleQueue()
        self._idle_threads, self._process = threading.Semaphore(0), os.getpid()

    def close(self) -> None:
        """Let the threads end. One whose handler never returns does not keep the program alive."""
        self._for_threads.put(None)

    def _start(self, attempt: Attempt) -> None:
        if self._is_async(attempt.assignment):
            self._soon(lambda: self._as_task(attempt))
        else:
            self._to_thread(attempt)

    def _as_task(self, attempt: Attempt) -> None:
        task = self._loop.create_task(self._run_async(attempt), context=self._context.copy())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _run_async(self, attempt: Attempt) -> None:
        job_headers.set(attempt.headers)
        began = time.perf_counter()
        outcome = await self._outcome(attempt, lambda: self._handler(attempt.assignment))
        if following := self._finish(attempt, outcome, began):
            start = self._as_task if self._is_async(following.assignment) else self._to_thread
            start(following)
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
        run = self._handler.run if isinstance(self._handler, Runner) else self._run
        while attempt := self._for_threads.get():
            while attempt and not self._is_async(attempt.assignment):
                attempt = run(attempt, self.instance)
            self._idle_threads.release()
            if attempt:
                self._start(attempt)
        self._for_threads.put(None)

    def _run(self, attempt: Attempt, _: Instance) -> Attempt | None:
        began = time.perf_counter()
        return self._finish(attempt, self._run_plain(attempt), began)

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
            exit_fork(outcome.error if isinstance(outcome, Raised) else None)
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
