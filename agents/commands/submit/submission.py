"""Sending a log to the jobs topic as it is read."""

import asyncio
import queue
import secrets
import threading
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import msgspec

from glbstream import codec
from glbstream.cli.input_log import Source
from glbstream.cli.terminal import warn
from glbstream.codec.decoding import lacks_cost
from glbstream.errors import GlbstreamError, InputError
from glbstream.events import Event, Job, Machine, Rejection
from glbstream.settings import MachineSettings, Settings
from glbstream.settings.topic_names import Topics
from glbstream.views.wording import counted

from ...client.link import Link
from ...kafka.broker_log import KafkaLog, connected
from ...kafka.patience import plain_errors
from ...log.tasks import cancel
from ...telemetry.hints import hint
from ..receipts import Receipts, Standing
from .endings import Endings
from .lines import Lines

_SHOWN = 5
_WAITING = 1000
_VERDICT_SECONDS = 10.0  # for the dispatcher to read what was sent


class Submission:
    def __init__(
        self,
        source: Source | Lines,
        pool: str | None,
        machines: Sequence[MachineSettings],
        strict: bool,
        endings: Endings | None,
        defaults: Mapping[str, str],
    ) -> None:
        """`defaults` has fields for the jobs that lack them."""
        self.sent = self.rejected = 0
        self.refused = Counter[str]()  # by the pools, for each reason
        self.standing = Standing.BEHIND
        self._source, self._pool, self._machines, self._strict = source, pool, machines, strict
        self.endings, self._defaults = endings, defaults
        self._may_be_queue = bool(endings or defaults)
        self._tag = secrets.token_hex(5)

    def run(self, settings: Settings) -> None:
        topics, existing = Topics(settings.name), asyncio.run(_existing_topics(settings))
        self._may_be_queue |= settings.has_queue or topics.results in existing
        self._source.needs = self._source.needs._replace(payload=self._may_be_queue)
        if self._source.is_file:  # A fault late in a file should not leave half of it sent.
            for _ in self._events(quiet=True):
                pass
        try:
            asyncio.run(self._send(settings, is_new=topics.jobs not in existing))
        except GlbstreamError:
            if self.sent:
                warn(f"Stopped after sending {counted(self.sent, 'event')}.")
            raise

    def _events(self, quiet: bool = False) -> Iterator[Event]:
        name, usable, self.rejected = self._source.name, False, 0
        declared: set[str] = set()
        faults: list[str] = []
        for entry in self._source.read():
            event, line, _ = entry
            if isinstance(event, Rejection):
                self.rejected += 1
                fault = f"{self._source.place(line)}: {event.reason}: {event.message}"
                if self._strict:
                    raise InputError(f"{fault}\nThat row is rejected, and --strict is set.")
                if self.rejected <= _SHOWN:
                    (faults.append if quiet else warn)(fault)
                continue
            # A row's number would be taken for a duplicate of the same row of an earlier log.
            if (
                entry.id_made_up
                and isinstance(event, Job)
                and (self._may_be_queue or lacks_cost(event))
            ):
                event = msgspec.structs.replace(event, id=f"{self._tag}-{event.id}")
            if self._pool and event.pool == "default":
                event = msgspec.structs.replace(event, pool=self._pool)
            if self._defaults and isinstance(event, Job):
                event = _with_defaults(event, self._defaults)
            if isinstance(event, Job) and event.pool not in declared:
                declared.add(event.pool)
                yield from (_declaration(own, event.pool) for own in self._machines)
            usable = True
            yield event
        if not usable:
            raise InputError("\n".join([*faults, f"{name} has no usable event."]))

    async def _send(self, settings: Settings, is_new: bool) -> None:
        async with Link(settings, log := KafkaLog(settings)) as link:
            with plain_errors():
                await (receipts := Receipts(log)).begin()
            if is_new:
                warn(
                    f"Created the topic {link.log.topics.jobs}: no worker has run under this name."
                )
                worker = "worker --load queue" if self._may_be_queue else "worker"
                warn(f"The jobs wait for: {hint(worker)}")
            # A pipe may be slow, so it is read in a thread, and what has come so far is sent.
            waiting: queue.Queue[Event | BaseException | None] = queue.Queue(_WAITING)
            threading.Thread(target=_fill, args=(waiting, self._events()), daemon=True).start()
            while True:
                items = await asyncio.to_thread(_drain, waiting)
                events = [item for item in items if isinstance(item, msgspec.Struct)]
                if self.endings:
                    await self._run(link, events, self.endings, receipts)
                else:
                    await link.submit(events, on_sent=receipts.note)
                self.sent += len(events)
                if items and isinstance(items[-1], BaseException):
                    raise items[-1]
                if items and items[-1] is None:
                    break
            if self.endings:
                following = asyncio.create_task(self.endings.outlook.follow(link))
                try:
                    await self.endings.wait()
                finally:
                    await cancel(following)
            await self._count_refusals(receipts)

    async def _count_refusals(self, receipts: Receipts) -> None:
        await receipts.await_dispatcher(_VERDICT_SECONDS, _VERDICT_SECONDS)
        async for letter in receipts.refusals():
            self.refused[letter.reason] += 1
            if self.refused[letter.reason] == 1:
                warn(f"Refused as {letter.reason}: {letter.message}")
        self.standing = receipts.standing

    @staticmethod
    async def _run(
        link: Link, events: Sequence[Event], endings: Endings, receipts: Receipts
    ) -> None:
        for event, row in map(link.row, events):
            if isinstance(event, Job):
                results = await link.results(event.pool)
                endings.outlook.expect(event)
                endings.expect(event.id, results.run(event, row, endings.count_duplicate))
            else:
                partition = link.partition(event.pool)
                receipts.note(partition, await link.sender(partition).send([row]))
        await link.flushed()
        endings.catch_up()


def _with_defaults(job: Job, defaults: Mapping[str, str]) -> Job:
    read = codec.checked(job)[0]  # A reader leaves the fields of a queue pool's job unread.
    lacking = {name: own for name, own in defaults.items() if getattr(read, name, None) is None}
    return msgspec.structs.replace(read if isinstance(read, Job) else job, **lacking)


async def _existing_topics(settings: Settings) -> Collection[str]:
    async with connected(settings) as log:
        return await log.admin.partitions()


def _fill(waiting: "queue.Queue[Event | BaseException | None]", events: Iterable[Event]) -> None:
    try:
        for event in events:
            waiting.put(event)
        waiting.put(None)
    except BaseException as error:
        waiting.put(error)


def _drain(
    waiting: "queue.Queue[Event | BaseException | None]",
) -> list[Event | BaseException | None]:
    try:
        return [waiting.get(timeout=0.2), *(waiting.get() for _ in range(waiting.qsize()))]
    except queue.Empty:
        return []


def _declaration(machine: MachineSettings, pool: str) -> Machine:
    """Only what --machines gives is sent, so a machine keeps the rest."""
    given, plain = map(msgspec.structs.asdict, (machine, MachineSettings(machine.name)))
    return Machine(machine.name, pool=pool, **{k: v for k, v in given.items() if v != plain[k]})
