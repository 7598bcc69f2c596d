"""What the dashboard shows of a list of jobs, of failures by their error, and of one job."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from ...status import AttemptStatus, JobStatus, error_pattern
from ...text import abridged, quoted
from ..attention import Item, gist, uncoloured
from ..commands import Commands
from ..health import duration
from ..wording import counted

PAGE = 50
_ERRORS, _NOTE_CHARS = 20, 200
_FIELDS = ("id", "state", "kind", "owner", "batch", "machine", "progress")
_ACTIONS = {"blocked": "cancel", "waiting": "cancel", "running": "cancel"}
_ACTIONS |= {"failed": "retry", "cancelled": "retry"}
View = dict[str, Any]


def job_list(
    jobs: Sequence[JobStatus],
    total: int,
    skip: int,
    filters: Mapping[str, str],
    command: Commands,
    now: float,
) -> View:
    """`jobs` is the page of those that match, from `skip` on."""
    title = f"{counted(total, 'job')}, the newest first" if total > 1 else counted(total, "job")
    if total > PAGE and jobs:
        title += f": {skip + 1:,} to {skip + len(jobs):,}"
    action = _ACTIONS.get(filters.get("state", "")) if total else None
    return {
        "title": title,
        "commands": [command(verb, **filters) for verb in ("jobs", action) if verb],
        "jobs": [_row(job, now) for job in jobs],
        "newer": max(skip - PAGE, 0) if skip else None,
        "older": skip + PAGE if skip + PAGE < total else None,
    }


def _row(job: JobStatus, now: float) -> View:
    age = f"{duration(max(now - job.submitted, 1))} ago" if job.submitted else ""
    return _fields(job) | {
        "age": age,
        "note": abridged(gist(job.error or job.why or ""), _NOTE_CHARS),
    }


def _fields(job: JobStatus) -> View:
    """The id is text, since JavaScript would round a large number."""
    return {field: getattr(job, field) for field in _FIELDS} | {"id": str(job.id)}


def failures(
    groups: Sequence[tuple[str | None, int]], filters: Mapping[str, str], command: Commands
) -> View:
    """From an error of each group with the group's number of jobs, the largest first."""
    items = []
    for error, count in groups[:_ERRORS]:
        cause, example = error_pattern(error or ""), uncoloured(error or "")
        selector = {**filters, "error": cause} if cause else None
        commands = [command("retry", **selector)] if selector else []
        items.append(Item(counted(count, "job"), commands, example, selector=selector))
    total = sum(count for _, count in groups)
    title = f"{counted(total, 'failed job')}, with {counted(len(groups), 'error')}"
    if len(groups) > _ERRORS:
        title += f". These are the commonest {_ERRORS}."
    return {
        "title": title if groups else "No job has failed",
        "items": items,
        "commands": [command("jobs", **filters, group_by="error")] if len(groups) > _ERRORS else [],
    }


def job_page(job_id: str, jobs: Sequence[JobStatus], command: Commands, now: float) -> View:
    """There may be two, since the ids 7 and "7" differ."""
    return {
        "title": f"The pool knows no job {quoted(job_id)}. Perhaps it was refused, or is too old.",
        "jobs": [_job(job, command, now) for job in jobs],
    }


def _job(job: JobStatus, command: Commands, now: float) -> View:
    verbs = ["job", "logs" if job.attempts else None, _ACTIONS.get(job.state)]
    dates = {"sent": job.submitted, "ended": job.ended}
    return _fields(job) | {
        "why": job.why,
        "error": job.error,
        "times": [(name, _date(date)) for name, date in dates.items() if date],
        "attempts": [_attempt(attempt, now) for attempt in job.attempts],
        "commands": [command(verb, job.id) for verb in verbs if verb],
    }


def _attempt(attempt: AttemptStatus, now: float) -> list[str]:
    start, error = attempt.started, attempt.error or ""
    if not start:
        return [attempt.machine, "-", "-", attempt.outcome or "held", error]
    seconds = duration(max((attempt.ended or now) - start, 0))
    return [attempt.machine, _date(start), seconds, attempt.outcome or "running", error]


def _date(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (ValueError, OverflowError, OSError):  # A producer's clock may say anything.
        return "-"
