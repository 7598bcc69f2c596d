"""Writing log lines from a thread of their own, so that a log which nobody reads stops no work."""

import contextlib
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable

_PATIENCE = 0.5  # seconds
_MOST_WAITING = 1000  # lines


class Background:
    """Makes calls in order, in another thread.

    A caller waits for its call while the log is being read, so a line is not lost to an exit that
    follows it. Once a call has been stuck for a moment, nobody waits.
    """

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._calls: deque[tuple[float, Callable[[], object], threading.Event]] = deque()
        self._lock = threading.RLock()  # A signal handler or a finalizer may log too.
        self._thread: threading.Thread | None = None
        self._dropped = 0

    def call(self, write: Callable[[], object]) -> None:
        if threading.current_thread() is self._thread:
            write()
            return
        with self._lock:
            if len(self._calls) >= _MOST_WAITING:
                self._dropped += 1
                return
            self._calls.append((time.monotonic(), write, written := threading.Event()))
            give_up_at = self._calls[0][0] + _PATIENCE
            if not self._thread:
                self._thread = threading.Thread(target=self._work, name="glbstream log")
                self._thread.daemon = True
                try:
                    self._thread.start()
                except RuntimeError:  # The process may have no more threads. The next line tries.
                    self._thread = None
        written.wait(give_up_at - time.monotonic())

    def take_dropped(self) -> int:
        """How many lines there was no room for, once there is room again."""
        with self._lock:
            if len(self._calls) >= _MOST_WAITING:
                return 0
            dropped, self._dropped = self._dropped, 0
            return dropped

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._calls:
                    self._thread = None
                    return
                _, write, written = self._calls[0]
            with contextlib.suppress(Exception):  # There is nowhere left to report it.
                write()
            with self._lock:
                self._calls.popleft()
            written.set()


background = Background()


class Stderr:
    """Standard error, as a stream that never blocks for long."""

    def write(self, text: str) -> None:
        background.call(lambda: _write(text))


def _write(text: str) -> None:
    stream = sys.__stderr__
    if not stream or stream is not sys.stderr:
        print(text, end="", file=sys.stderr, flush=True)
        return
    # A thread that is stuck inside the stream would hold its lock, and the program could not exit.
    data = text.encode(stream.encoding, "backslashreplace")
    while data:
        data = data[os.write(stream.fileno(), data) :]
