"""How the monitor reads the dispatcher's changelog, assignments and results."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

from glbstream.engine.effects import Output
from glbstream.events import Assignment, Result

from ..log.outputs import cause_of
from ..log.protocol import Log, Reader
from ..partition import store
from ..partition.driver import bodies, values
from ..partition.eras import Era, eras_in

T = TypeVar("T", bound=Assignment | Result)


class Leader:
    """How far the dispatcher has committed, and under which settings."""

    def __init__(self, table: store.Changelog, reader: Reader) -> None:
        self._table, self._reader = table, reader
        self._seen: dict[bytes, bytes] = {}
        self.position = -1
        self.eras: list[Era] = []
        self.has_queue = False  # in any of them
        self._update()

    @classmethod
    async def open(cls, log: Log, partition: int) -> Self:
        table, end = await store.read_changelog(log, partition, with_pools=False)
        return cls(table, await log.reader(log.topics.dispatcher_state, {partition: end}))

    async def poll(self, timeout: float) -> None:
        while fetches := await self._reader.read(timeout):
            self._table.feed(fetches[0].records())
            timeout = 0
        self._update()

    async def aclose(self) -> None:
        await self._reader.aclose()

    def _update(self) -> None:
        if position := self._table.position:
            self.position = position.offset
        if self._table.records != self._seen:
            self._seen = dict(self._table.records)
            self.eras = eras_in(self._table.own())
            self.has_queue = any(era.has_queue for era in self.eras)


class PublishedOutputs(Generic[T]):
    """The committed assignments or results of one partition, handed out by their causes."""

    def __init__(
        self,
        log: Log,
        topic: str,
        partition: int,
        position: int,
        decode: Callable[[bytes], T | None],
    ) -> None:
        self._log, self._topic, self._partition, self._decode = log, topic, partition, decode
        self._reader: Reader | None = None
        self._read_to = position
        self._jobs_end = 0  # as last seen
        self._offsets: list[int] = []  # of the records that were read and not yet handed out
        self._values: list[bytes] = []

    @property
    def position(self) -> int:
        """The offset of the first record that has not been handed out."""
        return self._offsets[0] if self._offsets else self._read_to

    async def take_exactly(self, expected: list[bytes]) -> bool:
        """Take the next records if they are these, as they nearly always are."""
        while len(self._values) < len(expected) and await self._read_on():
            pass
        if self._values[: len(expected)] != expected:
            return False
        self._drop(len(expected))
        return True

    async def take(self, start: int, stop: int) -> list[tuple[T, bytes]]:
        """All that the events from `start` up to `stop` led to, which the dispatcher has passed."""
        taken: list[tuple[T, bytes]] = []
        while self._values or await self._read_on():
            for count, value in enumerate(self._values):
                cause = cause_of(output) if (output := self._decode(value)) else -1
                if cause >= max(stop, self._jobs_end):
                    self._jobs_end = await self._end_of(self._log.topics.jobs)
                # One that answers an event that does not exist must not hold us up.
                if stop <= cause < self._jobs_end:
                    self._drop(count)
                    return taken
                if output and start <= cause < stop:
                    taken.append((output, value))
            self._drop(len(self._values))
        return taken

    async def aclose(self) -> None:
        if self._reader:
            await self._reader.aclose()

    def _drop(self, count: int) -> None:
        del self._offsets[:count], self._values[:count]

    async def _end_of(self, topic: str) -> int:
        return (await self._log.bounds(topic, self._partition))[1]

    async def _read_on(self) -> bool:
        """Read some more, unless there is no more."""
        if self._reader is None:
            first = (await self._log.bounds(self._topic, self._partition))[0]
            self._read_to = max(self._read_to, first)
            self._reader = await self._log.reader(self._topic, {self._partition: self._read_to})
        if not (fetches := await self._reader.read(0)):
            if self._read_to >= await self._end_of(self._topic):
                return False
            fetches = await self._reader.read(1.0)
        for fetched in fetches:
            records, self._read_to = fetched.columns(), fetched.stop
            self._offsets += records.offsets.tolist()
            self._values += records.values()
        return True


@dataclass
class Compared(Generic[T]):
    published: list[T]
    differing: list[T]  # for each output that is not as the replay has it, the one or the other


async def compare(
    own: Sequence[Output], published: PublishedOutputs[T], start: int, stop: int
) -> Compared[T]:
    """Set the replay's outputs for some events beside those that were published."""
    made: list[T] = bodies(own)
    expected = await asyncio.to_thread(values, own) if own else []
    is_same = await published.take_exactly(expected)
    others = await published.take(start, stop)
    found = [output for output, _ in others]
    if is_same:
        return Compared(made + found, found)
    expected, others = list(map(_shortest, expected)), [(o, _shortest(v)) for o, v in others]
    unmatched = Counter(expected)
    unmatched.subtract(value for _, value in others)
    pairs = [*zip(made, expected, strict=True), *others]
    differing = {_identity(output): output for output, value in pairs if unmatched[value]}
    return Compared(found, list(differing.values()))


def _shortest(value: bytes) -> bytes:
    """MessagePack has two ways to begin a small map, and releases differ in which they write."""
    is_long = value[:2] == b"\xde\x00" and len(value) > 2 and value[2] < 16
    return bytes([0x80 | value[2]]) + value[3:] if is_long else value


def _identity(output: Assignment | Result) -> tuple[str, int]:
    return output.pool, output.seq if isinstance(output, Assignment) else output.offset
