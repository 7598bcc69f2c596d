"""A machine on Kafka. It talks from a thread of its own, so it beats while a handler blocks."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing
from functools import partial

from glbstream import codec
from glbstream.errors import GlbstreamError, InputError
from glbstream.events import Heartbeat, Machine, RejectedError
from glbstream.settings import Settings

from ...kafka.broker_log import KafkaLog
from ...kafka.patience import PAUSE, patiently, plain_errors
from ...log import work
from ...log.columns import Record
from ...log.outputs import DeadLetter, home
from ...log.protocol import Connect, Log
from ...log.tasks import cancel
from ...telemetry.hints import hint
from ...telemetry.logger import logger
from ..awaited_results import not_a_queue
from ..following import end_of, follow
from ..loop_thread import LoopThread
from ..sender import Sender
from .instance import AttemptError, Raised
from .notes.sending import NoteSender
from .signals import stopping_at_sigterm
from .slots import Handler, Runner, Slots

GRACE = 25.0  # Kubernetes kills a pod after 30 s.
STOP_SECONDS = 2.0  # for a handler to end, once it is interrupted
_LAST_WORDS = 2.0  # seconds for the last reports, once the grace is over
_SAY_EVERY = 10.0
_CHECK_EVERY = 0.5  # whether orders can still reach us
_LEAST_PATIENCE = 0.5
_GATHER_SECONDS = 0.1
_SHUT_DOWN = "its machine was shut down"


class Serving:
    def __init__(
        self,
        settings: Settings,
        machine: Machine,
        handler: Handler | Runner | None,
        grace: float = GRACE,
        connect: Connect | None = None,
    ) -> None:
        if not (isinstance(grace, int | float) and grace >= 0):
            raise InputError("grace must be a number of seconds, 0 or more.")
        self._machine, self._grace = machine, grace
        self._connect = connect or partial(KafkaLog, settings)
        self._news, self._leaving, self._welcome = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._slots = Slots(machine, handler, lambda: self._thread.soon(self._news.set))
        self.instance = self._instance = self._slots.instance
        self._note_sender = NoteSender(self._instance.notes, self._connect)
        self._new_pace = asyncio.Event()  # A welcome has changed how often we must beat.
        self._deadline, self._stops, self._is_hurried = math.inf, 0, False
        self._is_sending, self._has_spoken = False, False
        self._thread = LoopThread(f"glbstream machine {machine.name}")

    async def run(self) -> None:
        """Serve until stopped or replaced. A cancellation stops it as `stop` does."""
        try:
            with stopping_at_sigterm(self.stop), logger.unblocked():
                await self._thread.call(self._run())
        finally:
            self._thread.close()
            self._slots.close()

    def stop(self) -> None:
        """In good order the first time, and at once the second. Safe in a signal handler."""
        self._instance.is_stopping = True
        self._thread.soon(self._stop)

    def leave(self) -> None:
        """Stop in good order, however often it is called."""
        self._thread.soon(self._leave)

    async def beat(self) -> None:
        """Send a heartbeat now, and wait until it is written. The harness's clock needs this."""
        with contextlib.suppress(GlbstreamError):  # It has ended.
            await self._thread.call(self._beat_now())

    async def _beat_now(self) -> None:
        if self._instance.is_welcome:
            self._instance.beat()
            while not self._is_all_sent():  # noqa: ASYNC110
                await asyncio.sleep(0)

    def _stop(self) -> None:
        self._is_hurried = self._stops > 0
        self._stops += 1
        self._leave()

    def _leave(self) -> None:
        self._deadline = min(self._deadline, time.monotonic() + self._grace)
        self._instance.is_stopping = True
        self._instance.leave()
        self._leaving.set()

    async def _run(self) -> None:
        talking = asyncio.create_task(self._talk())
        ending = asyncio.create_task(self._wind_down())
        try:
            while not (talking.done() or ending.done()):
                try:
                    await asyncio.wait([talking, ending], return_when=asyncio.FIRST_COMPLETED)
                except asyncio.CancelledError:
                    self._stop()
            (talking if talking.done() else ending).result()
        finally:
            self._instance.stop_all(_SHUT_DOWN)
            await asyncio.gather(cancel(talking), cancel(ending))

    async def _wind_down(self) -> None:
        instance = self._instance
        await self._leaving.wait()
        logger.info("stopping", machine=self._machine.name, running=len(instance.running))
        if not self._has_spoken:
            return
        await self._until(lambda: not instance.running or time.monotonic() >= self._deadline)
        instance.stop_all(_SHUT_DOWN)
        await self._until(lambda: not instance.running, STOP_SECONDS + 0.5)
        for attempt in instance.running:
            instance.finish(attempt, Raised(AttemptError()), None)
        if instance.is_welcome:
            await self._until(lambda: self._is_all_sent() or time.monotonic() >= self._deadline)
        await self._until(self._is_all_sent, _LAST_WORDS, even_if_hurried=True)
        if self._is_all_sent():
            await self._until(lambda: self._note_sender.is_idle, _LAST_WORDS)
        elif instance.is_welcome:
            raise GlbstreamError(
                "Stopped before Kafka had taken the last reports. Their jobs will run again."
            )

    async def _until(
        self, condition: Callable[[], bool], most: float = math.inf, even_if_hurried: bool = False
    ) -> None:
        end = time.monotonic() + most
        while not condition() and time.monotonic() < end:
            if self._is_hurried and not even_if_hurried:
                return
            await asyncio.sleep(0.02)

    def _is_all_sent(self) -> bool:
        return not (self._instance.has_outgoing or self._is_sending)

    async def _talk(self) -> None:
        """Ends only by an error."""
        async with contextlib.AsyncExitStack() as closing:
            log = self._connect()
            await patiently(lambda: closing.enter_async_context(log))
            log.be_patient_for(self._instance.beat_every)
            topics = log.topics
            log.partitions = await _partitions_once_made(log, topics.jobs)
            partition = home(self._machine.pool, log.partitions)
            sender = Sender(log.writer(topics.jobs, partition))
            closing.push_async_callback(sender.aclose)
            # We listen from before we speak. Our first heartbeat says where.
            orders = refusals = 0  # All of a topic that is yet to be made is new.
            if found := await patiently(lambda: log.count_partitions(topics.work)):
                self._instance.id = work.marked(self._instance.id, found)
                orders = await end_of(log, topics.work, home(self._machine.name, found))
            if await patiently(lambda: log.count_partitions(topics.dead_letters)):
                refusals = await end_of(log, topics.dead_letters, partition)
            self._has_spoken = True
            tasks = [
                asyncio.create_task(part)
                for part in (
                    self._listen(log, found, orders),
                    self._speak(sender),
                    self._beat(),
                    self._note_sender.run(log.partitions),
                    self._await_welcome(log, partition, refusals),
                )
            ]
            try:
                await asyncio.gather(*tasks)
            finally:
                await asyncio.gather(*map(cancel, tasks))

    async def _listen(self, log: Log, found: int, start: int) -> None:
        """`found` is how many partitions the work topic had as we started, or 0."""
        instance, topic = self._instance, log.topics.work
        if not found:
            found = await _partitions_once_made(log, topic)
        partition = home(self._machine.name, found)
        while True:
            async with aclosing(await log.reader(topic, {partition: start})) as reader:
                moved_to = partition
                while moved_to == partition:
                    with plain_errors():
                        fetches = await reader.read(timeout=_CHECK_EVERY)
                    instance.is_hearing = not reader.trouble
                    for fetched in fetches:
                        self._obey(log, fetched.records())
                    if reader.trouble:
                        logger.lasting("cannot hear the orders", why=reader.trouble)
                        now = await patiently(lambda: log.count_partitions(topic))
                        moved_to = work.listened_to(self._machine.name, found, now or found)
            partition, start = moved_to, 0  # The topic was made anew, with fewer partitions.

    def _obey(self, log: Log, records: Sequence[Record]) -> None:
        instance, pace = self._instance, self._instance.beat_every
        for record in records:
            instance.obey(record)
        if instance.beat_every != pace:
            # A connection that has gone silent must be replaced before we miss a second beat.
            log.be_patient_for(max(instance.beat_every / 2, _LEAST_PATIENCE))
            self._new_pace.set()
        if instance.is_welcome:
            self._welcome.set()
        if instance.is_retired and not self._leaving.is_set():
            logger.warning("a newer process has this name", machine=self._machine.name)
            self._leaving.set()

    async def _speak(self, sender: Sender) -> None:
        while True:
            await self._news.wait()
            # Each write costs the dispatcher a commit, so short jobs' reports go together.
            until = time.monotonic() + _GATHER_SECONDS
            while self._instance.can_wait and time.monotonic() < until:  # noqa: ASYNC110
                await asyncio.sleep(_GATHER_SECONDS / 20)
            self._news.clear()
            if rows := self._instance.outgoing():
                self._is_sending = True
                await sender.send(rows)
                self._is_sending = False

    async def _beat(self) -> None:
        while True:
            self._instance.beat()
            self._new_pace.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._instance.beat_every):
                    await self._new_pace.wait()

    async def _await_welcome(self, log: Log, partition: int, start: int) -> None:
        machine = self._machine
        refusal = asyncio.create_task(self._refusal(log, partition, start))
        welcome = asyncio.create_task(self._welcome.wait())
        try:
            pending, timeout = {refusal, welcome}, 3.0
            while not welcome.done():
                done, pending = await asyncio.wait(
                    pending, timeout=timeout, return_when=asyncio.FIRST_COMPLETED
                )
                if refusal in done and (error := refusal.result()):
                    raise error
                if not done:
                    why = (
                        f"No dispatcher has answered. Start `{hint('worker --load queue')}`, "
                        f"or see `{hint('tail --dead-letters --no-follow')}`."
                    )
                    logger.warning("waiting for the pool", pool=machine.pool, why=why)
                    timeout = _SAY_EVERY
            logger.info("serving", machine=machine.name, pool=machine.pool, slots=machine.slots)
        finally:
            await asyncio.gather(cancel(refusal), cancel(welcome))

    async def _refusal(self, log: Log, partition: int, start: int) -> Exception | None:
        """Why the pool refuses us, from the dead letters. None if we may not read those."""
        machine, topic = self._machine, log.topics.dead_letters
        await _partitions_once_made(log, topic, quietly=True)
        with contextlib.suppress(GlbstreamError):
            async with aclosing(follow(log, topic, {partition: start})) as fetches:
                async for fetched in fetches:
                    for letter in map(DeadLetter.of, fetched.records()):
                        event = codec.decode(letter.value)
                        if isinstance(event, Heartbeat) and event.instance == self._instance.id:
                            return not_a_queue(machine.pool, letter)
                        if event == machine:
                            return RejectedError(letter.reason, letter.message)
        return None


async def _partitions_once_made(log: Log, topic: str, quietly: bool = False) -> int:
    say_at = time.monotonic() + 1
    while not (count := await patiently(lambda: log.count_partitions(topic))):
        if not quietly and time.monotonic() >= say_at:
            why = (
                f"There is no topic {topic}, or we may not see it. Start "
                f"`{hint('worker --load queue')}`, or check --name and the ACLs in "
                "docs/guide/machines.md."
            )
            logger.warning("waiting for a topic", why=why)
            say_at += _SAY_EVERY
        await asyncio.sleep(PAUSE)
    return count
