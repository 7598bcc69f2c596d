"""Gathering logs and progress, within bounds. Any thread may call any method, and none blocks.

Output passes as it comes while there is allowance for it. Beyond that only the newest is kept, and
is sent when allowance returns or the attempt ends, with a count of what was dropped before it.
"""

import codecs
import threading
import time
from collections import deque

from glbstream.events import Assignment

from ....log.notes import LogEntry, ProgressNote

ATTEMPT_BYTES = 4_000_000
_ATTEMPT_BURST, _ATTEMPT_RATE = 256_000, 64_000  # bytes, and bytes a second
_MACHINE_BURST, _MACHINE_RATE = 4_000_000, 1_000_000
_NEWEST_BYTES = 32_000
_ENTRY_BYTES = 64_000
_TEXT_CHARS = 200  # of progress
_MOST_UNSENT = 50_000  # while Kafka is away
Note = LogEntry | ProgressNote


class _Allowance:
    def __init__(self, burst: int, rate: int) -> None:
        self.left, self._burst, self._rate, self._filled_at = burst, burst, rate, time.monotonic()

    def fill(self, now: float) -> None:
        self.left = min(self.left + int((now - self._filled_at) * self._rate), self._burst)
        self._filled_at = now


class Notes:
    """Of one machine. Allowance returns only in `take`, so little gathers while nothing is sent."""

    def __init__(self, machine: str) -> None:
        self.machine, self.keeps_logs = machine, True
        self.lock, self.allowance = threading.Lock(), _Allowance(_MACHINE_BURST, _MACHINE_RATE)
        self.unsent = deque[Note](maxlen=_MOST_UNSENT)
        self._channels: dict[int, Channel] = {}  # by seq

    def channel(self, job: Assignment) -> "Channel":
        with self.lock:
            if job.seq not in self._channels:
                self._channels[job.seq] = Channel(self, job)
            return self._channels[job.seq]

    def close(self, seq: int) -> None:
        if seq in self._channels:
            with self.lock:
                self._channels.pop(seq).flush(is_last=True)

    def take(self) -> list[Note]:
        with self.lock:
            self.allowance.fill(now := time.monotonic())
            # Those that have had least go first, in case the machine's allowance runs out.
            for channel in sorted(self._channels.values(), key=lambda own: own.size):
                channel.allowance.fill(now)
                channel.flush()
            taken = list(self.unsent)
            self.unsent.clear()
            return taken


class Channel:
    """Of one attempt."""

    def __init__(self, notes: Notes, job: Assignment) -> None:
        self.allowance, self.size = _Allowance(_ATTEMPT_BURST, _ATTEMPT_RATE), 0  # bytes let pass
        self._notes, self._job = notes, job
        self._passed, self._newest, self._dropped = bytearray(), bytearray(), 0
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
        self._progress: tuple[float, str] | None = None
        self._is_full = self._is_closed = False

    def write(self, data: bytes) -> None:
        with self._notes.lock:
            if self._is_closed or not self._notes.keeps_logs:
                return
            count = 0 if self._newest else min(len(data), self._room())
            self._spend(count)
            self._passed += data[:count]
            self._dropped += max(len(self._newest) + len(data) - count - _NEWEST_BYTES, 0)
            self._newest += data[max(count, len(data) - _NEWEST_BYTES) :]
            del self._newest[:-_NEWEST_BYTES]

    def progress(self, fraction: float, text: str) -> None:
        with self._notes.lock:
            self._progress = fraction, text[:_TEXT_CHARS].encode(errors="replace").decode()

    def flush(self, is_last: bool = False) -> None:
        """Called under the lock."""
        job, newest, self._is_closed = self._job, self._newest, is_last
        if self._progress:
            note = ProgressNote(job.id, job.offset, job.seq, *self._progress, job.pool)
            self._notes.unsent.append(note)
        for start in range(0, len(self._passed), _ENTRY_BYTES):
            self._add(self._decoder.decode(self._passed[start : start + _ENTRY_BYTES]))
        self._progress, self._passed = None, bytearray()
        if is_last and (excess := len(newest) - self._notes.allowance.left) > 0:
            self._dropped += excess
            del newest[:excess]
        if is_last or (newest and len(newest) <= self._room()):
            if self._dropped:
                self._dropped += len(self._decoder.getstate()[0])
                self._decoder.reset()
            self._spend(len(newest))
            self._add(self._decoder.decode(newest, final=is_last), self._dropped)
            self._newest, self._dropped = bytearray(), 0
        elif self.size + len(newest) > ATTEMPT_BYTES and not self._is_full:
            self._is_full = True
            self._add("", is_full=True)

    def _room(self) -> int:
        return max(
            min(self.allowance.left, self._notes.allowance.left, ATTEMPT_BYTES - self.size), 0
        )

    def _spend(self, count: int) -> None:
        self.allowance.left -= count
        self._notes.allowance.left -= count
        self.size += count

    def _add(self, text: str, dropped: int = 0, is_full: bool = False) -> None:
        job, notes = self._job, self._notes
        if text or dropped or is_full:
            about = job.id, job.offset, job.seq, job.attempt or 1, notes.machine
            notes.unsent.append(LogEntry(*about, text, dropped, is_full, job.pool))
