"""The jobs that ended lately, so that they can be looked up, and named in a later job's `after`."""

from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec import Raw, Struct

from .... import codec, limits
from ....codec.paged import Pages
from ....codec.stored import Changes, Stored
from ....events import JobId
from ....status import JobStatus

KEPT_JOBS, KEPT_BYTES = 100_000, 32_000_000
PAGE = 32


class EndedJob(Struct, array_like=True, gc=False):
    number: int
    status: JobStatus
    result: bytes | None = None  # as it came
    packed: bool = False  # whether that is MessagePack
    is_whole: bool = True  # False if its result was a Python object that has no encoding
    cause: str | None = None  # of a job that was cancelled because another did not finish

    def keep_result(self, result: Any, packed: bool) -> None:
        if isinstance(result, Raw):
            self.result, self.packed = bytes(result), packed
        elif result is not None:
            try:
                self.result, self.packed = codec.encode_msgpack(result), True
            except (TypeError, ValueError, OverflowError, RecursionError):
                self.is_whole = False
        if self.result in (b"null", b"\xc0"):
            self.result = None


_decode = msgspec.msgpack.Decoder(EndedJob).decode


class EndedJobs:
    """They are numbered in the order of their ends, and kept as bytes, which are small."""

    def __init__(self, pages: Pages, large: Pages) -> None:
        self._pages, self._large = pages, large
        self._rows: dict[int, tuple[JobId, bytes]] = {}
        self._latest: dict[JobId, int] = {}  # each id's last row
        self._first = self._count = self._bytes = 0

    def __iter__(self) -> Iterator[JobId]:
        return iter(self._latest)

    def get(self, job_id: JobId) -> EndedJob | None:
        row = self._latest.get(job_id)
        return None if row is None else _decode(self._rows[row][1])

    def add(self, job: EndedJob) -> None:
        self._keep(row := self._count, job.status.id, data := codec.encode_msgpack(job))
        self._pages.changed.add(row)
        if len(data) > limits.INLINE_JOB_BYTES:
            self._large.changed.add(row)
        while self._first + PAGE < self._count and (
            self._count - self._first - PAGE >= KEPT_JOBS or self._bytes > KEPT_BYTES
        ):
            self._forget_a_page()

    def _keep(self, row: int, job_id: JobId, data: bytes) -> None:
        self._rows[row], self._latest[job_id] = (job_id, data), row
        self._count, self._bytes = row + 1, self._bytes + len(data)

    def _forget_a_page(self) -> None:
        for row in range(self._first, self._first + PAGE):
            job_id, data = self._rows.pop(row)
            self._bytes -= len(data)
            if self._latest[job_id] == row:
                del self._latest[job_id]
            if len(data) > limits.INLINE_JOB_BYTES:
                self._large.changed.add(row)
                self._large.emptied(row)
        self._pages.changed.add(self._first)
        self._pages.emptied(self._first // PAGE)
        self._first += PAGE

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, self._page)
        self._large.save(changes, lambda rows: self._rows.get(rows[0], (0, None))[1])

    def _page(self, rows: range) -> list[bytes | None] | None:
        """A large row has a record of its own, which is written once."""
        found = (self._rows[row][1] for row in rows if row in self._rows)
        return [data if len(data) <= limits.INLINE_JOB_BYTES else None for data in found] or None

    def restore(self, stored: Stored) -> None:
        large = dict(self._large.restore(stored))
        for number, page in self._pages.restore(stored):
            for row, small in enumerate(page, start=number * PAGE):
                data = small or large[row]
                self._keep(row, _decode(data).status.id, data)
        self._first = next(iter(self._rows), 0)
