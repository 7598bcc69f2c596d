"""One slot's process, as `serve` sees it."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from functools import partial

import msgspec
import psutil

from glbstream import listeners
from glbstream.amounts import MEMORY
from glbstream.events import Assignment

from ...client.serving.failures import AttemptError, Failure, SlotError
from ...client.serving.host.cards import VISIBLE
from ...client.serving.host.memory import Usage
from ...client.serving.instance import Attempt, Instance
from ...client.serving.processes import Processes
from ...client.serving.reports import Noted, Raised
from .messages import LENGTH_BYTES, Failed, Idle, Logged, Message, Progress, Returned, decoded

_MAIN = f"{__package__}.main"
_LOOK_EVERY = 0.25  # seconds; a process that it started may hold the socket after it has died
_GATHER_SECONDS = 0.001  # so that one wake-up takes the reports of many short jobs
_EXIT_SECONDS = 2.0
_SIGNAL_SECONDS = 1.0
_TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)


class SlotProcess:
    """One thread at a time uses it. The instance calls `borrow` and `give_back` from any."""

    def __init__(self, processes: Processes, arguments: Sequence[str], cards: str | None) -> None:
        """`cards` are those that it sees, or None for all that we do."""
        self.cards, self.is_ready, self._is_ending = cards, False, False
        variables = {} if cards is None else {VISIBLE: cards}
        self._processes, self._ending = processes, threading.Lock()
        self._batch: list[Attempt] = []  # The last of them is the last that may yet start.
        self._unread, self._first_size = b"", 0
        with contextlib.ExitStack() as closing:
            self._channel, theirs = map(closing.enter_context, socket.socketpair())
            self._tickets, self._ticket_slot = os.pipe()
            closing.callback(os.close, self._tickets)
            closing.callback(os.close, self._ticket_slot)
            os.set_blocking(self._tickets, False)
            self._channel.settimeout(_LOOK_EVERY)
            files = theirs.fileno(), self._tickets
            command = [sys.executable, "-P", "-m", _MAIN, *arguments, *map(str, files)]
            self._child, self._family = closing.enter_context(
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
            self.is_ready, self._first_size = bool(messages), self._size()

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
        if MEMORY not in (first.assignment.needs or ()):
            self._follow_batch(instance, None)
            return
        with self._processes.memory.watching(self._child.pid, first.assignment) as usage:
            self._follow_batch(instance, usage)
        self._is_ending |= usage.was_killed

    def has_outgrown(self, job: Assignment) -> bool:
        """Whether what earlier jobs left in it is more than all that this one is granted."""
        grant = (job.needs or {}).get(MEMORY)
        return bool(grant and self.is_ready and self._size() > self._first_size + grant)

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

    def _follow_batch(self, instance: Instance, usage: Usage | None) -> None:
        batch, ended, began = self._batch, 0, time.perf_counter()
        self._send(msgspec.msgpack.encode([attempt.order for attempt in batch[:]]))
        while (messages := self._receive()) is not None:
            for message in messages:
                if isinstance(message, Idle):
                    self._batch = []
                    return
                if isinstance(message, Returned | Failed):
                    instance.report(batch[ended], self._outcome(message, usage), message.seconds)
                    ended, began = ended + 1, time.perf_counter()
                elif listener := listeners.of(batch[ended].assignment):
                    _pass_on(message, listener)
            if messages and len(batch) - ended > 2:
                time.sleep(_GATHER_SECONDS)
        seconds = round(time.perf_counter() - began, 6)
        self._let_exit()
        instance.take_back()
        code = self._child.returncode
        for attempt in batch[ended:]:  # There is at most one.
            if code in _TERMINATED and not attempt.stopped:
                time.sleep(_SIGNAL_SECONDS)  # If a supervisor sent that, ours may be just behind.
            ran_out = usage.error(code) if usage else None
            error = ran_out or AttemptError(f"The task's process {self.ending}.")
            instance.report(attempt, Raised(error), seconds)

    def _outcome(self, message: Returned | Failed, usage: Usage | None) -> object:
        if isinstance(message, Failed):
            return Raised(SlotError(Failure(message.text, message.is_final, message.traceback)))
        if usage:  # A quick job is never sampled.
            return Noted(message.result, memory=max(usage.peak, self._size()) or None)
        return message.result

    def _size(self) -> int:
        """Its bytes in memory, less the files that it has mapped."""
        try:
            memory = psutil.Process(self._child.pid).memory_info()
        except psutil.Error:
            return 0
        return memory.rss - getattr(memory, "shared", 0)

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
            self._processes.end_now(self._family)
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
        return decoded(lines)


def _pass_on(message: Progress | Logged, listener: listeners.Listener) -> None:
    if isinstance(message, Progress):
        listener.progress(message.fraction, message.text)
    else:
        listener.write(message.data)
