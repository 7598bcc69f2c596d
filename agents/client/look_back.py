"""Finding the latest record about something. The newest part of a topic is read first."""

import asyncio
from collections.abc import AsyncIterator, Callable, Container, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Generic, TypeVar

from glbstream import codec
from glbstream.errors import GlbstreamError
from glbstream.events import Job

from ..kafka.patience import patiently
from ..log.columns import Record
from ..log.outputs import DeadLetter, as_assignment, as_dead_letter, as_refusal, as_result, cause_of
from ..log.protocol import Log, scan
from ..log.tasks import cancel
from .sender import CLOSED

T = TypeVar("T")
_FIRST_STRETCH = 2000  # offsets


@dataclass(frozen=True)
class Reading(Generic[T]):
    """How one topic is searched."""

    # What these records hold under any of the wanted keys, in order, each with its key.
    finds: Callable[[Sequence[Record], Container[Any]], Iterable[tuple[Hashable, T]]]
    # The offset in the jobs topic that led to a record. The topic is in the order of these.
    cause: Callable[[Record], int] = lambda _: -1


@dataclass(frozen=True, eq=False)
class _Search(Generic[T]):
    since: int
    accept: Callable[[T], bool] | None
    found: "asyncio.Future[T | None]"


class LookBack(Generic[T]):
    """Searches one partition. One pass serves all the searches that are waiting as it begins."""

    def __init__(self, log: Log, topic: str, partition: int, reading: Reading[T]) -> None:
        self._log, self._topic, self._partition, self._reading = log, topic, partition, reading
        self._waiting: dict[Hashable, list[_Search[T]]] = {}
        self._task: asyncio.Task[None] | None = None

    def find(
        self, key: Hashable, since: int = 0, accept: Callable[[T], bool] | None = None
    ) -> "asyncio.Future[T | None]":
        """The latest that is accepted. Records caused before `since` need not be read."""
        search = _Search(since, accept, asyncio.get_running_loop().create_future())
        self._waiting.setdefault(key, []).append(search)
        if not self._task or self._task.done():
            self._task = asyncio.create_task(self._serve())
        return search.found

    async def aclose(self) -> None:
        if self._task:
            await cancel(self._task)
        _fail(self._waiting, GlbstreamError(CLOSED))

    async def _serve(self) -> None:
        while searches := self._waiting:
            self._waiting = {}
            try:
                await patiently(partial(self._pass, searches))
            except Exception as error:
                _fail(searches, error)
            finally:
                _fail(searches, GlbstreamError(CLOSED))

    async def _pass(self, searches: dict[Hashable, list[_Search[T]]]) -> None:
        log, topic, partition, reading = self._log, self._topic, self._partition, self._reading
        async for start, stop in stretches(log, topic, partition):
            searches = {k: own for k, own in searches.items() if any(map(_is_open, own))}
            if not searches:
                return
            latest, earliest = dict[_Search[T], T](), -1
            async for records in scan(log, topic, partition, start, stop):
                if records and earliest < 0:
                    earliest = reading.cause(records[0])
                for key, value in reading.finds(records, searches):
                    for search in searches.get(key, ()):
                        if search.accept is None or search.accept(value):
                            latest[search] = value
            for search in filter(_is_open, chain.from_iterable(searches.values())):
                if search in latest or 0 <= earliest < search.since:
                    search.found.set_result(latest.get(search))
        for search in filter(_is_open, chain.from_iterable(searches.values())):
            search.found.set_result(None)


async def stretches(log: Log, topic: str, partition: int) -> AsyncIterator[tuple[int, int]]:
    """The start and the stop of ever longer stretches, from the end backwards.

    They begin behind any open transaction, which a dead worker can leave for half a minute.
    """
    first, length = (await log.bounds(topic, partition))[0], _FIRST_STRETCH
    stop = await log.settled_end(topic, partition)
    while stop > first:
        yield max(first, stop - length), stop
        stop, length = stop - length, 4 * length


def _is_open(search: _Search[Any]) -> bool:
    return not search.found.done()


def _fail(searches: dict[Hashable, list[_Search[T]]], error: Exception) -> None:
    for search in filter(_is_open, chain.from_iterable(searches.values())):
        search.found.set_exception(error)


def keyed(parse: Callable[[Record], T], cause: Callable[[T], int] = lambda _: -1) -> Reading[T]:
    """For a search by the records' own keys. Only those that match are parsed."""
    return Reading(
        lambda records, wanted: ((r.key, parse(r)) for r in records if r.key in wanted),
        lambda record: cause(parse(record)),
    )


def _jobs(records: Sequence[Record], _: object) -> Iterable[tuple[Hashable, int]]:
    for record in records:
        if isinstance(event := codec.decode(record.value), Job):
            yield (event.pool, event.id), record.offset


def _refusals(records: Sequence[Record], _: object) -> Iterable[tuple[Hashable, DeadLetter]]:
    return ((letter.offset, letter) for letter in map(as_refusal, records) if letter)


def _refusal_cause(record: Record) -> int:
    letter = as_dead_letter(record)
    return cause_of(letter) if letter else -1


# An output's key is its job's id as text, which a job of another pool may have too.
ASSIGNMENTS = keyed(as_assignment, cause_of)
RESULTS = keyed(as_result, cause_of)
JOBS = Reading(_jobs, lambda record: record.offset)  # by pool and id, for the job's offset
REFUSALS = Reading(_refusals, _refusal_cause)  # by the offset of the refused event
