"""What has been fetched from a jobs partition and waits for its agent."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence

from .log import Fetched, Record

# Past either of these, fetching stops. They also bound a transaction.
_BYTES = 12_000_000
_RECORDS = 40_000


class Inbox:
    """Takes fetches only if they join up, so that no record is skipped or seen twice."""

    def __init__(self, position: int, hold: Callable[[bool], None]) -> None:
        self.expected = position
        self._taken = position
        self._waiting: list[Fetched] = []
        self._size = 0
        self._hold = hold
        self._arrived = asyncio.Event()

    def __len__(self) -> int:
        return self.expected - self._taken

    @property
    def has_backlog(self) -> bool:
        return 4 * len(self) >= _RECORDS or 4 * self._size >= _BYTES

    def put(self, fetched: Fetched) -> None:
        if fetched.start <= self.expected < fetched.stop:
            self._waiting.append(fetched)
            self.expected = fetched.stop
            self._size += fetched.size
            self._arrived.set()
            if len(self) >= _RECORDS or self._size >= _BYTES:
                self._hold(True)

    async def wait(self, timeout: float | None = None) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._arrived.wait()
        return bool(self._waiting)

    def take(self) -> "Taken":
        taken = Taken(self._waiting, self._taken, self.expected)
        self._waiting, self._size, self._taken = [], 0, self.expected
        self._arrived.clear()
        self._hold(False)
        return taken


class Taken:
    """The offsets from `start` up to `stop`."""

    def __init__(self, fetches: list[Fetched], start: int, stop: int) -> None:
        self._fetches, self.start, self.stop = fetches, start, stop

    def records(self) -> list[Record]:
        records: list[Record] = []
        position = self.start
        for fetched in self._fetches:
            fresh: Sequence[Record] = fetched.records()
            records += (
                fresh if fetched.start >= position else [r for r in fresh if r.offset >= position]
            )
            position = fetched.stop
        return records
