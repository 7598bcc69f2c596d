"""SIGTERM stops every machine that this process serves, unless the program handles it itself.

A fork serves none of them, so there the signal does what it would have done without us.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator

_stops: list[Callable[[], None]] = []
_in_main_thread: list[Callable[[], None]] = []
_forking = threading.local()


@contextlib.contextmanager
def stopping_at_sigterm(stop: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Only the main thread can set a handler, which then serves those in other threads too."""
    is_main, process = threading.current_thread() is threading.main_thread(), os.getpid()
    _stops.append(stop)
    if is_main:
        _in_main_thread.append(stop)
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            signal.signal(signal.SIGTERM, _stop_all)
    try:
        yield
    finally:
        if os.getpid() == process:
            _stops.remove(stop)
            if is_main:
                _in_main_thread.remove(stop)
                if not _in_main_thread:
                    _restore_default()


def _stop_all(*_: object) -> None:
    for stop in list(_stops):
        stop()


def _restore_default() -> None:
    if signal.getsignal(signal.SIGTERM) is _stop_all:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _before_fork() -> None:
    """A signal that reached the child while it still had our handler would be lost, so it waits."""
    is_ours = signal.getsignal(signal.SIGTERM) is _stop_all
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM]) if is_ours else None


def _after_fork() -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _in_child() -> None:
    _stops.clear()
    _in_main_thread.clear()
    _restore_default()
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
