"""How many records to work on at once. The decisions do not depend on it."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Iterator

import numpy as np

from glbstream.engine.pools import Pools

from ..log.columns import VALUE, Columns

_SLICE, _SLICE_PER_POOL = 16_384, 1024
_MACHINES_AS_RECORD = 16  # Weighing so many for a job with `needs` is as much work as a record.
_SECONDS = 1.0
_OUTPUT_BYTES = 32_000_000
_COMMIT_SECONDS = 5.0  # to aim at when the brokers are slow, well within the commit's timeout
_ALL = 1 << 20


class Pace:
    def __init__(self) -> None:
        self.records = 128  # that take about a second, as far as is known

    def took(self, records: int, seconds: float) -> None:
        if records >= self.records or seconds > _SECONDS:
            self.records = max(1, int(records * _SECONDS / max(seconds, 1e-6)))

    def slice_size(self, pools: Pools) -> int:
        return min(self.records, slice_size(pools))

    def slices(self, records: Columns, pools: Pools) -> Iterator[Columns]:
        """As much as one commit should take, so that a slow policy still gets somewhere."""
        began, start, output = time.monotonic(), 0, 0
        while start < len(records) and output < _OUTPUT_BYTES:
            piece = records[start : start + self.slice_size(pools)]
            size, copied = _within(piece, _OUTPUT_BYTES - output)
            started = time.monotonic()
            yield piece[:size]
            self.took(size, time.monotonic() - started)
            start, output = start + size, output + copied
            if time.monotonic() - began > 2 * _SECONDS:
                return


class Allowance:
    """How many offsets one commit may cover. A quota can make a large one outlast its timeout."""

    def __init__(self) -> None:
        self.offsets = _ALL

    def took(self, offsets: int, seconds: float, committed: bool) -> None:
        fitting = math.ceil(offsets * _COMMIT_SECONDS / max(seconds, 1e-6))
        if offsets and seconds > 2 * _COMMIT_SECONDS:
            # Nobody knows how far a commit had got when it was given up.
            self.offsets = min(self.offsets, fitting if committed else math.ceil(fitting / 4))
        elif committed and offsets >= self.offsets:
            self.offsets = max(self.offsets, min(fitting, 2 * offsets, _ALL))


class Turns:
    """Partitions take turns at their backlogs, since busy threads only slow each other down."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    @contextlib.asynccontextmanager
    async def take(self, needed: bool) -> AsyncIterator[None]:
        """The wait is bounded, so that a slow policy cannot stall the other partitions."""
        async with contextlib.AsyncExitStack() as held:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2 * _SECONDS):
                    await held.enter_async_context(
                        self._lock if needed else contextlib.nullcontext()
                    )
            yield


def slice_size(pools: Pools) -> int:
    """Few enough to stay in the processor's cache, and enough to be worth a call to each pool."""
    return max(_SLICE, _SLICE_PER_POOL * len(pools)) // (1 + pools.widest // _MACHINES_AS_RECORD)


def _within(records: Columns, budget: int) -> tuple[int, int]:
    """How many records use up a budget of bytes, and how many bytes their copies could take.

    A gang's assignment may be copied to each of its machines, and each needs 6 bytes of the job.
    """
    copied, spans = 0, records.table[:, VALUE:]
    long = np.flatnonzero(spans[:, 1] - spans[:, 0] > 400)
    for place, (start, stop) in zip(long.tolist(), spans[long].tolist(), strict=True):
        if records.text.find(b"options", start, stop) >= 0:
            copied += (stop - start) ** 2 // 6
            if copied >= budget:
                return place + 1, copied
    return len(records), copied
