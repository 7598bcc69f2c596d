"""How a pool is stored: as small records, so that a save costs what changed and not what is held.

A record is known by its kind and its number. docs/internals/state.md describes the format.
"""

import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgpack

from ..errors import NewerFormatError, StateError

FORMAT = 3
_local = threading.local()
Changes = dict[tuple[str, int], bytes | None]  # None deletes a record


def pack(value: Any) -> bytes:
    if not hasattr(_local, "packer"):  # A packer is slow to make, and not safe to share.
        _local.packer = msgpack.Packer()
    data: bytes = _local.packer.pack(value)
    return data


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, strict_map_key=False)


def check_format(version: int) -> None:
    if version > FORMAT:
        raise NewerFormatError(
            f"The stored state has format {version}, and this release reads up to {FORMAT}. "
            "Run the newer release that wrote it."
        )


def add_pages(changes: Changes, kind: str, pages: Mapping[int, Any]) -> None:
    for number, page in pages.items():
        changes[kind, number] = None if page is None else pack(page)


class Stored:
    """One pool's records, as they were saved."""

    def __init__(self, records: Iterable[tuple[tuple[str, int], bytes | None]] = ()) -> None:
        self.kinds: dict[str, dict[int, bytes]] = {}
        for (kind, number), data in records:
            if data is not None:
                self.add(kind, number, data)

    def add(self, kind: str, number: int, data: bytes) -> None:
        self.kinds.setdefault(kind, {})[number] = data

    def records(self) -> Changes:
        return {(kind, n): data for kind, pages in self.kinds.items() for n, data in pages.items()}

    def one(self, kind: str) -> Any:
        if 0 not in self.kinds.get(kind, ()):
            raise StateError(f"The stored state is incomplete: a pool has no {kind} record.")
        return unpack(self.kinds[kind][0])

    def raw(self, kind: str) -> list[bytes]:
        return [data for _, data in sorted(self.kinds.get(kind, {}).items())]

    def pages(self, kind: str) -> Iterator[tuple[int, Any]]:
        return ((n, unpack(data)) for n, data in sorted(self.kinds.get(kind, {}).items()))
