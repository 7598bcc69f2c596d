"""What has been fetched from a jobs partition and waits for its agent."""

import asyncio
import contextlib
from collections.abc import Callable

from ..log.columns import Columns
from ..log.protocol import Fetched
from .pace import Allowance

# Past either of these, fetching stops. They also bound a transaction.
_BYTES = 16_000_000
_RECORDS = 60_000
# A queue's payloads are copied many times on their way into the table, so it takes few at a time.
_PAYLOAD_BYTES, _LARGE_RECORD = 900_000, 1000
# Each pool pays for its own calls and state in a commit, so many pools stretch both limits.
_RECORDS_PER_POOL = 500
_MOST_STRETCH = 2
_GATHER_SECONDS = 0.25


class Inbox:
    """Takes fetches only if they join up, so that no record is skipped or seen twice."""

    def __init__(
        self, position: int, hold: Callable[[bool], None], allowance: Allowance | None = None
    ) -> None:
        self.allowance = allowance or Allowance()
        self.expected = position
        self._taken = position
        self._waiting: list[Fetched] = []
        self._size = 0
        self._stretch, self._has_queue = 1.0, False
        self._hold = hold
        self._arrived = asyncio.Event()
        self._gathered = asyncio.Event()  # It is full, or has nearly all that there is.

    def __len__(self) -> int:
        return self.expected - self._taken

    @property
    def has_backlog(self) -> bool:
        return 4 * self._fill >= 1

    @property
    def _fill(self) -> float:
        has_payloads = self._has_queue and self._size > _LARGE_RECORD * len(self)
        return max(len(self) / _RECORDS, self._size / (_PAYLOAD_BYTES if has_payloads else _BYTES))

    def make_room(self, pools: int, has_queue: bool) -> None:
        self._has_queue = has_queue
        self._stretch = min(max(1, pools * _RECORDS_PER_POOL / _RECORDS), _MOST_STRETCH)

    def put(self, fetched: Fetched) -> None:
        if fetched.start <= self.expected < fetched.stop:
            self._waiting.append(fetched)
            self.expected = fetched.stop
            self._size += fetched.size
            self._arrived.set()
            if is_full := self._fill >= self._stretch:
                self._hold(True)
            if is_full or 4 * (fetched.end - fetched.stop) < _RECORDS:
                self._gathered.set()

    async def wait(self, timeout: float | None = None) -> bool:
        """Wait for records. If many more are on their way, let them gather: a commit costs time."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._arrived.wait()
            async with asyncio.timeout(_GATHER_SECONDS):
                await self._gathered.wait()
        return bool(self._waiting)

    def take(self) -> "Taken":
        """All that waits, or as much of it as one commit may cover."""
        stop = min(self.expected, self._taken + self.allowance.offsets)
        taken = Taken([f for f in self._waiting if f.start < stop], self._taken, stop)
        self._waiting, self._taken = [f for f in self._waiting if f.stop > stop], stop
        self._size = sum(fetched.size for fetched in self._waiting)
        if self._waiting:
            self._gathered.set()
        else:
            self._arrived.clear()
            self._gathered.clear()
        self._hold(self._fill >= self._stretch)
        return taken


class Taken:
    """The offsets from `start` up to `stop`."""

    def __init__(self, fetches: list[Fetched], start: int, stop: int) -> None:
        self._fetches, self.start, self.stop = fetches, start, stop

    def columns(self) -> Columns:
        parts, position = [], self.start
        for fetched in self._fetches:
            parts.append(fetched.columns().split(position)[1])
            position = fetched.stop
        return Columns.join(parts).split(self.stop)[0]
