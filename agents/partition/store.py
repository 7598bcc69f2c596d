"""One partition of an agent's table: its keys, and the changelog that carries them.

docs/internals/state.md describes the format.
"""

from collections.abc import Container, Iterable, Iterator, Mapping
from hashlib import blake2b
from typing import Any

import msgspec
from msgspec import Struct

from glbstream.codec.stored import FORMAT, Changes, Stored, check_format, pack, unpack
from glbstream.engine.pool import PoolCore
from glbstream.errors import InputError, StateError
from glbstream.text import quoted

from ..log.columns import Record
from ..log.outputs import home
from ..log.protocol import Log, Row, scan

_PART = 256 * 1024  # a larger value is split, so that no record nears a broker's limit
_DIGEST = 14  # bytes of a fingerprint
_POSITION_KEY = pack([None, "position", 0, 0])
_PARTITIONS_OWN = _POSITION_KEY[:2]  # how a key starts if it belongs to no pool
_encode = msgspec.msgpack.encode


class IncompleteStateError(StateError):
    """Records are missing from a changelog."""


class Position(Struct):
    """The last record of every transaction."""

    format: int
    offset: int  # the next one to read in the jobs partition
    partitions: int
    records: int  # how many others the table holds, to show if any were lost
    notes: dict[str, Any]  # the agent's own


class Changelog:
    """Follows a changelog partition, a whole transaction at a time."""

    def __init__(self, *, with_pools: bool = True) -> None:
        self.records: dict[bytes, bytes] = {}
        self._with_pools = with_pools
        self._position: bytes | None = None
        self._open: dict[bytes, bytes | None] = {}

    def feed(self, records: Iterable[Record]) -> None:
        for _ in self.commits(records):
            pass

    def commits(self, records: Iterable[Record]) -> Iterator[None]:
        """Take in some records, and pause at the end of each transaction."""
        for record in records:
            key = record.key or b""
            if key == _POSITION_KEY:
                self._position = record.value
                for key, value in self._open.items():
                    if value is None:
                        self.records.pop(key, None)
                    else:
                        self.records[key] = value
                self._open.clear()
                yield
            elif self._with_pools or key.startswith(_PARTITIONS_OWN):
                self._open[key] = record.value

    @property
    def position(self) -> Position | None:
        if self._position is None:
            return None
        try:
            fields = unpack(self._position)
            check_format(fields["format"])
            return msgspec.convert(fields, Position)
        except (ValueError, TypeError, KeyError):
            raise IncompleteStateError("Its position cannot be read.") from None

    def check(self) -> Position | None:
        """The position, once it is sure that the records which go with it are all here."""
        position = self.position
        if position and position.records != len(self.records):
            raise IncompleteStateError(
                f"It has {len(self.records):,} records where there should be {position.records:,}."
            )
        return position

    def own(self) -> Stored:
        """The records that belong to no pool."""
        own = {key: part for key, part in self.records.items() if key.startswith(_PARTITIONS_OWN)}
        return _drain(own)[1]

    def take(self) -> tuple[dict[str, Stored], Stored]:
        """Give up each pool's records and the partition's own, so that nothing is held twice."""
        records, self.records = self.records, {}
        return _drain(records)


def _drain(records: dict[bytes, bytes]) -> tuple[dict[str, Stored], Stored]:
    owners: dict[str | None, Stored] = {None: Stored()}
    for key in list(records):
        pool, kind, number, part = unpack(key)
        if part == 0:
            data = b"".join(map(records.pop, _parts(records, pool, kind, number)))
            owners.setdefault(pool, Stored()).add(kind, number, data)
    return {pool: stored for pool, stored in owners.items() if pool is not None}, owners[None]


def _parts(records: Container[bytes], *name: object, part: int = 0) -> Iterator[bytes]:
    while (key := _encode((*name, part))) in records:
        yield key
        part += 1


def _fingerprint(part: bytes) -> bytes:
    """That of a full part is longer, which tells that another part follows it."""
    return blake2b(part, digest_size=_DIGEST + (len(part) == _PART)).digest()


class Store:
    """Gathers the changelog rows for what really changed. It keeps no record, only fingerprints."""

    def __init__(self, records: Mapping[bytes, bytes], partitions: int) -> None:
        self._fingerprints = {key: _fingerprint(part) for key, part in records.items()}
        self._partitions = partitions
        self._rows: list[Row] = []

    def write(self, pool: str | None, changes: Changes) -> None:
        fingerprints = self._fingerprints
        for (kind, number), data in changes.items():
            # A last part is never full, so a short value that was short before has no others.
            parts, had_more = 0, True
            for start in range(0, len(data) + 1, _PART) if data is not None else ():
                key = _encode((pool, kind, number, parts))
                part = (data or b"")[start : start + _PART]
                old, new = fingerprints.get(key, b""), _fingerprint(part)
                if old != new:
                    fingerprints[key] = new
                    self._rows.append((key, part, (), None))
                parts, had_more = parts + 1, len(old) > _DIGEST
            if had_more:
                self._delete(list(_parts(fingerprints, pool, kind, number, part=parts)))

    def names(self) -> Iterator[tuple[str | None, str, int]]:
        """The pool, the kind and the number of each record that the table has."""
        keys = map(unpack, self._fingerprints)
        return ((pool, kind, number) for pool, kind, number, part in keys if part == 0)

    def clear(self) -> None:
        self._delete(list(self._fingerprints))

    def seal(self, offset: int, **notes: Any) -> list[Row]:
        """The rows since the last call, closed by the position."""
        position = Position(FORMAT, offset, self._partitions, len(self._fingerprints), notes)
        rows, self._rows = self._rows, []
        return [*rows, (_POSITION_KEY, _encode(position), (), None)]

    def _delete(self, keys: list[bytes]) -> None:
        for key in keys:
            del self._fingerprints[key]
            self._rows.append((key, None, (), None))


async def read_changelog(log: Log, partition: int, *, with_pools: bool) -> tuple[Changelog, int]:
    """The dispatcher's table as it is now, and the changelog offset that it was read up to."""
    table, topic = Changelog(with_pools=with_pools), log.topics.dispatcher_state
    end = (await log.bounds(topic, partition))[1]
    async for records in scan(log, topic, partition, stop=end):
        table.feed(records)
    return table, end


async def stored_pool(log: Log, name: str) -> PoolCore:
    """A pool as the dispatcher last committed it."""
    table, _ = await read_changelog(log, home(name, log.partitions), with_pools=True)
    table.check()
    if (stored := table.take()[0].get(name)) is None:
        raise InputError(f"There is no pool {quoted(name)} yet. Check --pool and --name.")
    return PoolCore.restore(name, stored, log.topics)
