"""The latest jobs that failed for good and have not been sent again, grouped by their error."""

from collections import Counter
from typing import NamedTuple

from ...codec.paged import Pages
from ...codec.stored import Changes, Stored
from ...events import JobId
from ...status import error_pattern
from ...text import abridged
from ..figures import FailedJobs

KEPT, KIND = 1000, "score.failed"
_GROUPS, _NAMES, _ERROR_CHARS = 10, 3, 400


class FailedJob(NamedTuple):
    id: JobId
    kind: str | None
    machine: str | None
    error: str
    date: float | None
    cause: str = ""


class FailedJobLog:
    def __init__(self) -> None:
        self._jobs: dict[int, FailedJob] = {}  # by row, the latest last
        self._rows: dict[JobId, int] = {}
        self._count = 0
        self._pages = Pages(KIND, 32)
        self._groups: list[FailedJobs] | None = None

    def add(self, job: FailedJob) -> None:
        self.forget(job.id)
        row, self._count = self._count, self._count + 1
        self._jobs[row] = job._replace(
            error=abridged(job.error, _ERROR_CHARS), cause=error_pattern(job.error)
        )
        self._rows[job.id], self._groups = row, None
        self._pages.changed.add(row)
        if len(self._jobs) > KEPT:
            self.forget(next(iter(self._jobs.values())).id)

    def forget(self, job_id: JobId) -> None:
        if (row := self._rows.pop(job_id, None)) is not None:
            del self._jobs[row]
            self._groups = None
            self._pages.changed.add(row)
            first = row - row % self._pages.size
            if not any(own in self._jobs for own in range(first, first + self._pages.size)):
                self._pages.emptied(row // self._pages.size)

    def groups(self) -> list[FailedJobs]:
        """The largest first."""
        if self._groups is None:
            alike: dict[str, list[FailedJob]] = {}
            for job in reversed(self._jobs.values()):
                alike.setdefault(job.cause, []).append(job)
            largest = sorted(alike, key=lambda cause: -len(alike[cause]))[:_GROUPS]
            self._groups = [self._group(cause, alike[cause]) for cause in largest]
        return self._groups

    def _group(self, cause: str, jobs: list[FailedJob]) -> FailedJobs:
        kinds = Counter(job.kind or "" for job in jobs)
        machines = Counter(job.machine for job in jobs if job.machine)
        return FailedJobs(
            jobs=len(jobs),
            is_whole=len(self._jobs) < KEPT,
            cause=cause,
            kinds=dict(kinds.most_common(_NAMES)),
            machines=dict(machines.most_common(_NAMES)),
            id=jobs[0].id,
            error=jobs[0].error,
            date=jobs[0].date,
        )

    def by_kind(self) -> Counter[str]:
        return Counter(job.kind or "" for job in self._jobs.values())

    def save(self, changes: Changes) -> int:
        self._pages.save(changes, self._page)
        return self._count

    def _page(self, rows: range) -> list[list[object]] | None:
        return [[row, *self._jobs[row]] for row in rows if row in self._jobs] or None

    def restore(self, count: int, stored: Stored) -> None:
        self._count = count
        for _, page in self._pages.restore(stored):
            for row, *fields in page:
                self._jobs[row] = FailedJob(*fields)
                self._rows[self._jobs[row].id] = row
