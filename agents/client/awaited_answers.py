"""Waiting for the answers to jobs: each one's assignment or result, or its dead letter."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import aclosing
from functools import partial

from glbstream.errors import GlbstreamError
from glbstream.events import Assignment, Result

from ..kafka.patience import patiently
from ..log.columns import Record
from ..log.outputs import DeadLetter
from ..log.protocol import Log, Row
from ..log.tasks import cancel
from .following import end_of, follow
from .sender import CLOSED, Sender

Answer = Assignment | Result | DeadLetter
OnSent = Callable[[int], object]  # takes the offset
Parser = Callable[[Record], Answer | None]


class AwaitedAnswers:
    """Follows one partition of some topics from now on. An answer is known by its job's offset."""

    def __init__(
        self, log: Log, partition: int, sender: Sender, parsers: Mapping[str, Parser]
    ) -> None:
        self.failure: Exception | None = None
        self._log, self._partition, self._sender, self._parsers = log, partition, sender, parsers
        self._waiting: dict[int, asyncio.Future[Answer]] = {}
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        for topic, parse in self._parsers.items():
            await patiently(partial(self._log.ensure, topic, self._log.partitions))
            end = await end_of(self._log, topic, self._partition)
            self._tasks.append(asyncio.create_task(self._follow(topic, end, parse)))

    def ask(self, row: Row, on_sent: OnSent | None = None) -> "asyncio.Future[Answer]":
        """Send a record. Cancelling the wait for its answer does not call it back."""
        answer: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        self._sender.send([row]).add_done_callback(partial(self._expect, answer, on_sent))
        return answer

    async def aclose(self) -> None:
        await asyncio.gather(*map(cancel, self._tasks))
        self._fail(GlbstreamError(CLOSED))

    @property
    def _is_listening(self) -> bool:
        return bool(self._waiting)

    def _expect(
        self,
        answer: "asyncio.Future[Answer]",
        on_sent: OnSent | None,
        sent: "asyncio.Future[list[int]]",
    ) -> None:
        if on_sent and not sent.exception():
            on_sent(sent.result()[0])
        error = sent.exception() or self.failure
        if error and not answer.done():
            answer.set_exception(error)
        elif not answer.done():
            (offset,) = sent.result()
            self._waiting[offset] = answer
            answer.add_done_callback(lambda _: self._waiting.pop(offset, None))

    async def _follow(self, topic: str, start: int, parse: Parser) -> None:
        try:
            async with aclosing(follow(self._log, topic, {self._partition: start})) as fetches:
                async for fetched in fetches:
                    # An answer can arrive before the broker has told us its job's offset.
                    await self._sender.answered()
                    if self._is_listening:
                        self._hear([a for record in fetched.records() if (a := parse(record))])
        except Exception as error:
            self._fail(error)

    def _hear(self, answers: Sequence[Answer]) -> None:
        for answer in answers:
            if (waiter := self._waiting.get(answer.offset)) and not waiter.done():
                waiter.set_result(answer)

    def _fail(self, error: Exception) -> None:
        self.failure = error
        for waiter in self._waiting.values():
            if not waiter.done():
                waiter.set_exception(error)
