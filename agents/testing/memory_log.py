"""The log, in memory: partitions, transactions, fencing and read-committed readers.

Like a broker's, its offsets have holes where transactions end or were aborted. It leaves out
retention and compaction. Any thread and event loop may use it, as a client's machines do.
"""

import asyncio
import contextlib
import threading
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple, Self

from glbstream.settings.topic_names import Topics

from ..log.columns import Columns, Headers
from ..log.protocol import Fetched, Row


class StoredRecord(NamedTuple):
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Headers


class FencedError(Exception):
    """A newer transactor has taken the partition."""


class Partition:
    def __init__(self) -> None:
        self.start = self.end = 0
        self.records: list[StoredRecord] = []

    def append(self, rows: Sequence[Row], visible: bool = True) -> None:
        if visible:
            self.records += [
                StoredRecord(offset, timestamp, key, value, list(headers))
                for offset, (key, value, headers, timestamp) in enumerate(rows, self.end)
            ]
        self.end += len(rows)

    def since(self, offset: int) -> list[StoredRecord]:
        first = bisect_left(self.records, max(offset, self.start), key=attrgetter("offset"))
        return self.records[first:]


class MemoryLog:
    def __init__(self, name: str, partitions: int) -> None:
        self.topics, self.partitions = Topics(name), partitions
        self.data: defaultdict[tuple[str, int], Partition] = defaultdict(Partition)
        self.group_positions: dict[tuple[str, int], int] = {}
        self.owners: dict[tuple[str, int], _Transactor] = {}
        self.on_commit: Callable[[str], None] = lambda moment: None  # may raise, to stage a crash
        self.now = 0.0  # the harness's clock
        self.changes = 0  # how often anything was appended
        self.failure: BaseException | None = None  # of a dispatcher, for its readers to raise
        self._offsets: defaultdict[str, dict[tuple[str, int], int]] = defaultdict(dict)  # by group
        self._members: defaultdict[tuple[str, str], list[_Member]] = defaultdict(list)
        self._waiters: set[asyncio.Future[None]] = set()
        self.lock = threading.RLock()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        pass

    def append(
        self, topic: str, partition: int, rows: Sequence[Row], visible: bool = True
    ) -> range:
        """Returns their offsets."""
        with self.lock:
            data = self.data[topic, partition]
            data.append(rows, visible)
            if rows:
                self.stir()
            return range(data.end - len(rows), data.end)

    def stir(self) -> None:
        """Wake all who wait for a change."""
        with self.lock:
            self.changes += 1
            while self._waiters:
                waiter = self._waiters.pop()
                with contextlib.suppress(RuntimeError):  # Its loop has ended.
                    waiter.get_loop().call_soon_threadsafe(waiter.cancel)

    def fetch(self, topic: str, partition: int, offset: int) -> Fetched:
        with self.lock:
            data = self.data[topic, partition]
            records, end = data.since(offset), data.end
        start = max(offset, data.start)
        return Fetched(partition, start, end, 0, end, lambda: records, lambda: Columns.of(records))

    async def change(self, seen: int, timeout: float | None = None) -> None:
        """Wait until `changes` has passed `seen`."""
        with self.lock:
            if self.changes != seen:
                return
            self._waiters.add(waiter := asyncio.get_running_loop().create_future())
        try:
            await asyncio.wait([waiter], timeout=timeout)
        finally:
            with self.lock:
                self._waiters.discard(waiter)

    def be_patient_for(self, seconds: float) -> None:
        pass

    async def prepare_jobs(self) -> int:
        return self.partitions

    async def ensure(self, topic: str, partitions: int) -> int:
        return await self.count_partitions(topic)

    async def count_partitions(self, topic: str) -> int:
        """Every topic exists."""
        return 1 if topic == self.topics.work else self.partitions

    async def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        return self.data[topic, partition].start, self.data[topic, partition].end

    async def settled_end(self, topic: str, partition: int) -> int:
        return self.data[topic, partition].end

    async def group_position(self, group: str, partition: int) -> int | None:
        return self.group_positions.get((group, partition))

    async def group_offsets(self, group: str) -> dict[tuple[str, int], int]:
        return dict(self._offsets[group])

    async def prepare_deliveries(
        self, topics: Collection[str], afresh: bool = False
    ) -> dict[str, int | str]:
        own = self.topics.optional()
        return {topic: self.partitions if topic in own else 1 for topic in topics}

    async def transactor(self, group: str, partition: int) -> "_Transactor":
        if last := self.owners.get((group, partition)):
            last.end(committed=False)
        self.owners[group, partition] = _Transactor(self, (group, partition))
        return self.owners[group, partition]

    async def reader(
        self, topic: str, offsets: Mapping[int, int], stop: int | None = None
    ) -> "_Reader":
        return _Reader(self, topic, dict(offsets))

    def writer(self, topic: str, partition: int) -> "_Writer":
        return _Writer(self, topic, partition)

    async def join(self, group: str, name: str, topic: str, partitions: list[int]) -> "_Member":
        with self.lock:
            return _Member(self, self._members[group, name], self._offsets[group], topic)


class _Writer(NamedTuple):
    log: MemoryLog
    topic: str
    partition: int

    async def write(self, rows: Iterable[Row]) -> range:
        stamped = [(*row[:3], round(self.log.now * 1000) or None) for row in rows]
        return self.log.append(self.topic, self.partition, stamped)


class _Member:
    """The first in line has the turn."""

    changes = 0

    def __init__(
        self, log: MemoryLog, line: list["_Member"], offsets: dict[tuple[str, int], int], topic: str
    ) -> None:
        self._log, self._line, self._offsets, self._topic = log, line, offsets, topic
        line.append(self)

    async def turn(self) -> int:
        while True:
            seen = self._log.changes
            if self._line[0] is self:
                return self.changes
            await self._log.change(seen)

    async def commit(self, partition: int, offset: int) -> bool:
        self._offsets[self._topic, partition] = offset
        return True

    async def aclose(self) -> None:
        self._line.remove(self)
        self._log.stir()


class _Transactor:
    def __init__(self, log: MemoryLog, owned: tuple[str, int]) -> None:
        self._log, self._owned = log, owned
        self._rows: list[tuple[str, int, Sequence[Row]]] = []
        self._position = 0

    async def begin(self, topics: Collection[str]) -> None:
        if self._log.owners[self._owned] is not self:
            raise FencedError

    async def send_position(self, position: int) -> None:
        self._position = position

    async def send(
        self, topic: str, partition: int, rows: Sequence[Row]
    ) -> list[Awaitable[object]]:
        self._rows.append((topic, partition, rows))
        return []

    async def commit(self) -> None:
        await self.begin(())
        self._log.on_commit("before_commit")
        self.end(committed=True)
        self._log.group_positions[self._owned] = self._position
        self._log.on_commit("after_commit")

    def end(self, committed: bool) -> None:
        rows, self._rows = self._rows, []
        marker = (None, None, (), None)
        with self._log.lock:
            for topic, partition, part in rows:
                self._log.append(topic, partition, part, visible=committed)
                self._log.append(topic, partition, [marker], visible=False)

    async def close(self) -> None:
        pass


class _Reader:
    trouble: str | None = None

    def __init__(self, log: MemoryLog, topic: str, offsets: dict[int, int]) -> None:
        self._log, self._topic, self._offsets = log, topic, offsets

    async def read(self, timeout: float) -> list[Fetched]:
        if self._log.failure:
            raise self._log.failure
        seen = self._log.changes
        if not (fetches := self._fetch()) and timeout:
            await self._log.change(seen, timeout)
            fetches = self._fetch()
        return fetches

    def _fetch(self) -> list[Fetched]:
        fetches = [self._log.fetch(self._topic, *place) for place in self._offsets.items()]
        self._offsets = {fetched.partition: fetched.stop for fetched in fetches}
        return [fetched for fetched in fetches if fetched.start < fetched.stop]

    async def aclose(self) -> None:
        pass
