"""How many records to work on at once. The decisions do not depend on it."""

import time
from collections.abc import Iterator, Sequence, Sized

from .log import Record

_SLICE, _SLICE_PER_POOL = 1024, 200
_SECONDS = 1.0
_OUTPUT_BYTES = 32_000_000


class Pace:
    def __init__(self) -> None:
        self.records = 128  # that take about a second, as far as is known

    def took(self, records: int, seconds: float) -> None:
        if records >= self.records or seconds > _SECONDS:
            self.records = max(1, int(records * _SECONDS / max(seconds, 1e-6)))

    def slices(self, records: Sequence[Record], pools: Sized) -> Iterator[Sequence[Record]]:
        """As much as one commit should take, so that a slow policy still gets somewhere."""
        began, start, output = time.monotonic(), 0, 0
        while start < len(records) and output < _OUTPUT_BYTES:
            piece = records[start : start + min(self.records, slice_size(pools))]
            size, copied = _within(piece, _OUTPUT_BYTES - output)
            started = time.monotonic()
            yield piece[:size]
            self.took(size, time.monotonic() - started)
            start, output = start + size, output + copied
            if time.monotonic() - began > 2 * _SECONDS:
                return


def slice_size(pools: Sized) -> int:
    """Few enough to stay in the processor's cache, and enough to be worth a call to each pool."""
    return max(_SLICE, _SLICE_PER_POOL * len(pools))


def _within(records: Sequence[Record], budget: int) -> tuple[int, int]:
    """How many records use up a budget of bytes, and how many bytes their copies could take.

    A gang's assignment may be copied to each of its machines, and each needs 6 bytes of the job.
    """
    copied = 0
    for count, record in enumerate(records, 1):
        if len(value := record.value or b"") > 400 and b"options" in value:
            copied += len(value) ** 2 // 6
            if copied >= budget:
                return count, copied
    return len(records), copied
