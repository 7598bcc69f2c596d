"""What is said about jobs outside the engine: their statuses, their progress and their logs."""

from typing import Generic, TypeVar

from msgspec import Struct

from glbstream.events import JobId

from .outputs import home

T = TypeVar("T")
Span = tuple[int, int]  # the first offset, and the one after the last


class Spans(Struct, frozen=True):
    """Some events of a jobs partition, and where their assignments and results are."""

    jobs: Span
    assignments: Span
    results: Span


class StatusPage(Struct, Generic[T], omit_defaults=True):
    """The latest statuses of some jobs. Each replaces any earlier one with its pool and id.

    With `spans`, those events moved these jobs. Every event before `position` is now covered.
    Every unended job is listed from a page that `begins` a roll call to the one that `ends` it.
    """

    jobs: list[T] = []
    spans: Spans | None = None
    position: int | None = None
    begins: bool = False
    ends: bool = False


class ProgressNote(Struct, frozen=True, omit_defaults=True):
    """How far the assignment `seq` has come. `offset` is its job's."""

    id: JobId
    offset: int
    seq: int
    fraction: float
    text: str = ""
    pool: str = "default"


class LogEntry(Struct, frozen=True, omit_defaults=True):
    """Some of an attempt's output. Just before it, `dropped` bytes were left out.

    After one that says that the log is `full`, only the attempt's last output will come.
    """

    id: JobId
    offset: int
    seq: int
    attempt: int
    machine: str
    text: str = ""
    dropped: int = 0
    full: bool = False
    pool: str = "default"


def partition_of(job_id: JobId, partitions: int) -> int:
    """Where a job's logs are. Their key is the id as text."""
    return home.__wrapped__(str(job_id), partitions)
