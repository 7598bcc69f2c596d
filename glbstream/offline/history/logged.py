"""Pairing the jobs in a pool's own log with the reports of their attempts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ... import codec
from ...events import Cancel, Done, Event, Job, JobId, Rejection
from ...settings import PoolSettings, settings_of

Key = tuple[str, JobId]  # a pool, and a job's id in it


@dataclass(slots=True)
class LoggedJob:
    job: Job
    offset: int
    reports: list[Done] = field(default_factory=list)
    has_ended: bool = False


class LoggedJobs:
    """Follows a log's jobs by its events alone, so the pool's policy and rules do not matter.

    A job that timed out, expired or lost its last machine has no event for its end.
    """

    def __init__(self, settings: Mapping[str, PoolSettings]) -> None:
        self._settings = settings
        self.open: dict[Key, LoggedJob] = {}

    def take(self, event: Event | Rejection, offset: int) -> LoggedJob | None:
        """The job that an event begins or tells of. None if the event changes no job."""
        event = event if isinstance(event, Rejection) else codec.checked(event)[0]
        if not isinstance(event, Job | Done | Cancel):
            return None
        logged = self.open.get(key := (event.pool, event.id))
        if isinstance(event, Job):
            # After a failure the id may be free again. Otherwise this is a duplicate.
            if logged and not logged.reports and event.retry_of is None:
                return None
            logged = self.open[key] = LoggedJob(event, offset)
            return logged
        if logged is None:
            return None
        if isinstance(event, Cancel):
            if event.job_offset not in (None, logged.offset):
                return None
            logged.has_ended = True
        elif event.seq is not None and any(event.seq == each.seq for each in logged.reports):
            return None
        else:
            logged.reports.append(event)
            logged.has_ended = self._is_last(event, logged)
        if logged.has_ended:
            del self.open[key]
        return logged

    def _is_last(self, report: Done, logged: LoggedJob) -> bool:
        settings = settings_of(self._settings, report.pool) or PoolSettings()
        if settings.load != "queue" or report.error is None or not report.retry:
            return True
        attempts = sum(not (each.interrupted or each.exceeded) for each in logged.reports)
        return attempts >= (logged.job.max_attempts or settings.max_attempts)
