"""glbstream from your own code: send jobs, await their answers, and be a machine."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from glbstream.api.state import PoolState
from glbstream.errors import GlbstreamError, InputError
from glbstream.events import (
    Assignment,
    Cancel,
    Done,
    Job,
    JobId,
    Machine,
    RejectedError,
    Result,
)
from glbstream.settings import SettingsLike, as_settings
from glbstream.settings.topic_names import is_safe
from glbstream.status import Forecast
from glbstream.text import quoted

from ..index import Index, cache_folder
from ..kafka.broker_log import KafkaLog
from ..log.outputs import DeadLetter
from ..log.protocol import Log, Row
from . import pool_views
from .assignments.reader import LoopApart, Share
from .link import Link
from .look_back import ASSIGNMENTS
from .operations.calls import Operations, job_named
from .recent_jobs import RecentJobs
from .rows import Sendable, headers_of, row_of
from .sender import CLOSED
from .serving.host.declaration import Has, declaration, find_has
from .serving.on_kafka import GRACE, Serving
from .serving.probe import answering_probes
from .serving.slots import Handler

if TYPE_CHECKING:
    from glbstream.diagnostics import Diagnostics

_LOOK_SECONDS = 5.0  # for finding a result that is there already, however short the timeout


class Client(Operations):
    """An async context manager. It takes settings, or reads them as the command line does.

    >>> async with Client(broker="localhost:9092") as client:
    ...     assignment = await client.dispatch(Job("j1", costs={"a": 3, "b": 5}))

    Once it is open, its calls wait for a broker that is away, and log why. Other failures to use
    Kafka are raised as `GlbstreamError`.
    """

    def __init__(self, settings: SettingsLike = None, **overrides: Any) -> None:
        self._settings = as_settings(settings, **overrides)
        self._opened = Link(self._settings, self._connect())  # Bad settings are refused at once.
        self._loop: asyncio.AbstractEventLoop | None = None
        self._forget_process()

    async def __aenter__(self) -> Self:
        if self._loop and self._process == os.getpid():
            raise InputError("This client is open already. Share it, or make another.")
        self._forget_process()
        self._opened = await Link(self._settings, self._connect()).__aenter__()
        self._loop = asyncio.get_running_loop()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._process != os.getpid() or self._must_reopen:  # Nothing here is ours to close.
            self._forget_process()
            return
        self._is_closing = True
        try:
            await asyncio.gather(*(end() for end in list(self._endings)), return_exceptions=True)
        finally:
            self._loop = None
            await self._opened.__aexit__()

    async def submit(
        self, events: Sendable | Iterable[Sendable], *, headers: Mapping[str, bytes] | None = None
    ) -> None:
        """Send one event or many, and return once Kafka holds them.

        Raises `RejectedError` for one that is not valid. Of many, all before it have been sent.
        """
        is_one = isinstance(events, Mapping | str | bytes) or not isinstance(events, Iterable)
        many: Any = [events] if is_one else events
        await (await self._link()).submit(many, headers_of(headers))

    async def dispatch(
        self,
        job: Job | Mapping[str, Any],
        *,
        timeout: float | None = 30.0,
        headers: Mapping[str, bytes] | None = None,
    ) -> Assignment:
        """Send a job and await its assignment.

        Raises `RejectedError` for a dead letter, and `TimeoutError` if no answer comes in time.
        The job may then still be assigned, and calling again with it returns that assignment.
        """
        link, (sent, row) = await self._link(), self._job_row(job, headers)
        key, fingerprint = (sent.pool, sent.id), hash(row[1])
        try:
            async with self._within(timeout, sent.pool, sent.id, "answer"):
                answer = await (await link.assignments(sent.pool)).ask(row)
                is_repeat = self._unanswered.get(key) == fingerprint
                if is_repeat and isinstance(answer, DeadLetter) and answer.reason == "duplicate":
                    answer = await _last_assignment(link, *key) or answer
        except (TimeoutError, asyncio.CancelledError):
            self._unanswered.note([(key, fingerprint)])
            raise
        self._unanswered.pop(key, None)
        if isinstance(answer, DeadLetter):
            raise RejectedError(answer.reason, answer.message)
        assert isinstance(answer, Assignment)
        return answer

    async def run(
        self,
        job: Job | Mapping[str, Any],
        *,
        timeout: float | None = None,
        headers: Mapping[str, bytes] | None = None,
    ) -> Result:
        """Send a job to a queue pool and await its result, whatever its `status`.

        If the id is taken, the result is that of the job which has it. Raises `RejectedError` for
        any other dead letter. After a `TimeoutError` the job goes on.
        """
        link, (sent, row) = await self._link(), self._job_row(job, headers)
        async with self._within(timeout, sent.pool, sent.id, "result"):
            return link.heard(await (await link.results(sent.pool)).run(sent, row))

    async def result(
        self, id: JobId, *, pool: str = "default", timeout: float | None = None
    ) -> Result:
        """Await the result of the latest job with this id, for as long as Kafka keeps it.

        With `timeout=0`, it is returned only if the job has ended.
        """
        link, (named, _) = await self._link(), row_of(Cancel(id, pool))
        assert isinstance(named, Cancel)  # It has the id as it travels: a UUID as text, say.
        id, pool, began = named.id, named.pool, asyncio.get_running_loop().time()
        async with self._within(timeout, pool, id, "result", _LOOK_SECONDS) as limit:

            def on_waiting() -> None:
                if limit and timeout is not None:
                    with contextlib.suppress(RuntimeError):  # The call has just ended.
                        limit.reschedule(began + timeout)

            results = await link.results(pool)
            return link.heard(await results.result(pool, id, on_waiting))

    async def state(self, pool: str = "default") -> PoolState:
        """A pool's loads, and where its policy stands, as the dispatcher last committed them."""
        link = await self._link()
        return await link.errand(partial(pool_views.state, link, pool))

    async def forecast(self, batch: str | None = None, *, pool: str = "default") -> Forecast | None:
        """When a batch, or all that a queue pool holds, should end. None while that is a guess."""
        link = await self._link()
        return await link.errand(partial(pool_views.forecast, link, pool, batch))

    async def diagnostics(self, pool: str = "default") -> "Diagnostics":
        """The monitor's last report on a pool."""
        link = await self._link()
        return await link.errand(partial(pool_views.diagnostics, link, pool))

    async def done(self, id: JobId | Assignment, *, pool: str | None = None) -> None:
        """Say that a job has finished. Give its assignment, which knows its pool."""
        is_attempt = isinstance(id, Assignment) and id.attempt is not None
        seq = id.seq if isinstance(id, Assignment) and is_attempt else None
        await self.submit(Done(*job_named(id, pool), seq))

    async def machine(self, /, name: str, *, pool: str = "default", **changes: Any) -> None:
        """Add a machine, or change any field of a `Machine`, such as `speed`, `state` or `has`."""
        await self.submit(Machine(name, pool=pool, **changes))

    async def serve(
        self,
        machine: str | Handler | None = None,
        handler: Handler | None = None,
        *,
        slots: int | None = None,
        group: str | None = None,
        has: Has | None = None,
        kinds: Collection[str] | None = None,
        zone: str | None = None,
        pool: str = "default",
        grace: float = GRACE,
        probe: str | None = None,
    ) -> None:
        """Be a machine of a queue pool: call `handler(assignment)` for each job, and report on it.

        The name defaults to the host's. SIGTERM, a cancellation or closing the client stops it:
        it takes nothing new, and gives what is running `grace` seconds. A second stops it at once.
        With `probe`, which is HOST:PORT, it answers /readyz there.

        It finds its cores, memory and cards, and `has` overrides those. `slots` is 1 unless `has`
        is given, and then the resources are what limits. With `kinds`, it runs only those.
        """
        link = await self._lasting_link()
        if callable(machine) and handler is None:
            machine, handler = None, machine
        name: Any = socket.gethostname() if machine is None else machine
        event = declaration(
            name,
            pool=pool,
            group=group,
            slots=slots,
            has=has,
            kinds=kinds,
            zone=zone,
            found=find_has(),
        )
        link.row(event)
        serving = Serving(self._settings, event, handler, grace, connect=self._connect)
        ended = asyncio.Event()

        async def end() -> None:
            serving.leave()
            await ended.wait()

        self._endings.add(end)
        self._servings.add(serving)
        try:
            with answering_probes(probe, serving.instance):
                await serving.run()
        finally:
            self._servings.discard(serving)
            self._endings.discard(end)
            ended.set()

    async def assignments(
        self,
        machine: str,
        *,
        pool: str = "default",
        topic: str | None = None,
        group: str | None = None,
    ) -> AsyncGenerator[Assignment, None]:
        """One machine's assignments, in order and for ever, from where `group` left off.

        One counts as handled when the next is asked for, so the one in hand at a crash comes again.
        They are read from the machine's own `topic`, if it is given or the settings name one.
        While another loop has the machine's name, this one stands by.
        """
        link, _ = await self._lasting_link(), row_of(Machine(machine, pool=pool))
        share = Share(machine, pool, topic or link.own_topic(pool, machine), group)
        if share.topic and not is_safe(share.topic):
            raise InputError(f"Machine {quoted(machine)}: {link.log.topics.refusal(share.topic)}")
        loop = LoopApart(self._connect, share)
        self._endings.add(loop.aclose)
        try:
            while True:
                yield await loop.following()
        finally:
            self._endings.discard(loop.aclose)
            await loop.aclose()

    def _connect(self) -> Log:
        """A log for one event loop. The harness's client has its log in memory."""
        return KafkaLog(self._settings)

    def _index(self, log: Log) -> Index:
        return Index(log, cache_folder(self._settings))

    def _forget_process(self) -> None:
        self._process, self._must_reopen, self._reopening = os.getpid(), False, asyncio.Lock()
        self._loop = None
        self._endings: set[Callable[[], Awaitable[object]]] = set()  # of its loops and machines
        self._is_closing = False  # A handler may still call, but nothing lasting may begin.
        self._servings: set[Serving] = set()
        self._unanswered = RecentJobs()  # with the hash of each one's value

    async def _link(self) -> Link:
        """Every call begins here. In a fork of the process that opened it, it opens anew."""
        if self._loop and self._process != os.getpid():
            self._forget_process()
            self._loop, self._must_reopen = asyncio.get_running_loop(), True
        if self._loop is None:
            raise InputError("This client is not open. Use it in `async with Client() as client:`.")
        if self._loop is not asyncio.get_running_loop():
            raise InputError(
                "A Client belongs to the thread and event loop that opened it. "
                "Open one in each, or share a SyncClient."
            )
        if self._must_reopen:
            async with self._reopening:
                if self._must_reopen:
                    self._opened = await Link(self._settings, self._connect()).__aenter__()
                    self._must_reopen = False
        return self._opened

    async def _lasting_link(self) -> Link:
        link = await self._link()
        if self._is_closing:
            raise GlbstreamError(CLOSED)
        return link

    def _job_row(self, job: Sendable, headers: Mapping[str, bytes] | None) -> tuple[Job, Row]:
        sent, row = row_of(job, headers_of(headers))
        if not isinstance(sent, Job):
            raise RejectedError("invalid", "Only a job has an answer. Use submit for other events.")
        return sent, row

    def _within(
        self, timeout: float | None, pool: str, id: JobId, what: str, at_least: float = 0.0
    ) -> contextlib.AbstractAsyncContextManager[asyncio.Timeout | None]:
        if timeout is None:
            return contextlib.nullcontext()
        return self._limited(timeout, pool, id, what, at_least)

    @contextlib.asynccontextmanager
    async def _limited(
        self, timeout: float, pool: str, id: JobId, what: str, at_least: float
    ) -> AsyncGenerator[asyncio.Timeout, None]:
        try:
            async with asyncio.timeout(max(timeout, at_least)) as limit:
                yield limit
        except TimeoutError:
            link = self._opened
            is_sent = not link.sender(link.partition(pool)).is_writing
            hint = "Is a worker running?" if is_sent else "Kafka has not taken it yet."
            raise TimeoutError(
                f"Job {quoted(id)} had no {what} within {timeout} s. {hint}"
            ) from None


async def _last_assignment(link: Link, pool: str, id: JobId) -> Assignment | None:
    search = link.look_back(link.log.topics.assignments, pool, ASSIGNMENTS)
    return await search.find(str(id).encode(), accept=lambda own: (own.pool, own.id) == (pool, id))
