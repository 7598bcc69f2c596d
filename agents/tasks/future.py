"""A job's result, before it has come."""

import asyncio
import concurrent.futures
import contextlib
import shlex
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Any, TypeVar

from glbstream.errors import GlbstreamError
from glbstream.events import JobId, Result
from glbstream.text import quoted

from .current import refuse_to_wait

if TYPE_CHECKING:
    import threading

    from .connection import Connection

T = TypeVar("T")
_LOOK_SECONDS = 5.0  # for finding a result that is there already, however short the timeout
_with_callbacks: "set[Future[Any]]" = set()  # Any other future lives only as long as it is used.


class JobError(GlbstreamError):
    """A job failed, or was cancelled because one that it follows did not finish."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result, self.id = result, result.id
        self.error, self.traceback = result.error or "", result.traceback

    def __str__(self) -> str:
        result = self.result
        job = f"Job {quoted(result.id)}" + (f" ({result.kind})" if result.kind else "")
        if result.status == "cancelled":
            return f"{job} did not run. {self.error}"
        tries = f" after {result.attempts} attempts" if result.attempts > 1 else ""
        remote = f"\n\nOn {result.machine}:\n{self.traceback.rstrip()}" if self.traceback else ""
        return f"{job} failed{tries}: {self.error}{remote}"


class Receipt(concurrent.futures.Future[T]):
    """A future that can also be awaited. Giving up the wait does not cancel it."""

    def __await__(self) -> Generator[Any, None, T]:
        if not super().done():
            loop = asyncio.get_running_loop()
            woken = asyncio.Event()

            def wake(_: object) -> None:
                with contextlib.suppress(RuntimeError):  # The loop has ended.
                    loop.call_soon_threadsafe(woken.set)

            self.add_done_callback(wake)
            yield from woken.wait().__await__()
        return self.result()

    def cancel(self) -> bool:
        return False


class _NoWaiters(list[Any]):
    """`wait` and `as_completed` call no method of a future, but add themselves to this list."""

    def append(self, _: Any) -> None:
        refuse_to_wait()


class Future(Receipt[T]):
    """A job, and in time its result. The job goes on whatever becomes of this, unless cancelled.

    `sent` is done once Kafka holds the job.
    """

    sent: Receipt[None]
    _done_callbacks: list[Any]

    def __init__(
        self, id: JobId, pool: str, connection: "Connection", convert: Callable[[Result], T]
    ) -> None:
        super().__init__()
        self.id, self.pool = id, pool
        self.looked: threading.Event | None = None  # set once a look-up knows if the job has ended
        # A job that is sent from here is known by its offset, once Kafka holds it, unless it is a
        # duplicate. Any other is known only by its id.
        self.offset: int | None = None
        self.is_known_by_id = True
        self._parents: tuple[Future[Any], ...] = ()
        self._children: list[Future[Any]] | None = None
        self.refusal: BaseException | None = None
        self._connection, self._convert = connection, convert
        self._blocked, self._is_notified = 0, False

    def __repr__(self) -> str:
        return f"<Future of job {quoted(self.id)}: {'ended' if super().done() else 'pending'}>"

    def __await__(self) -> Generator[Any, None, T]:
        refuse_to_wait()
        return super().__await__()

    @property
    def is_awaited(self) -> bool:
        return bool(self._blocked or self._waiters or self._done_callbacks)

    def done(self) -> bool:
        if super().done():
            return True
        refuse_to_wait()  # In a task it would never be.
        self._look()
        return super().done()

    def result(self, timeout: float | None = None) -> T:
        """Raises `JobError` if the job failed. After a `TimeoutError` the job goes on."""
        self._wait(timeout)
        return super().result()

    def exception(self, timeout: float | None = None) -> BaseException | None:
        self._wait(timeout)
        return super().exception()

    def add_done_callback(self, fn: Callable[[Any], object]) -> None:
        """It is called in the thread that talks to Kafka, so it must not block."""
        refuse_to_wait()
        _with_callbacks.add(self)
        super().add_done_callback(_with_callbacks.discard)
        super().add_done_callback(fn)

    def cancel(self) -> bool:
        """End the job, whether it waits or runs. One that is just finishing may still do so."""
        self._look()
        if super().done():
            return self.cancelled()
        self._connection.cancel(self)
        return self._set_cancelled()

    def forbid_waiting(self) -> None:
        self._waiters = _NoWaiters()

    def end(self, result: Result) -> None:
        self._parents, self._children = (), None
        if result.status == "cancelled" and not result.error:
            self._set_cancelled()
        elif result.status != "finished":
            self._set(self.set_exception, JobError(result))
        else:
            try:
                value = self._convert(result)
            except Exception as error:
                self._set(self.set_exception, error)
            else:
                self._set(self.set_result, value)

    def fail(self, error: BaseException) -> None:
        """We cannot learn how the job ends."""
        self._parents, self._children = (), None
        self._set(self.set_exception, error)
        if looked := self.looked:
            looked.set()

    def refuse(self, error: BaseException) -> "list[Future[Any]]":
        """The pool will never have the job. Returns the futures that came after it."""
        with self._condition:
            self.refusal, children = error, self._children or []
        self.fail(error)
        return children

    def follow(self, parents: "list[Future[Any]]") -> None:
        """They are kept alive, so that they can pass on a refusal."""
        self._parents = tuple(own for own in parents if own.lead(self))

    def lead(self, child: "Future[Any]") -> bool:
        with self._condition:
            if super().done():
                return False
            self._children = self._children or []
            self._children.append(child)
            return True

    def _set(self, setter: Callable[[Any], None], value: Any) -> None:
        with contextlib.suppress(concurrent.futures.InvalidStateError):  # It was just cancelled.
            setter(value)

    def _set_cancelled(self) -> bool:
        if not concurrent.futures.Future.cancel(self):
            return False
        with self._condition:
            if not self._is_notified:
                self._is_notified = True
                self.set_running_or_notify_cancel()
        return True

    def _look(self) -> None:
        if (looked := self.looked) and not self._connection.is_own_thread:
            looked.wait(_LOOK_SECONDS)
            self.looked = None

    def _wait(self, timeout: float | None) -> None:
        if super().done():
            return
        refuse_to_wait()
        if timeout is None or timeout > 0:
            self._connection.check_may_block()
        if timeout is not None:
            self._look()
        self._blocked += 1
        try:
            super().exception(timeout)
        except TimeoutError:
            raise TimeoutError(
                f"Job {quoted(self.id)} had no result within {timeout} s. "
                f"For what it waits for, see: glbstream job {shlex.quote(str(self.id))}"
            ) from None
        finally:
            self._blocked -= 1
