"""What agents and clients need of a log. `KafkaLog` is on a broker, and `MemoryLog` for tests."""

from collections.abc import (
    AsyncGenerator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Mapping,
    Sequence,
)
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Protocol, Self

from glbstream.settings.topic_names import Topics

from .columns import Columns, Headers, Record

Row = tuple[bytes | None, bytes | None, Headers, int | None]  # key, value, headers, milliseconds


@dataclass(frozen=True, slots=True)
class Fetched:
    """All the committed records from `start` up to `stop`. Markers and aborts leave holes."""

    partition: int
    start: int
    stop: int
    size: int  # bytes, as fetched
    end: int  # of the committed records that the partition then had
    # Either of these does its work in the caller's thread.
    records: Callable[[], Sequence[Record]]
    columns: Callable[[], Columns]


@dataclass(slots=True)
class Transaction:
    """What becomes visible together, or not at all."""

    position: int  # the next offset to read in the jobs partition
    # By topic and partition, in parts that are sent one after the other.
    rows: dict[tuple[str, int], list[Sequence[Row]]] = field(default_factory=dict)
    after: list[Callable[[], None]] = field(default_factory=list)  # called once it is committed

    def add(self, topic: str, partition: int, rows: Sequence[Row]) -> None:
        if not rows:
            return
        parts = self.rows.setdefault((topic, partition), [])
        if isinstance(rows, list) and parts and isinstance(parts[-1], list):
            parts[-1] += rows
        else:
            parts.append(rows)


class Transactor(Protocol):
    """The only writer for one agent's partition. Making one fences those made before it."""

    async def begin(self, topics: Collection[str]) -> None: ...
    async def send_position(self, position: int) -> None: ...
    async def send(
        self, topic: str, partition: int, rows: Sequence[Row]
    ) -> list[Awaitable[object]]: ...
    async def commit(self) -> None: ...
    async def close(self) -> None: ...


class Reader(Protocol):
    trouble: str | None  # why it cannot read just now; it keeps trying

    async def read(self, timeout: float) -> list[Fetched]: ...
    async def aclose(self) -> None: ...


class Writer(Protocol):
    async def write(self, rows: Iterable[Row]) -> range:
        """Append the first rows, once, however long that takes, and return their offsets.

        Raises `GlbstreamError` if the first is refused. Await each call before the next.
        """


class Member(Protocol):
    """One of the loops with a machine's name, of which one at a time has the turn."""

    changes: int  # After each, another loop may have moved the offsets.

    async def turn(self) -> int:
        """Wait until it is our turn. Returns `changes`."""

    async def commit(self, partition: int, offset: int) -> bool:
        """False if the group has changed meanwhile."""

    async def aclose(self) -> None: ...


class Log(Protocol):
    topics: Topics
    partitions: int  # of the jobs topic

    async def __aenter__(self) -> Self: ...
    async def __aexit__(self, *_: object) -> None: ...

    def be_patient_for(self, seconds: float) -> None:
        """Replace a connection that is silent for so long, where the settings would wait longer."""

    async def prepare_jobs(self) -> int:
        """Make sure of the jobs topic, and return its partitions."""

    async def ensure(self, topic: str, partitions: int) -> int:
        """Create a topic if it is missing. Returns the partitions that it has."""

    async def count_partitions(self, topic: str) -> int:
        """0 for a topic that is missing, or that we may not see."""

    async def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset held, and the end, counting transactions that are still open."""

    async def settled_end(self, topic: str, partition: int) -> int:
        """The offset before which every transaction has ended."""

    async def group_position(self, group: str, partition: int) -> int | None:
        """The offset in a jobs partition that a group has committed."""

    async def group_offsets(self, group: str) -> dict[tuple[str, int], int]:
        """All that a group has committed, by topic and partition."""

    async def prepare_deliveries(
        self, topics: Collection[str], afresh: bool = False
    ) -> dict[str, int | str]:
        """Make sure of machines' topics. Returns each one's partitions, or why it is no use.

        What was found earlier is trusted, unless it is asked for `afresh`.
        """

    async def reader(
        self, topic: str, offsets: Mapping[int, int], stop: int | None = None
    ) -> Reader:
        """Give a `stop` if only records are wanted that are there already. It may read past it."""

    def writer(self, topic: str, partition: int) -> Writer: ...
    async def transactor(self, group: str, partition: int) -> Transactor: ...
    async def join(self, group: str, name: str, topic: str, partitions: list[int]) -> Member: ...


Connect = Callable[[], Log]  # makes a log that is yet to be entered, for any one event loop


async def scan(
    log: Log, topic: str, partition: int, start: int = 0, stop: int | None = None
) -> AsyncGenerator[Sequence[Record], None]:
    """The records still held from `start` up to `stop`, or up to the end as it is now."""
    first, end = await log.bounds(topic, partition)
    position, stop = max(start, first), end if stop is None else min(stop, end)
    if position >= stop:
        return
    async with aclosing(await log.reader(topic, {partition: position}, stop)) as reader:
        while position < stop:
            for fetched in await reader.read(timeout=1.0):
                position, records = fetched.stop, fetched.records()
                yield records if position <= stop else [r for r in records if r.offset < stop]
