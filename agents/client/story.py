"""All that the topics still hold about one job, in the order in which it happened."""

from collections.abc import Callable, Collection, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

from msgspec import Raw, Struct

from glbstream import codec
from glbstream.events import Assignment, Cancel, Done, Job, JobId, Rejection, Result
from glbstream.text import abridged, quoted

from ..log.columns import Record
from ..log.outputs import DeadLetter, as_assignment, as_result, cause_of, home
from ..log.protocol import Log, scan
from ..telemetry.hints import hint

_SHOWN = 200  # characters of an error or a result


class Step(Struct):
    time: str | None
    event: str
    text: str
    offset: int  # in the jobs topic: its own, or that of its cause
    record: Any


async def story(log: Log, pool: str, ids: Collection[JobId]) -> list[Step]:
    topics = log.topics
    # A topic's place here orders the steps that have one cause.
    readers: dict[str, Callable[[Record], tuple[Any, int, Any]]] = {
        topics.jobs: _event,
        topics.dead_letters: _refusal,
        topics.assignments: lambda record: _output(as_assignment(record)),
        topics.results: lambda record: _output(as_result(record)),
    }
    # Decoding is slow, and an id of plain letters shows as it is in either encoding.
    words = [id.encode() for id in ids if isinstance(id, str) and id.isascii() and id.isalnum()]
    word, keys = b"" if len(words) < len(ids) else words[0], {str(id).encode() for id in ids}
    steps = []
    for topic in [topic for topic in readers if await log.count_partitions(topic)]:
        is_keyed = topic in (topics.assignments, topics.results)
        async for records in scan(log, topic, home(pool, log.partitions)):
            for record in records:
                if record.key in keys if is_keyed else word in (record.value or b""):
                    about, offset, body = readers[topic](record)
                    if getattr(about, "id", None) in ids and about.pool == pool and body:
                        event, text = _told(body)
                        steps.append(Step(_time(record), event, text, offset, _plain(body)))
    steps.sort(key=lambda step: step.offset)
    for before, step in pairwise(steps):
        if before.event == step.event == "assignment" and step.record.attempt:
            step.text += _why_again(before.record, step.record)
    return steps


def _why_again(before: Assignment, again: Assignment) -> str:
    """For two attempts with no report between them."""
    machine = ", ".join(before.loads)
    if before.attempt == again.attempt:
        return f", as {machine} had not started it"
    return f", as {machine} was lost or the attempt there timed out"


def standing(steps: Sequence[Step]) -> str | None:
    """What has become of a job whose story is not over."""
    last = next((s for s in reversed(steps) if s.event in ("job", "assignment", "result")), None)
    if last is None or last.event == "result" or steps[-1].event == "dead letter":
        return None
    if any(step.event == "dead letter" and step.offset == last.offset for step in steps):
        return None
    if last.event == "job" or (last.record.attempt and steps[-1].event == "done"):
        return f"It waits to be handed out. `{hint('status')}` says why."
    return "It has no result yet." if last.record.attempt else None


def _event(record: Record) -> tuple[Any, int, Any]:
    event = codec.decode(record.value)
    return event, record.offset, event


def _refusal(record: Record) -> tuple[Any, int, Any]:
    letter = DeadLetter.of(record)
    rejection = None if letter.reason == "failed" else Rejection(letter.reason, letter.message)  # type: ignore[arg-type]
    return codec.decode(letter.value), cause_of(letter), rejection


def _output(output: Assignment | Result) -> tuple[Any, int, Any]:
    return output, cause_of(output), output


def _told(body: object) -> tuple[str, str]:
    if isinstance(body, Job):
        return "job", "submitted"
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
    text += f", after waiting {body.waited:.3g} s"
    text += f" and running {body.seconds:.3g} s" if body.seconds is not None else ""
    detail = body.result if body.error is None else body.error
    text = text if detail is None else f"{text}: {_shown(detail)}"
    return "result", f"{text} {body.note}" if body.note else text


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
