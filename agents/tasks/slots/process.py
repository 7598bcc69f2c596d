"""One slot's process, as `serve` sees it."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from functools import partial

import msgspec

from ...client.serving.failures import AttemptError, Failure, SlotError
from ...client.serving.instance import Attempt, Instance
from ...client.serving.processes import Processes
from ...client.serving.reports import Raised
from .messages import LENGTH_BYTES, Failed, Idle, Message, Returned, decode

_MAIN = f"{__package__}.main"
_LOOK_EVERY = 0.25  # seconds; a process that it started may hold the socket after it has died
_GATHER_SECONDS = 0.001  # so that one wake-up takes the reports of many short jobs
_EXIT_SECONDS = 2.0
_SIGNAL_SECONDS = 1.0
_TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)


class SlotProcess:
    """One thread at a time uses it. The instance calls `borrow` and `give_back` from any."""

    def __init__(
        self, processes: Processes, arguments: Sequence[str], variables: Mapping[str, str]
    ) -> None:
        self.variables, self.is_ready, self._is_ending = variables, False, False
        self._processes, self._ending = processes, threading.Lock()
        self._batch: list[Attempt] = []  # The last of them is the last that may yet start.
        self._unread = b""
        with contextlib.ExitStack() as closing:
            self._channel, theirs = map(closing.enter_context, socket.socketpair())
            self._tickets, self._ticket_slot = os.pipe()
            closing.callback(os.close, self._tickets)
            closing.callback(os.close, self._ticket_slot)
            os.set_blocking(self._tickets, False)
            self._channel.settimeout(_LOOK_EVERY)
            files = theirs.fileno(), self._tickets
            command = [sys.executable, "-P", "-m", _MAIN, *arguments, *map(str, files)]
            self._child, self.family = closing.enter_context(
                processes.lasting(command, variables, files)
            )
            theirs.close()
            self._closing = closing.pop_all()

    @property
    def is_usable(self) -> bool:
        return not self._is_ending and self._child.poll() is None

    @property
    def ending(self) -> str:
        """How it ended, in words."""
        code = self._child.returncode
        if code is None or code >= 0:
            return f"exited with {code}"
        name = next((own.name for own in signal.Signals if own == -code), f"signal {-code}")
        return f"was killed by {name}" + (", perhaps for want of memory" if code == -9 else "")

    def await_start(self, attempt: Attempt | None = None) -> None:
        """Until it has imported the app or has ended, or the attempt for it is stopped."""
        while not self.is_ready and not (attempt and attempt.stopped):
            if (messages := self._receive()) is None:
                self._let_exit()
                return
            self.is_ready = bool(messages)

    def run(self, first: Attempt, instance: Instance) -> None:
        """Run an attempt and some that wait behind it, and report on each that started."""
        self.await_start(first)
        self._batch = [first]
        if self.is_ready:
            if not first.assignment.needs:
                instance.lend(self)
            first.interrupt = partial(self._interrupt, first)
        if first.stopped or not self.is_ready:
            instance.take_back()
            why = f"The slot's process {self.ending} as it started. See the log of serve."
            instance.report(first, Raised(AttemptError(why)), None)
            return
        self._send(msgspec.msgpack.encode([attempt.order for attempt in self._batch[:]]))
        ended, began = 0, time.perf_counter()
        while (messages := self._receive()) is not None:
            for message in messages:
                if isinstance(message, Idle):
                    self._batch = []
                    return
                instance.report(self._batch[ended], _outcome(message), message.seconds)
                ended, began = ended + 1, time.perf_counter()
            if messages and len(self._batch) - ended > 2:
                time.sleep(_GATHER_SECONDS)
        seconds = round(time.perf_counter() - began, 6)
        self._let_exit()
        instance.take_back()
        for attempt in self._batch[ended:]:  # There is at most one.
            if self._child.returncode in _TERMINATED and not attempt.stopped:
                time.sleep(_SIGNAL_SECONDS)  # If a supervisor sent that, ours may be just behind.
            error = AttemptError(f"The task's process {self.ending}.")
            instance.report(attempt, Raised(error), seconds)

    def borrow(self, attempts: list[Attempt]) -> None:
        for attempt in attempts:
            attempt.interrupt = partial(self._interrupt, attempt)
        self._batch += attempts
        os.write(self._ticket_slot, bytes(len(attempts)))

    def give_back(self) -> list[Attempt]:
        batch = self._batch  # Once the tickets are gone, the slot may move on without us.
        if len(batch) < 2:
            return []
        try:
            left = len(os.read(self._tickets, len(batch)))
        except BlockingIOError:
            return []
        unstarted = batch[-left:]
        del batch[-left:]
        for attempt in unstarted:
            attempt.interrupt = None
        return unstarted

    def hang_up(self) -> None:
        """An idle process then exits as any program does."""
        with contextlib.suppress(OSError):
            self._channel.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self.hang_up()
        self._let_exit(_EXIT_SECONDS if self.is_ready else 0)
        self._batch = []
        self._closing.close()

    def _interrupt(self, attempt: Attempt) -> None:
        """The tickets have been taken back, so any attempt but the last has ended already."""
        if attempt in self._batch[-1:]:
            self._is_ending = True
            threading.Thread(target=self._end, name="glbstream stop", daemon=True).start()

    def _let_exit(self, seconds: float = _EXIT_SECONDS) -> None:
        if not self._is_ending:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(seconds)
        self._end()

    def _end(self) -> None:
        self._is_ending = True
        with self._ending:
            self._processes.end_now(self.family)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(_LOOK_EVERY)

    def _send(self, batch: bytes) -> None:
        rest = memoryview(len(batch).to_bytes(LENGTH_BYTES) + batch)
        with contextlib.suppress(ConnectionError):  # Reading will show that it has ended.
            while rest:
                try:
                    rest = rest[self._channel.send(rest) :]
                except TimeoutError:
                    if self._child.poll() is not None:
                        return

    def _receive(self) -> list[Message] | None:
        """None once the process has ended."""
        has_ended = self._child.poll() is not None
        try:
            if not (data := self._channel.recv(1 << 18)):
                return None
        except TimeoutError:
            return None if has_ended else []
        except ConnectionError:
            return None
        *lines, self._unread = (self._unread + data).split(b"\n")
        return list(map(decode, lines))


def _outcome(message: Returned | Failed) -> object:
    if isinstance(message, Returned):
        return message.result
    return Raised(SlotError(Failure(message.text, message.is_final, message.traceback)))
