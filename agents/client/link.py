"""An open client's log, and the parts that work on it. Each is made when it is first needed.

So a client that only reads needs no right to write, and one that only writes no right to read.
A new kind of call is a function that takes a `Link`. What it must keep between calls is a `Part`.
"""

import asyncio
import contextlib
import itertools
import logging
from collections import defaultdict
from collections.abc import Callable, Coroutine, Hashable, Iterable, Sequence
from typing import Any, Protocol, Self, TypeVar, cast

from msgspec import UNSET

from glbstream.errors import GlbstreamError
from glbstream.events import Event, Job, Machine, RejectedError, Result
from glbstream.settings import Settings, settings_of
from glbstream.settings.topic_names import delivery_topic
from glbstream.text import quoted

from ..kafka.patience import patiently, plain_errors
from ..log.columns import Headers
from ..log.outputs import as_assignment, as_dead_letter, cause_of, home
from ..log.protocol import Log, Row
from ..log.tasks import cancel
from .awaited_answers import AwaitedAnswers
from .awaited_results import AwaitedResults
from .look_back import LookBack, Reading
from .recent_jobs import RecentJobs
from .rows import Sendable, row_of
from .sender import CLOSED, Sender


class Part(Protocol):
    """It lives until the client is closed, or until it fails. It is then made afresh."""

    @property
    def failure(self) -> Exception | None: ...
    async def start(self) -> None: ...
    async def aclose(self) -> None: ...


T = TypeVar("T")
P = TypeVar("P", bound=Part)
OnSent = Callable[[int, Sequence[int]], object]  # takes a partition, and offsets in it
_CHUNK = 5000

# We say why we wait. A program that has not set up logging is spared a line for each retry.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


class Link:
    def __init__(self, settings: Settings, log: Log) -> None:
        self.log, self._settings = log, settings
        self.submitted = RecentJobs()  # with the offset of each
        # The offset of the last other event that we sent or saw about each. The id "" is any job.
        self.heard_of = RecentJobs()
        self._given_topics: dict[tuple[str, str], str] = {}  # by pool and machine
        self._senders: dict[int, Sender] = {}
        self._parts: dict[Hashable, Part] = {}
        self._look_backs: dict[Hashable, LookBack[Any]] = {}
        self._opening, self._is_closed = defaultdict[Hashable, asyncio.Lock](asyncio.Lock), False
        self._errands: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> Self:
        with plain_errors():
            async with contextlib.AsyncExitStack() as closing:
                await closing.enter_async_context(self.log)
                self.log.partitions = await patiently(self.log.prepare_jobs)
                self._closing = closing.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._is_closed = True
        async with self._closing:
            await asyncio.gather(*map(cancel, self._errands))
            for part in list(self._parts.values()):
                await part.aclose()
            for look_back in list(self._look_backs.values()):
                await look_back.aclose()
            for sender in list(self._senders.values()):
                await sender.aclose()

    async def errand(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """Await work that would otherwise go on trying after we have closed."""
        if self._is_closed:
            raise GlbstreamError(CLOSED)
        self._errands.add(task := asyncio.create_task(work()))
        try:
            await asyncio.wait([task])
        finally:
            await cancel(task)
            self._errands.discard(task)
        if self._is_closed:
            raise GlbstreamError(CLOSED)
        return task.result()

    def partition(self, pool: str) -> int:
        return home(pool, self.log.partitions)

    def sender(self, partition: int) -> Sender:
        if self._is_closed:
            raise GlbstreamError(CLOSED)
        if partition not in self._senders:
            self._senders[partition] = Sender(self.log.writer(self.log.topics.jobs, partition))
        return self._senders[partition]

    def look_back(self, topic: str, pool: str, reading: Reading[T]) -> LookBack[T]:
        """For searching a pool's partition of a topic."""
        if self._is_closed:
            raise GlbstreamError(CLOSED)
        if (key := (topic, self.partition(pool), reading)) not in self._look_backs:
            self._look_backs[key] = LookBack(self.log, *key)
        return self._look_backs[key]

    async def part(self, key: Hashable, make: Callable[[], P]) -> P:
        """The one part with this key, started."""
        async with self._opening[key]:
            if key in self._parts and (self._parts[key].failure or self._is_closed):
                await self._parts.pop(key).aclose()
            if key not in self._parts:
                part = make()
                try:
                    await self.errand(part.start)
                except BaseException:
                    await part.aclose()
                    raise
                self._parts[key] = part
            return cast(P, self._parts[key])

    def own_topic(self, pool: str, machine: str) -> str | None:
        if (settings := settings_of(self._settings.pools, pool)) is None:
            return None
        own = next((m.topic for m in settings.machines if m.name == machine), None)
        return delivery_topic(settings.deliver, pool, machine, own)

    def row(self, event: Sendable, headers: Headers = ()) -> tuple[Event, Row]:
        """As `row_of`. It also refuses a machine whose topic, by our settings, cannot be made."""
        sent, row = row_of(event, headers)
        # One that is being drained or removed may have a topic of its own that we do not know.
        if isinstance(sent, Machine) and (sent.topic or sent.state in (UNSET, "active")):
            key = sent.pool, sent.name
            topic = sent.topic or self._given_topics.get(key) or self.own_topic(*key)
            if refusal := self.log.topics.refusal(topic):
                raise RejectedError("invalid", f"Machine {quoted(sent.name)}: {refusal}")
            if sent.topic:
                self._given_topics[key] = sent.topic
        return sent, row

    async def submit(
        self, events: Iterable[Sendable], headers: Headers = (), on_sent: OnSent | None = None
    ) -> None:
        remaining, count = iter(events), _CHUNK
        while count == _CHUNK:
            shares: dict[int, list[tuple[Event, Row]]] = {}
            try:
                for event in itertools.islice(remaining, _CHUNK):
                    sent, row = self.row(event, headers)
                    shares.setdefault(self.partition(sent.pool), []).append((sent, row))
            finally:
                await asyncio.gather(*(self._send(*share, on_sent) for share in shares.items()))
            count = sum(map(len, shares.values()))

    def heard(self, result: Result) -> Result:
        key = result.pool, result.id
        self.heard_of.note([(key, max(cause_of(result), self.heard_of.get(key, -1)))])
        return result

    async def flushed(self) -> None:
        for sender in list(self._senders.values()):
            await sender.flushed()

    async def assignments(self, pool: str) -> AwaitedAnswers:
        topics = self.log.topics
        parsers = {topics.assignments: as_assignment, topics.dead_letters: as_dead_letter}
        at = self.partition(pool)
        return await self.part(
            (AwaitedAnswers, at), lambda: AwaitedAnswers(self.log, at, self.sender(at), parsers)
        )

    async def results(self, pool: str) -> AwaitedResults:
        at = self.partition(pool)
        return await self.part(
            (AwaitedResults, at),
            lambda: AwaitedResults(self.log, at, self.sender(at), self.submitted),
        )

    async def _send(
        self, partition: int, share: list[tuple[Event, Row]], on_sent: OnSent | None
    ) -> None:
        offsets = await self.sender(partition).send([row for _, row in share])
        events = list(zip((event for event, _ in share), offsets, strict=True))
        self.submitted.note(((e.pool, e.id), at) for e, at in events if isinstance(e, Job))
        others = ((e, at) for e, at in events if not isinstance(e, Job))
        self.heard_of.note(((e.pool, getattr(e, "id", "")), at) for e, at in others)
        if on_sent:
            on_sent(partition, offsets)
