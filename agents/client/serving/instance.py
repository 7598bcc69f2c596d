"""One start of a machine's process: orders go in, and events come out.

It first sends only a heartbeat, and declares its machine once the pool has answered. A pool that is
not a queue would take the declaration, and assign jobs that nobody runs.

A slot that is a process borrows waiting attempts, and runs one after another without asking. They
count as running. Whenever it matters which of them have started, the rest are first taken back.

Any thread may call any method.
"""

import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any, Protocol

from glbstream import codec, listeners
from glbstream.codec.nesting import is_msgpack
from glbstream.events import Assignment, Done, Heartbeat, Leave, Machine

from ...log.columns import Headers, Record
from ...log.protocol import Row
from ...telemetry.logger import logger
from ..rows import row_of
from .notes.gathering import Notes
from .reports import AttemptError, FinalError, Raised, failure, success

__all__ = ["Attempt", "AttemptError", "FinalError", "Instance", "Raised"]

_BEAT_UNWELCOMED, _LONGEST_BEAT = 5.0, 10.0
_BEATS_IN_TIMEOUT = 4
_PROTOCOL = 2
_MOST_LENT = 256  # to one slot at a time


@dataclass(slots=True, eq=False)
class Attempt:
    assignment: Assignment
    headers: Headers
    is_packed: bool  # whether the job, and so its result, is MessagePack
    order: bytes = b""  # as it came
    stopped: str | None = None  # why
    is_recalled: bool = False  # whether it was the pool that stopped it
    interrupt: Callable[[], object] | None = None  # set by the slot, if it can be interrupted


class Borrower(Protocol):
    """Both methods are called under the instance's lock, and must not block."""

    def borrow(self, attempts: list[Attempt]) -> None: ...
    def give_back(self) -> list[Attempt]:
        """Those that have not started, and now never will."""


class Instance:
    def __init__(
        self, machine: Machine, start: Callable[[Attempt], None], notify: Callable[[], None]
    ) -> None:
        """`start` gives an attempt to a free slot. `notify` says that `outgoing` has something."""
        assert isinstance(machine.slots, int)
        self.id, self.machine = secrets.token_hex(6), machine
        self.is_welcome = self.is_leaving = self.is_retired = False
        self.is_hearing = False  # The connection sets this while orders can reach us.
        self.is_stopping = False  # A signal handler sets this, since it cannot take the lock.
        self.beat_every = _BEAT_UNWELCOMED
        self._slots, self._start, self._notify = machine.slots, start, notify
        self._waiting: dict[int, Attempt] = {}  # each by its seq
        self._running: dict[int, Attempt] = {}
        self._borrowers: set[Borrower] = set()
        self._busy_slots = 0
        self._seen = 0  # above the seq of each job that it has been given
        self._outgoing: list[Row] = []
        self._unstarted: list[int] | None = None  # for the next `leave`, if one is due
        self._is_beat_due = self._is_notified = self._is_declared = False
        self._key = machine.name.encode()
        self._lock = threading.Lock()
        self.notes = Notes(machine.name)
        listeners.add(self._listener_of)

    @property
    def running(self) -> list[Attempt]:
        with self._lock:
            return list(self._running.values())

    @property
    def why_not_ready(self) -> str | None:
        """None while the machine would run a job that was handed to it now."""
        if self.is_leaving or self.is_stopping:
            return "It is stopping."
        if not self.is_welcome:
            return "The pool has not welcomed it yet."
        return None if self.is_hearing else "It cannot hear its orders."

    @property
    def has_outgoing(self) -> bool:
        return self._is_notified

    @property
    def can_wait(self) -> bool:
        """Whether it has only reports to send, and holds more jobs than it has to report on."""
        held = len(self._waiting) + len(self._running) - self._slots
        return held > len(self._outgoing) and not (self._is_beat_due or self.is_stopping)

    def outgoing(self) -> list[Row]:
        """Take what is to be sent. A heartbeat is made only now, so none is stale or piles up."""
        with self._lock:
            rows, self._outgoing, self._is_notified = self._outgoing, [], False
            name, pool = self.machine.name, self.machine.pool
            if self._is_beat_due:
                holding = [*self._running, *self._waiting]
                heartbeat = Heartbeat(
                    name, self.id, holding, pool, _PROTOCOL, self._seen, self._is_declared
                )
                rows.append(beat := row_of(heartbeat)[1])
                # The pool must know the instance before it leaves. From the beat after that, it
                # sees which orders were still on their way, and takes those jobs back too.
                if self._unstarted is not None:
                    rows += [row_of(Leave(name, self.id, self._unstarted, pool))[1], beat]
            self._unstarted, self._is_beat_due = None, False
            return rows

    def beat(self) -> None:
        with self._lock:
            self._beat()

    def obey(self, record: Record) -> None:
        """Take a record of the work topic, which may be for anyone."""
        order = codec.decode_order(record.value) if record.key == self._key else None
        if not order or (order.instance, order.pool) != (self.id, self.machine.pool):
            return
        with self._lock:
            if order.type == "run" and order.assignment:
                value = record.value or b""
                self._take(Attempt(order.assignment, record.headers, is_msgpack(value), value))
            elif order.type == "stop" and order.seq is not None:
                self._take_back()
                if order.unless_started and order.seq in self._running:
                    return
                if attempt := self._running.get(order.seq):
                    attempt.is_recalled = True
                self._stop(order.seq, order.reason or "stopped")
            elif order.type == "welcome":
                timeout = order.machine_timeout or _BEATS_IN_TIMEOUT * _LONGEST_BEAT
                self.beat_every = min(timeout / _BEATS_IN_TIMEOUT, _LONGEST_BEAT)
                self.is_welcome = True
                if not self._is_declared:
                    self._declare()
            elif order.type == "declare":
                self._declare()
            elif order.type == "retire":
                self.is_retired = True
                self._leave()

    def finish(self, attempt: Attempt, outcome: Any, seconds: float | None) -> Attempt | None:
        """Report what the handler returned or raised. Returns the slot's next attempt."""
        report = self._report(attempt, outcome, seconds)
        with self._lock:
            return self._following() if self._end(attempt, report) else None

    def report(self, attempt: Attempt, outcome: Any, seconds: float | None) -> None:
        """As `finish`, for a slot that goes on to an attempt which it has borrowed."""
        report = self._report(attempt, outcome, seconds)
        with self._lock:
            self._end(attempt, report)

    def following(self) -> Attempt | None:
        """The next attempt of a slot that has reported all of its own."""
        with self._lock:
            return self._following()

    def lend(self, borrower: Borrower) -> None:
        """Give a slot its share of what waits. An attempt that needs more than a slot stays."""
        with self._lock:
            share = 0 if self.is_stopping else -(-len(self._waiting) // self._slots)
            first = islice(self._waiting.values(), min(share, _MOST_LENT))
            if lent := list(takewhile(lambda attempt: not attempt.assignment.needs, first)):
                for attempt in lent:
                    seq = attempt.assignment.seq
                    self._running[seq] = self._waiting.pop(seq)
                self._borrowers.add(borrower)
                borrower.borrow(lent)

    def take_back(self) -> None:
        """All that was lent and has not started waits again."""
        with self._lock:
            self._take_back()

    def leave(self) -> None:
        """Take nothing new, and hand back what has not started."""
        with self._lock:
            self.is_stopping = True
            self._leave()

    def stop_all(self, reason: str) -> None:
        """Interrupt what runs. Those attempts cost their jobs nothing."""
        with self._lock:
            self.is_stopping = True
            self._leave()
            for seq in self._running:
                self._stop(seq, reason)

    def _listener_of(self, job: Assignment) -> listeners.Listener | None:
        with self._lock:
            attempt = self._running.get(job.seq)
            return self.notes.channel(job) if attempt and attempt.assignment is job else None

    def _report(self, attempt: Attempt, outcome: Any, seconds: float | None) -> Row:
        job = attempt.assignment
        done = Done(job.id, job.pool, job.seq, seconds, machine=self.machine.name)
        if not isinstance(outcome, Raised):
            outcome = success(done, outcome, attempt.is_packed)
            if not isinstance(outcome, Raised):
                row: Row = outcome
                return row
        is_stopping = self.is_stopping and not attempt.is_recalled
        done = failure(done, outcome.error, attempt.stopped, is_stopping)
        details = {"traceback": done.traceback} if done.traceback and not attempt.stopped else {}
        what = "attempt interrupted" if done.interrupted else "attempt failed"
        logger.warning(what, id=job.id, attempt=job.attempt, error=done.error, **details)
        return row_of(done)[1]

    def _end(self, attempt: Attempt, report: Row) -> bool:
        if self._running.pop(attempt.assignment.seq, None) is None:
            return False
        self.notes.close(attempt.assignment.seq)
        self._outgoing.append(report)
        self._is_beat_due |= attempt.stopped is not None  # Its room is free again.
        self._wake()
        if self.is_stopping:
            self._leave()
        return True

    def _following(self) -> Attempt | None:
        if not self._waiting:
            self._take_back()  # No slot idles while an attempt waits behind another.
        if not self._waiting:
            self._busy_slots -= 1
            return None
        seq = next(iter(self._waiting))
        self._running[seq] = self._waiting.pop(seq)
        return self._running[seq]

    def _take_back(self) -> None:
        if not self._borrowers:
            return
        for borrower in self._borrowers:
            for attempt in borrower.give_back():
                if self._running.pop(attempt.assignment.seq, None):
                    self._waiting[attempt.assignment.seq] = attempt
        self._borrowers.clear()
        self._waiting = dict(sorted(self._waiting.items()))

    def _take(self, attempt: Attempt) -> None:
        seq = attempt.assignment.seq
        self._seen = max(self._seen, seq + 1)
        if seq in self._running or seq in self._waiting:
            return
        if self.is_leaving or self._busy_slots >= self._slots:
            self._waiting[seq] = attempt
            if self.is_leaving:
                self._leave()
        else:
            self._running[seq] = attempt
            self._busy_slots += 1
            self._start(attempt)

    def _stop(self, seq: int, reason: str) -> None:
        if attempt := self._running.get(seq):
            was_stopped, attempt.stopped = attempt.stopped, attempt.stopped or reason
            if attempt.interrupt and not was_stopped:
                attempt.interrupt()
        elif self._waiting.pop(seq, None):
            self._beat()

    def _leave(self) -> None:
        self._take_back()
        if self._waiting or not self.is_leaving:
            self.is_leaving, self._unstarted = True, [*(self._unstarted or ()), *self._waiting]
            self._waiting.clear()
            self._beat()

    def _declare(self) -> None:
        if not self.is_leaving:
            self._is_declared = True
            self._outgoing.append(row_of(self.machine)[1])
            self._beat()

    def _beat(self) -> None:
        self._is_beat_due = True
        self._wake()

    def _wake(self) -> None:
        if not self._is_notified:
            self._is_notified = True
            self._notify()
