"""The job that a task is running for."""

import contextlib
import contextvars
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import msgspec

from glbstream.events import Assignment, JobId

from ..client.serving.failures import FinalError

if TYPE_CHECKING:
    from .future import Receipt


@dataclass(frozen=True, slots=True)
class CurrentJob:
    """What `current_job()` returns."""

    id: JobId | None = None
    attempt: int = 1
    batch: str | None = None
    owner: str | None = None
    option: int | None = None
    needs: dict[str, float] = field(default_factory=dict)
    devices: dict[str, list[int]] = field(default_factory=dict)
    inputs: list[Any] = field(default_factory=list)
    progress: Callable[..., None] = lambda *_, **__: None
    log: Callable[[object], None] = lambda _: None


class Running:
    """One attempt at a task, with the jobs that it has submitted."""

    def __init__(self, assignment: Assignment) -> None:
        self.assignment = assignment
        self.receipts: list[Receipt[None]] = []  # one for each batch that it has added to
        self._calls: Counter[bytes] | None = None

    def id_for(self, call: object) -> str:
        """Another attempt that makes the same call gets the same id, so the pool runs it once."""
        job, self._calls = self.assignment, self._calls or Counter()
        whole = msgspec.json.encode([job.pool, job.id, job.offset, call], order="deterministic")
        self._calls[digest := hashlib.blake2b(whole, digest_size=16).digest()] += 1
        return hashlib.blake2b(b"%b%d" % (digest, self._calls[digest]), digest_size=12).hexdigest()

    def expect(self, receipt: "Receipt[None]") -> None:
        receipts = self.receipts
        if not receipts or receipts[-1] is not receipt:
            receipts.append(receipt)


_running: contextvars.ContextVar[Running] = contextvars.ContextVar("running")
_in_process: list[Running] = []  # A slot's process has one job, which its other threads share.


def running() -> Running | None:
    return _running.get(None) or next(iter(_in_process), None)


@contextlib.contextmanager
def as_current(job: Running, owns_process: bool) -> Iterator[None]:
    if owns_process:
        _in_process.append(job)
        try:
            yield
        finally:
            _in_process.clear()
        return
    token = _running.set(job)
    try:
        yield
    finally:
        _running.reset(token)


def current_job() -> CurrentJob:
    """The job of the task that calls this.

    In a task that is called as a function, `id` is None, and `progress` and `log` do nothing.
    """
    if (own := running()) is None:
        return CurrentJob()
    job = own.assignment
    return CurrentJob(
        id=job.id,
        attempt=job.attempt or 1,
        batch=job.batch,
        owner=job.owner,
        option=job.option,
        needs=job.needs or {},
        devices=job.devices or {},
        inputs=job.inputs or [],
        progress=job.progress,
        log=job.log,
    )


def refuse_to_wait() -> None:
    if running():
        raise FinalError(
            "A task cannot wait for another task's result: it would hold a slot that the other may "
            "need. Use `after` instead, by passing the future to a further task, as in "
            "next_step.submit(future)."
        )
