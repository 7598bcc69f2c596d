"""Accepting a new job, or saying why not."""

import contextlib
from typing import Any

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import replace

from .... import amounts, codec, limits
from ....codec.nesting import is_msgpack
from ....errors import InputError
from ....events import Done, Event, Job, JobId, Rejection
from ....settings import PoolSettings
from ....text import quoted
from ...effects import Envelope
from .. import transitions
from ..model.job import QueueJob
from ..state import QueueState
from . import after, endings, gate, reviewing


def queue_fault(event: Event, settings: PoolSettings) -> Rejection | None:
    """Why no queue pool with these settings could use an event."""
    read, _ = codec.checked(event)
    if isinstance(read, Job) and (problem := _problem(read, settings)):
        return Rejection("invalid", problem, event.pool)
    return read if isinstance(read, Rejection) else None


def _problem(job: Job, settings: PoolSettings) -> str | None:
    if job.options is not None or (job.replicas or 1) > 1:
        field = "replicas" if job.options is None else "options"
        return f'A queue pool runs a job on one machine. For "{field}", use load = "open".'
    if costs := job.costs:
        if len(costs) > limits.QUEUED_NAMES:
            return (
                f'"costs" has {len(costs):,} names, and a queue pool takes '
                f"{limits.QUEUED_NAMES:,}. Name groups of machines instead."
            )
        if "" in costs or max(map(len, costs)) > limits.NAME_CHARS:
            return f'Each name in "costs" must have 1 to {limits.NAME_CHARS} characters.'
    if uses := job.uses:
        if len(set(uses)) < len(uses):
            return '"uses" names a limit twice. Name each once.'
        if unknown := [name for name in uses if not settings.limit_for(name)]:
            return (
                f'"uses" names {quoted(unknown[0])}, which matches none of the pool\'s limits. Add '
                "it to the settings, as in: limits.payments = { at_once = 3 }"
            )
    if job.needs:
        try:
            amounts.read_needs(job.needs)
        except InputError as error:
            return str(error)
    return None


def accept(state: QueueState, event: Job, envelope: Envelope | None) -> Rejection | None:
    pool, job_id, size = state.pool, event.id, _size(event, envelope)
    if problem := _problem(event, pool.settings):
        return Rejection("invalid", problem, event.pool)
    if event.retry_of is not None and _is_retried(state, job_id, event.retry_of):
        pool.counts.ignored_done += 1
        return None
    if (job_id in state.jobs or job_id in pool.recent.seq_of) and (
        duplicate := pool.duplicate(job_id, pool.counts.jobs, job_id in state.jobs)
    ):
        return duplicate
    if refusal := _no_room(state, size, envelope is not None):
        return refusal
    now = state.clock.now
    if envelope and size > limits.INLINE_JOB_BYTES:
        event = _sharing(event, envelope.value or b"")
    job = job_of(event, envelope, state.counts.accepted, state.offset, size, now)
    job.date, job.not_before = state.date, now + (event.delay or 0.0)
    if event.expires is not None:
        job.expiry = state.countdown(event.expires)
    job.job_class = state.classes.of(job)
    state.counts.accepted += 1
    transitions.add(state, job)
    if size > limits.INLINE_JOB_BYTES:
        state.event_pages.changed.add(job.number)
    if job.batch:
        reviewing.job_came(state, job, job.batch)
    if event.after:
        after.link(state, job, may_start=not state.chores.to_fill)
    else:
        gate.admit(state, job, may_start=not state.chores.to_fill)
    return None


def job_of(
    event: Job, envelope: Envelope | None, number: int, offset: int, size: int, arrived: float
) -> QueueJob:
    return QueueJob(
        id=event.id,
        event=event,
        envelope=envelope,
        packed=codec.came_packed(event),
        owner=event.owner or "",
        cost=1.0 if event.cost is None else event.cost,
        costs=event.costs,
        number=number,
        offset=offset,
        size=size,
        arrived=arrived,
    )


class _Carrier(Struct):
    payload: Raw = Raw()


def _sharing(event: Job, value: bytes) -> Job:
    """With its payload as a view of the record that is kept, so that the bytes are held once."""
    form: Any = msgspec.msgpack if is_msgpack(value) else msgspec.json
    with contextlib.suppress(ValueError, RecursionError, msgspec.MsgspecError):  # It is wrapped.
        if (payload := form.decode(value, type=_Carrier).payload) == event.payload:
            return replace(event, payload=payload)
    return event


def _is_retried(state: QueueState, job_id: JobId, offset: int) -> bool:
    """Whether a job with this id has come since the one at an offset."""
    if job := state.jobs.get(job_id):
        return job.offset != offset
    ended = state.ended.get(job_id)
    return ended is not None and ended.status.offset != offset


def _no_room(state: QueueState, size: int, is_record: bool) -> Rejection | None:
    settings, held = state.pool.settings, state.bytes + state.graph.bytes
    if len(state.jobs) >= settings.max_waiting and (
        len(state.waiting.jobs) + state.blocked.total() >= settings.max_waiting
    ):
        full, setting = f"{settings.max_waiting:,} jobs are waiting", "max_waiting"
    elif held + size > settings.max_waiting_bytes:
        full = f"This job has {size:,} bytes, and the pool's unended jobs have {held:,}"
        setting = "max_waiting_bytes"
    elif is_record and size > limits.QUEUED_RECORD_BYTES:
        return Rejection(
            "too_large",
            f"With its key and headers the job has {size:,} bytes, and a queue pool takes "
            f"{limits.QUEUED_RECORD_BYTES:,}. Store a large payload elsewhere.",
        )
    else:
        return None
    return Rejection(
        "pool_full", f"{full}. Send the job again later, add machines, or raise {setting}."
    )


def take_oversize(state: QueueState, value: bytes, refusal: Rejection) -> None:
    """A `done` that is too large to be an event still fails its attempt."""
    form: Any = msgspec.msgpack if is_msgpack(value) else msgspec.json
    with contextlib.suppress(ValueError, RecursionError, msgspec.MsgspecError):
        done = form.decode(value, type=_DoneHead)
        if done.type == "done" and done.pool == state.pool.name:
            error = f"Its report was refused. {refusal.message}"
            endings.take_done(state, Done(done.id, seq=done.seq, error=error))


class _DoneHead(Struct):
    type: str
    id: JobId
    pool: str = "default"
    seq: int | None = None


def _size(event: Job, envelope: Envelope | None) -> int:
    """The bytes of a job's record or, where there is none, about as many."""
    if envelope:
        return len(envelope.value or b"") + endings.header_bytes(envelope)
    payload = event.payload
    size = len(payload) if isinstance(payload, Raw | bytes | str) else 0
    return size + 32 + 16 * (len(event.costs or ()) + len(event.after or ()))
