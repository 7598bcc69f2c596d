"""From a jobs partition's records to the events that its pools see.

The dispatcher, the monitor and `verify` all read records this way, and so agree.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from aiokafka.partitioner import murmur2

from glbstream.bulk import decode_many
from glbstream.events import Event, Job, Machine, Rejection

from .log import Record

ROOM = 990_000  # the largest record that we write; topics must take 1,000,000
_SMALL = 50_000  # no assignment outgrows ROOM if the job's key and value are both smaller
_GROWTH_PER_LOAD = 24
_GROWTH = 16_384


@functools.lru_cache(maxsize=1 << 15)
def home(pool: str, partitions: int) -> int:
    """The partition that Kafka's default partitioner gives to the pool's name."""
    return int(murmur2(pool.encode()) & 0x7FFFFFFF) % partitions


@dataclass(slots=True)
class Intake:
    records: Sequence[Record]  # those whose pool lives here
    events: list[Event | Rejection]
    strays: list[tuple[Record, Event | Rejection]]
    pools: set[str]  # those that any record names

    @property
    def offsets(self) -> list[int]:
        return [record.offset for record in self.records]

    @property
    def times(self) -> Sequence[float | None]:
        return _Times(self.records)

    def cut_at_machines(self) -> Iterator["Intake"]:
        """In parts, with each machine event at the start of one."""
        events = self.events
        if Machine not in set(map(type, events)):
            yield self
            return
        cuts = [place for place, event in enumerate(events) if isinstance(event, Machine)]
        for start, stop in pairwise([0, *cuts, len(events)]):
            pools = {event.pool for event in events[start:stop]}
            yield Intake(self.records[start:stop], events[start:stop], [], pools)


class _Times(Sequence[float | None]):
    """Worked out when asked for, since only pools with open jobs ask."""

    def __init__(self, records: Sequence[Record]) -> None:
        self._records = records

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, place: Any) -> Any:
        return seconds(self._records[place].timestamp)


def seconds(timestamp: int | None) -> float | None:
    return None if timestamp is None or timestamp < 0 else timestamp / 1000


def take_in(records: Sequence[Record], partition: int, partitions: int) -> Intake:
    values = [record.value for record in records]
    events = decode_many(values)
    keys = [record.key for record in records]
    longest = max(map(len, filter(None, values + keys)), default=0)
    if longest > _SMALL or any([record.headers for record in records]):  # noqa: C419
        events = list(map(_fitted, records, events))
    pools = {event.pool for event in events}
    away = {pool for pool in pools if home(pool, partitions) != partition}
    if not away:
        return Intake(records, events, [], pools)
    pairs = list(zip(records, events, strict=True))
    return Intake(
        [record for record, event in pairs if event.pool not in away],
        [event for event in events if event.pool not in away],
        [(record, event) for record, event in pairs if event.pool in away],
        pools,
    )


def size_of(record: Record) -> int:
    headers = sum(len(key.encode()) + len(value or b"") + 10 for key, value in record.headers)
    return len(record.key or b"") + len(record.value or b"") + headers


def _fitted(record: Record, event: Event | Rejection) -> Event | Rejection:
    """Refuse an event if what we would have to write for it might not fit in a record."""
    options = event.options if isinstance(event, Job) else None
    growth = _GROWTH + _GROWTH_PER_LOAD * max(map(len, options or [{}]))
    if isinstance(event, Rejection) or size_of(record) + growth <= ROOM:
        return event
    return Rejection(
        "too_large",
        f"With its key and headers the record has {size_of(record):,} bytes, and its answer might "
        f"pass the limit of {ROOM:,}. Send smaller headers, or a smaller payload.",
        event.pool,
    )
