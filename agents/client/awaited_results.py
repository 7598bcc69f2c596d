"""Waiting for queue pools' jobs to end: those that we send, and those that were sent earlier.

An id may be used again, so it names no one job. A job is its offset in the jobs topic. It holds its
id from there up to the offset that ends it, which is its result's cause.
"""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Iterator, Sequence
from functools import partial
from typing import Any

from msgspec.structs import replace

from glbstream.errors import GlbstreamError, InputError
from glbstream.events import Job, JobId, Leave, RejectedError, Result
from glbstream.text import quoted

from ..kafka.patience import is_refusal
from ..log.outputs import DeadLetter, as_refusal, as_result, cause_of
from ..log.protocol import Log, Row
from ..log.tasks import cancel
from ..telemetry.hints import hint
from ..telemetry.logger import logger
from .awaited_answers import Answer, AwaitedAnswers
from .look_back import JOBS, REFUSALS, RESULTS, LookBack
from .recent_jobs import RecentJobs
from .rows import row_of
from .sender import Sender

_DOUBT_AFTER = 2.0  # seconds in which a pool has given no result
_STILL_OPEN = "is still open. Give a new job a new id."  # how the refusal of such an id ends
_Heard = asyncio.Queue[Result | DeadLetter]


def _log_duplicate(job: Job) -> None:
    logger.warning("duplicate id, so awaiting the earlier job's result", id=job.id, pool=job.pool)


class AwaitedResults(AwaitedAnswers):
    def __init__(self, log: Log, partition: int, sender: Sender, submitted: RecentJobs) -> None:
        topics = log.topics
        parsers = {topics.results: as_result, topics.dead_letters: as_refusal}
        super().__init__(log, partition, sender, parsers)
        self._submitted = submitted
        self._results = LookBack(log, topics.results, partition, RESULTS)
        self._refusals = LookBack(log, topics.dead_letters, partition, REFUSALS)
        self._jobs = LookBack(log, topics.jobs, partition, JOBS)
        self._open: dict[asyncio.Future[Result], str] = {}  # each wait's pool
        # Results are heard by their pool and id, and refusals by their offset.
        self._listeners: dict[tuple[str, JobId] | int, list[_Heard]] = {}
        self._seeking: set[asyncio.Task[Result]] = set()
        self._doubts: dict[str, asyncio.Task[None]] = {}

    def run(
        self, job: Job, row: Row, on_duplicate: Callable[[Job], None] = _log_duplicate
    ) -> "asyncio.Future[Result]":
        """Send a job. If it is a duplicate, the result is that of the job which has its id."""
        result = self._open_wait(job.pool)
        key = job.pool, job.id
        answer = self.ask(row, lambda offset: self._submitted.note([(key, offset)]))
        answer.add_done_callback(
            partial(self._answered, result, replace(job, payload=None), on_duplicate)
        )
        result.add_done_callback(lambda _: answer.cancel())
        return result

    def result(
        self, pool: str, id: JobId, on_waiting: Callable[[], object]
    ) -> "asyncio.Future[Result]":
        """That of the latest job with this id. `on_waiting` is called if it has not ended yet."""
        result = self._open_wait(pool)
        sent_at = self._submitted.get((pool, id))
        self._seek(result, self._of_latest(pool, id, sent_at, on_waiting))
        return result

    async def aclose(self) -> None:
        await super().aclose()
        await asyncio.gather(*map(cancel, [*self._seeking, *self._doubts.values()]))
        await asyncio.gather(*(own.aclose() for own in (self._results, self._refusals, self._jobs)))

    @property
    def _is_listening(self) -> bool:
        return bool(self._open)

    def _open_wait(self, pool: str) -> "asyncio.Future[Result]":
        result: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._open[result] = pool
        result.add_done_callback(self._open.pop)
        if pool not in self._doubts:
            self._doubts[pool] = asyncio.create_task(self._make_sure_of(pool))
        return result

    def _answered(
        self,
        result: "asyncio.Future[Result]",
        job: Job,
        on_duplicate: Callable[[Job], None],
        got: "asyncio.Future[Answer]",
    ) -> None:
        error = None if got.cancelled() else got.exception()
        if result.done():
            return
        if error:
            result.set_exception(error)
        elif isinstance(answer := got.result(), Result):
            self._end(result, answer)
        elif isinstance(answer, DeadLetter) and answer.reason == "duplicate":
            on_duplicate(job)
            self._seek(result, self._of_holder(job.pool, job.id, answer))
        elif isinstance(answer, DeadLetter):
            result.set_exception(RejectedError(answer.reason, answer.message))

    def _end(self, result: "asyncio.Future[Result]", found: Result) -> None:
        if doubt := self._doubts.get(found.pool):
            doubt.cancel()
        result.set_result(found)

    def _seek(self, result: "asyncio.Future[Result]", search: Coroutine[Any, Any, Result]) -> None:
        def pass_on(task: "asyncio.Task[Result]") -> None:
            self._seeking.discard(task)
            error = None if task.cancelled() else task.exception()
            if task.cancelled() or result.done():
                return
            if error:
                result.set_exception(error)
                return
            self._end(result, task.result())

        self._seeking.add(task := asyncio.create_task(search))
        task.add_done_callback(pass_on)
        result.add_done_callback(lambda _: task.cancel())

    async def _of_latest(
        self, pool: str, id: JobId, sent_at: int | None, on_waiting: Callable[[], object]
    ) -> Result:
        """`sent_at` is where we last sent the id. Otherwise the jobs topic says who did."""
        with self._listening((pool, id), heard := _Heard()):
            last = await self._find_result(pool, id, sent_at or 0)
            ended_at = cause_of(last) if last else -1
            later = sent_at
            if last and later is None:
                later = await self._find_job(pool, id, ended_at, None)
            while later is not None and later > ended_at:
                fate = await self._fate(later, heard, on_waiting)
                if isinstance(fate, Result):
                    return fate
                if fate.reason == "duplicate":
                    return await self._of_holder(pool, id, fate, on_waiting)
                if later == sent_at:
                    raise RejectedError(fate.reason, fate.message)
                # A job before the refused one may have ended while we listened for the refusal.
                last = await self._find_result(pool, id, ended_at) or last
                ended_at = cause_of(last) if last else -1
                later = await self._find_job(pool, id, ended_at, later)
            if last:
                return last
            on_waiting()
            while not isinstance(answer := await heard.get(), Result):
                pass
            return answer

    async def _fate(
        self, offset: int, heard: _Heard, on_waiting: Callable[[], object]
    ) -> Result | DeadLetter:
        """The refusal of the job at this offset, or else the first result from there on."""
        with self._listening(offset, heard):
            if letter := await self._refusals.find(offset, since=offset):
                return letter
            on_waiting()
            while cause_of(answer := await heard.get()) < offset:
                pass
            return answer

    async def _of_holder(
        self,
        pool: str,
        id: JobId,
        duplicate: DeadLetter,
        on_waiting: Callable[[], object] = lambda: None,
    ) -> Result:
        """That of the job for whose sake another was refused."""
        at = duplicate.offset
        if not duplicate.message.endswith(_STILL_OPEN):
            if found := await self._find_result(pool, id, 0, lambda own: cause_of(own) < at):
                return found
            why = "Kafka holds no result of the earlier job."
            raise RejectedError(duplicate.reason, f"{duplicate.message} {why}")

        def held_it(answer: Result | DeadLetter) -> bool:
            return answer.offset < at < cause_of(answer)

        with self._listening((pool, id), heard := _Heard()):
            if found := await self._find_result(pool, id, at, held_it):
                return found
            on_waiting()
            while not (isinstance(answer := await heard.get(), Result) and held_it(answer)):
                pass
            return answer

    async def _find_result(
        self, pool: str, id: JobId, since: int, test: Callable[[Result], bool] = lambda _: True
    ) -> Result | None:
        return await self._results.find(
            str(id).encode(), since, lambda own: (own.pool, own.id) == (pool, id) and test(own)
        )

    async def _find_job(self, pool: str, id: JobId, after: int, before: int | None) -> int | None:
        """The offset of the last job with this id between two offsets."""
        try:
            return await self._jobs.find(
                (pool, id), after, lambda at: after < at and (before is None or at < before)
            )
        except GlbstreamError as error:
            if not is_refusal(error):
                raise
        topic = self._log.topics.jobs
        advice = f"Grant Read on {topic}, or an id that was used again may give the earlier result."
        logger.once("cannot tell whether an id was used again", topic, advice=advice)
        return None

    @contextlib.contextmanager
    def _listening(self, key: tuple[str, JobId] | int, heard: _Heard) -> Iterator[None]:
        self._listeners.setdefault(key, []).append(heard)
        try:
            yield
        finally:
            self._listeners[key].remove(heard)
            if not self._listeners[key]:
                del self._listeners[key]

    def _hear(self, answers: Sequence[Answer]) -> None:
        super()._hear(answers)
        for answer in answers if self._listeners else ():
            assert isinstance(answer, Result | DeadLetter)
            key = (answer.pool, answer.id) if isinstance(answer, Result) else answer.offset
            for heard in self._listeners.get(key, ()):
                heard.put_nowait(answer)

    async def _make_sure_of(self, pool: str) -> None:
        """Only a queue pool has results. It ignores a stranger's `leave`, and others refuse it."""
        await asyncio.sleep(_DOUBT_AFTER)
        try:
            letter = await self.ask(row_of(Leave("glbstream.client", "none", pool=pool))[1])
        except GlbstreamError:  # A client that may only read must do without.
            return
        assert isinstance(letter, DeadLetter)
        del self._doubts[pool]
        error = not_a_queue(pool, letter)
        for result, own in self._open.items():
            if own == pool and not result.done():
                result.set_exception(error)

    def _fail(self, error: Exception) -> None:
        super()._fail(error)
        for result in self._open:
            if not result.done():
                result.set_exception(error)


def not_a_queue(pool: str, letter: DeadLetter) -> InputError:
    """From the refusal of an event that any queue pool would take."""
    if letter.reason != "invalid":
        return RejectedError(letter.reason, letter.message)
    return InputError(
        f"The pool {quoted(pool)} is not a queue, so it hands out no work and has no results. "
        f'Give it load = "queue", as `{hint("worker --load queue")}` does, or name another pool.'
    )
