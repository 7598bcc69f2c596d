"""Sending to one partition for many callers, in order. One batch is under way at a time."""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from glbstream.errors import GlbstreamError

from ..kafka.patience import is_refusal
from ..log.protocol import Row, Writer
from ..log.tasks import cancel

CLOSED = "The client was closed while this call was waiting."
_MOST_PARCELS = 20_000


@dataclass(slots=True)
class _Parcel:
    rows: Sequence[Row]
    receipt: "asyncio.Future[list[int]]"
    offsets: list[int] = field(default_factory=list)  # of the rows that are written


class Sender:
    def __init__(self, writer: Writer) -> None:
        self.is_writing = False
        self._writer = writer
        self._parcels: deque[_Parcel] = deque()
        self._task: asyncio.Task[None] | None = None
        self._answered = asyncio.Event()
        self._answered.set()

    def send(self, rows: Sequence[Row]) -> "asyncio.Future[list[int]]":
        """The rows' offsets, once Kafka holds them. None is sent after one that is refused."""
        parcel = _Parcel(rows, asyncio.get_running_loop().create_future())
        if not rows:
            parcel.receipt.set_result([])
            return parcel.receipt
        self._parcels.append(parcel)
        if not self.is_writing:
            self.is_writing, self._task = True, asyncio.create_task(self._write_all())
        return parcel.receipt

    async def answered(self) -> None:
        """Wait until all that Kafka may hold by now has had its receipt, with its callbacks."""
        await self._answered.wait()
        await asyncio.sleep(0)

    async def flushed(self) -> None:
        if self._task:
            await asyncio.wait([self._task])

    async def aclose(self) -> None:
        if self._task:
            await cancel(self._task)
        while self._parcels:
            self._fail_first(GlbstreamError(CLOSED))

    async def _write_all(self) -> None:
        try:
            while self._forget_cancelled():
                await self._write_batch()
        finally:
            self.is_writing = False

    def _forget_cancelled(self) -> bool:
        """Returns whether any parcel is left."""
        while self._parcels and self._parcels[0].receipt.done():
            self._parcels.popleft()
        return bool(self._parcels)

    async def _write_batch(self) -> None:
        parcels = [p for p in islice(self._parcels, _MOST_PARCELS) if not p.receipt.done()]
        unsent = chain.from_iterable(p.rows[len(p.offsets) :] for p in parcels)
        self._answered.clear()
        try:
            self._note_written(parcels, await self._writer.write(unsent))
        except Exception as error:
            # The error is the first row's own, unless it is a missing right.
            for parcel in self._parcels if is_refusal(error) else parcels[:1]:
                if not parcel.receipt.done():
                    parcel.receipt.set_exception(error)
        finally:
            self._answered.set()

    def _note_written(self, parcels: Sequence[_Parcel], written: range) -> None:
        offsets = iter(written)
        for parcel in parcels:
            parcel.offsets += islice(offsets, len(parcel.rows) - len(parcel.offsets))
            if len(parcel.offsets) < len(parcel.rows):
                break
            if not parcel.receipt.done():
                parcel.receipt.set_result(parcel.offsets)

    def _fail_first(self, error: Exception) -> None:
        if self._forget_cancelled():
            self._parcels.popleft().receipt.set_exception(error)
