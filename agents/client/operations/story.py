"""All that the topics still hold about one job, in the order in which it happened."""

import re
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, NamedTuple

from msgspec import Raw, Struct

from glbstream import codec
from glbstream.events import Assignment, Cancel, Done, Job, JobId, Rejection, Result
from glbstream.status import JobStatus
from glbstream.text import abridged, quoted

from ...index import Index, NoStatusError, Selector
from ...log.columns import Record
from ...log.notes import Span, Spans
from ...log.outputs import ERROR, DeadLetter, as_assignment, as_result, cause_of, home
from ...log.protocol import Log, scan
from .looking import refresh

_SHOWN = 200  # characters of an error or a result
_JOB_FIELDS = ("kind", "batch", "owner", "after", "payload")
_ORDER = {"dead letter": 1, "assignment": 2, "result": 3}  # among the steps with one cause
_WHY_AGAIN = {
    "lost": "{} was lost",
    "timed out": "the attempt on {} timed out",
    "handed back": "{} handed it back",
}


class Step(Struct):
    time: str | None
    event: str
    text: str
    offset: int  # in the jobs topic: its own, or that of its cause
    record: Any


class Story(NamedTuple):
    pool: str
    steps: list[Step]
    statuses: list[JobStatus]  # of a queue pool's latest jobs with the ids


async def stories(
    log: Log, index: Index, selector: Selector, warn: Callable[[str], object]
) -> list[Story]:
    """Of each pool that has one of the ids. Without a status to say where, it reads everything."""
    ids, statuses, steps = selector.ids or (), list[JobStatus](), dict[str, list[Step]]()
    try:
        await refresh(index, selector.pool, warn)
        statuses = await index.jobs(selector)
    except NoStatusError as error:
        if await log.count_partitions(log.topics.results):  # Otherwise there is no queue pool.
            warn(f"Its state is not shown. {error}")
    places: dict[int, list[Spans] | None] = {}
    for job in statuses:
        at, spans = home(job.pool, log.partitions), await index.spans(job.pool, job.id)
        is_whole = any(job.offset in range(*own.jobs) for own in spans)
        earlier = places.get(at, [])
        places[at] = earlier + spans if is_whole and earlier is not None else None
    for at, known in (places or dict.fromkeys(index.partitions(selector.pool))).items():
        async for pool, step in _steps(log, at, ids, known):
            if selector.pool in (None, pool) and home(pool, log.partitions) == at:
                steps.setdefault(pool, []).append(step)
    return [
        _story(pool, steps.get(pool, []), [job for job in statuses if job.pool == pool])
        for pool in sorted({*steps, *(job.pool for job in statuses)})
    ]


def _story(pool: str, steps: list[Step], statuses: list[JobStatus]) -> Story:
    steps.sort(key=lambda step: (step.offset, _ORDER.get(step.event, 0)))
    befores = {b.seq: a for job in statuses for a, b in pairwise(job.attempts)}
    for step in steps:
        before = befores.get(step.record.seq) if step.event == "assignment" else None
        if before and (why := _WHY_AGAIN.get(before.outcome or "")):
            step.text += f", as {why.format(before.machine)}"
    return Story(pool, steps, statuses)


async def _steps(
    log: Log, partition: int, ids: Collection[JobId], spans: list[Spans] | None
) -> AsyncIterator[tuple[str, Step]]:
    """Each with its pool. A refusal moves no job, so the dead letters are always read whole."""
    topics, keys = log.topics, {str(id).encode() for id in ids}
    # Decoding is slow, and an id of plain letters shows as it is in either encoding.
    plain = [id for id in ids if isinstance(id, str) and re.fullmatch(r"[\w.-]+", id, re.ASCII)]
    word, refused = b"" if len(plain) < len(ids) else plain[0].encode(), list[Span]()
    readers: list[tuple[str, str, Callable[[Record], tuple[Any, int, Any]]]] = [
        (topics.dead_letters, "", _refusal),
        (topics.jobs, "jobs", _event),
        (topics.assignments, "assignments", lambda record: _output(as_assignment(record))),
        (topics.results, "results", lambda record: _output(as_result(record))),
    ]
    for topic, field, read in readers:
        if not await log.count_partitions(topic):
            continue
        is_keyed = topic in (topics.assignments, topics.results)
        wanted = [getattr(own, field) for own in spans] if spans and field else [(0, 2**63)]
        for start, stop in _joined(wanted if is_keyed else wanted + refused):
            async for records in scan(log, topic, partition, start, stop):
                for record in records:
                    if record.key in keys if is_keyed else word in (record.value or b""):
                        about, offset, body = read(record)
                        if body and getattr(about, "id", None) in ids:
                            refused += [] if field else [(offset, offset + 1)]
                            yield (
                                about.pool,
                                Step(_time(record), *_told(body), offset, _plain(body)),
                            )


def _joined(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        elif start < stop:
            joined.append((start, stop))
    return joined


def _event(record: Record) -> tuple[Any, int, Any]:
    event = codec.decode(record.value)
    return event, record.offset, event


def _refusal(record: Record) -> tuple[Any, int, Any]:
    if (f"{ERROR}reason", b"failed") in record.headers:  # Its result says as much.
        return None, 0, None
    letter = DeadLetter.of(record)
    rejection = Rejection(letter.reason, letter.message)  # type: ignore[arg-type]
    return codec.decode(letter.value), cause_of(letter), rejection


def _output(output: Assignment | Result) -> tuple[Any, int, Any]:
    return output, cause_of(output), output


def _told(body: object) -> tuple[str, str]:
    if isinstance(body, Job):
        return "job", _submitted(_plain(body))
    if isinstance(body, Cancel):
        return "cancel", "asked to be cancelled"
    if isinstance(body, Done):
        is_failure = isinstance(body.error, str)
        return "done", f"reported {_shown(body.error) if is_failure else 'done'}"
    if isinstance(body, Rejection):
        return "dead letter", f"refused as {body.reason}: {body.message}"
    if isinstance(body, Assignment):
        what = f"attempt {body.attempt} handed" if body.attempt else "assigned"
        return "assignment", f"{what} to {', '.join(body.loads)} (seq {body.seq})"
    assert isinstance(body, Result)
    text = body.status + f" on {body.machine}" * bool(body.machine)
    text += f", after waiting {body.waited:.3g} s for a machine"
    text += f" and running {body.seconds:.3g} s" if body.seconds is not None else ""
    detail = body.result if body.error is None else body.error
    text = text if detail is None else f"{text}: {_shown(detail)}"
    return "result", f"{text} {body.note}" if body.note else text


def _submitted(job: dict[str, Any]) -> str:
    fields = [name for name in _JOB_FIELDS if job.get(name) not in (None, [])]
    details = ", ".join(f"{name} {_shown(job[name])}" for name in fields)
    verb = "submitted" if job.get("retry_of") is None else "retried"
    return f"{verb} with {details}" if details else verb


def _shown(detail: object) -> str:
    return quoted(abridged(detail, _SHOWN) if isinstance(detail, str) else detail, _SHOWN)


def _plain(body: Any) -> Any:
    """With what an event keeps as bytes in Python values."""
    if isinstance(body, Job | Done):
        return codec.unwrapped(Raw(codec.encode(body)), codec.came_packed(body))
    return body


def _time(record: Record) -> str | None:
    if not 0 <= (record.timestamp or -1) < 2**47:
        return None
    moment = datetime.fromtimestamp((record.timestamp or 0) / 1000, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
