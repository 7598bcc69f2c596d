"""Work in a thread that ends when nobody waits for it any longer."""

import asyncio
import ctypes
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")
GRACE_SECONDS = 3.0  # in which ordinary work ends by itself
# These change what the whole process shares, and must not be left half done.
_DELICATE = ("importlib", "_frozen_importlib", "numba", "llvmlite", "logging", "structlog")


class _Abandoned(BaseException):
    """Not an `Exception`, which a user's policy might catch."""


async def in_thread(function: Callable[..., T], *arguments: object) -> T:
    """As `asyncio.to_thread`, for work on state that is thrown away if this is cancelled.

    Otherwise each decision that the watchdog gave up would go on, and slow down the next try.
    """
    work = _Work(lambda: function(*arguments))
    try:
        return await asyncio.to_thread(work.run)
    except asyncio.CancelledError:
        asyncio.get_running_loop().call_later(GRACE_SECONDS, work.stop)
        raise


class _Work(Generic[T]):
    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._thread: int | None = None
        self._leaving = threading.Lock()  # The thread's next task must never be interrupted.

    def run(self) -> T:
        self._thread = threading.get_ident()
        try:
            return self._function()
        finally:
            with self._leaving:
                self._thread = None
                _take_any_interruption()
            del self._function

    def stop(self) -> None:
        """Interrupt it, again and again until it has ended. Compiled code first has to return."""
        with self._leaving:
            if self._thread is None:
                return
            stack = [
                frame for frame, _ in traceback.walk_stack(sys._current_frames()[self._thread])
            ]
            if not any(
                f.f_code is _Work.run.__code__ and f.f_locals["self"] is self for f in stack
            ):
                return
            if not any(f.f_globals.get("__name__", "").startswith(_DELICATE) for f in stack):
                thread, error = ctypes.c_ulong(self._thread), ctypes.py_object(_Abandoned)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)
        asyncio.get_running_loop().call_later(GRACE_SECONDS / 10, self.stop)


def _take_any_interruption() -> None:
    """One that is pending is raised as a function starts.

    Withdrawing it instead would leave Python 3.11 looking for it at every step, for good. That
    slows the whole process, and hangs it under a profiler.
    """
