"""Bringing results to futures.

A future is held weakly, so a program that drops its futures keeps next to nothing for their jobs.
"""

import asyncio
import contextlib
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from glbstream.events import RejectedError, Result

from ..client.awaited_answers import Answer
from ..client.awaited_results import AwaitedResults
from ..client.link import Link
from ..log.outputs import DeadLetter
from ..log.protocol import Row
from ..telemetry.logger import logger
from .future import Future

_SILENT_SECONDS = 10.0
_Ref = weakref.ref[Future[Any]]


class FollowedJobs(AwaitedResults):
    """Of one pool. A job that is sent from here is known by its offset, and needs no wait."""

    def __init__(self, link: Link, pool: str, cancel: Callable[[Future[Any]], None]) -> None:
        at = link.partition(pool)
        super().__init__(link.log, at, link.sender(at), link.submitted)
        self._pool, self._cancel = pool, cancel
        self._sent: dict[int, _Ref] = {}
        self._sought: dict[asyncio.Future[Result], _Ref] = {}
        self._cancelled: dict[int, Future[Any]] = {}  # of those that were sent
        self._trouble: asyncio.Future[Result] | None = None
        self._has_heard = False

    @property
    def is_awaited(self) -> bool:
        futures = (ref() for ref in [*self._sent.values(), *self._sought.values()])
        return any(future and future.is_awaited for future in futures)

    def send(self, future: Future[Any], row: Row) -> "asyncio.Future[list[int]]":
        if self._trouble is None:  # No result ends this wait, but what would end every wait does.
            self._trouble = self._open_wait(self._pool)
            self._trouble.add_done_callback(self._fail_all)
            asyncio.get_running_loop().call_later(_SILENT_SECONDS, self._explain_silence)
        receipt = self._sender.send([row])
        receipt.add_done_callback(partial(self._expect_result, future))
        return receipt

    def note_cancelled(self, future: Future[Any]) -> None:
        """Should its job prove a duplicate, the one that has its id must be cancelled instead."""
        if future.offset in self._sent:
            self._cancelled[future.offset] = future

    def look_up(self, future: Future[Any]) -> None:
        on_known = future.looked.set if future.looked else lambda: None
        self._follow_wait(wait := self.result(self._pool, future.id, on_known), future)
        wait.add_done_callback(lambda _: on_known())

    @property
    def _is_listening(self) -> bool:
        return bool(self._sent or self._sought or self._waiting)

    def _expect_result(self, future: Future[Any], receipt: "asyncio.Future[list[int]]") -> None:
        if error := receipt.exception():
            refuse(future, error, self._cancel)
            return
        future.offset = offset = receipt.result()[0]
        if self.failure:
            future.fail(self.failure)
        else:
            self._sent[offset] = weakref.ref(future)

    def _hear(self, answers: Sequence[Answer]) -> None:
        if self._sought or self._waiting:
            super()._hear(answers)
        for answer in answers:
            if not (ref := self._sent.pop(answer.offset, None)):
                continue
            cancelled = self._cancelled.pop(answer.offset, None)
            if isinstance(answer, DeadLetter):
                self._take_refusal(ref(), answer, cancelled)
                continue
            if not self._has_heard and (doubt := self._doubts.get(self._pool)):
                self._has_heard = True
                doubt.cancel()
            if (future := ref()) and isinstance(answer, Result):
                future.end(answer)

    def _take_refusal(
        self, future: Future[Any] | None, letter: DeadLetter, cancelled: Future[Any] | None
    ) -> None:
        if letter.reason != "duplicate":
            logger.error("job refused", pool=self._pool, reason=letter.reason, why=letter.message)
            if future:
                refuse(future, RejectedError(letter.reason, letter.message), self._cancel)
        elif future:
            future.is_known_by_id = True
            if_open = partial(self._cancel, cancelled) if cancelled else lambda: None
            search = self._of_holder(self._pool, future.id, letter, if_open)
            self._seek(wait := self._open_wait(self._pool), search)
            self._follow_wait(wait, future)

    def _follow_wait(self, wait: "asyncio.Future[Result]", future: Future[Any]) -> None:
        def give_up(_: object) -> None:
            with contextlib.suppress(RuntimeError):  # The loop has ended.
                wait.get_loop().call_soon_threadsafe(wait.cancel)

        self._sought[wait] = weakref.ref(future, give_up)
        wait.add_done_callback(self._pass_on)

    def _pass_on(self, wait: "asyncio.Future[Result]") -> None:
        future, error = self._sought.pop(wait)(), None if wait.cancelled() else wait.exception()
        if future and error:
            future.fail(error)
        elif future and not wait.cancelled():
            future.end(wait.result())

    def _explain_silence(self) -> None:
        if not self._has_heard and self.is_awaited:
            why = "The jobs may be long. Or is no worker running, or no `glbstream serve --app`?"
            logger.warning("no result yet", pool=self._pool, why=why, see="glbstream status")

    def _fail_all(self, trouble: "asyncio.Future[Result]") -> None:
        error = trouble.exception()
        assert error
        sent, self._sent, self._trouble = self._sent, {}, None
        self._cancelled.clear()
        for future in filter(None, (ref() for ref in sent.values())):
            future.fail(error)


def refuse(
    future: Future[Any], error: BaseException, cancel: Callable[[Future[Any]], None]
) -> None:
    """The pool will never have this job. Those after it are cancelled, and share its error."""
    children = future.refuse(error)
    while children:
        if not (child := children.pop()).refusal:
            cancel(child)
            children += child.refuse(error)
