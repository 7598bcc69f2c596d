"""What a simulation tells the pool, and what is true."""

import random
from collections.abc import Callable, Iterable, Mapping

from msgspec.structs import replace

from ...errors import InputError
from ...events import Job, Machine, Pause, Rejection, Resume
from ...kernel.fleet import Member
from ...settings import PoolSettings, settings_of
from ...text import quoted
from ...traces import Entry

Told = Callable[[Job], Job]
Seconds = Callable[[Job, Member, float], float]  # of a job that starts on a machine at a time
Peak = Callable[[Job], float | None]  # the memory that a job's report gives
_OPTIONS = 'A queue pool runs a job on one machine. For "options", use load = "open".'


class Script:
    """Jobs are numbered from 0, and the pool is given each with its number as the payload.

    Times count from the first arrival, which keeps the digits of short jobs. An entry with no time,
    or an earlier one than the last, comes with the entry before it. Every job runs to its end, so
    only a log's jobs, machines and pauses are kept, and a job's delay and deadlines are dropped.
    """

    def __init__(
        self,
        entries: Iterable[Entry],
        noise: float,
        seed: int,
        told: Told | None,
        seconds: Seconds | None,
        peak: Peak | None = None,
    ) -> None:
        self.jobs: list[Job] = []
        self.arrivals: list[float] = []
        self.lines: list[int] = []
        self.is_as_told = told is None and seconds is None  # but for the noise
        self._told, self._seconds = told, seconds or plain_seconds
        self.peak = peak
        self._entries: list[Entry] = []
        origin, now = None, 0.0
        for event, line, time in entries:
            if not isinstance(event, Job | Machine | Pause | Resume | Rejection):
                continue
            if time is not None:
                origin = time if origin is None else origin
                now = max(now, time - origin)
            if isinstance(event, Job):
                self.jobs.append(event)
                self.arrivals.append(now)
                self.lines.append(line)
                number = len(self.jobs) - 1
                event = replace(event, payload=number, delay=None, expires=None, timeout=None)
            self._entries.append(Entry(event, line, now))
        draw = random.Random(seed).lognormvariate
        self.stretches = [draw(-noise * noise / 2, noise) if noise else 1.0 for _ in self.jobs]
        self._has_times = seconds is not None

    def entries(self, settings: Mapping[str, PoolSettings], is_true: bool) -> list[Entry]:
        """The log for pools with these settings. With `is_true`, nothing is hidden from them."""
        has_queue = any(own.load == "queue" for own in settings.values())
        if not has_queue and (is_true or self._told is None):
            return self._entries
        return [
            Entry(self._shown(entry.event, entry.line, settings, is_true), entry.line, entry.time)
            if isinstance(entry.event, Job)
            else entry
            for entry in self._entries
        ]

    def _shown(
        self, job: Job, line: int, settings: Mapping[str, PoolSettings], is_true: bool
    ) -> Job | Rejection:
        if job.cost is None and job.costs is None:
            own = settings_of(settings, job.pool)
            if own is None or own.load != "queue":
                return job
            if job.options is not None:
                return Rejection("invalid", _OPTIONS, job.pool)
            if not self._has_times:
                raise InputError(
                    f"Job {quoted(job.id)} (line {line:,}) has no cost, so a simulation cannot "
                    'know how long it takes. Give each job its true seconds as "cost" or "costs", '
                    "and add --hide-costs to keep them from the pool."
                )
            if is_true:
                return replace(job, cost=1.0)
        if is_true or self._told is None:
            return job
        shown = self._told(job)
        return shown if shown.payload == job.payload else replace(shown, payload=job.payload)

    def seconds(self, number: int, machine: Member, start: float) -> float:
        return self._seconds(self.jobs[number], machine, start) * self.stretches[number]


def plain_seconds(job: Job, machine: Member, start: float) -> float:
    """The job's cost on a machine that it names, over that machine's speed."""
    if (costs := job.costs) is None:
        return (job.cost or 0.0) / machine.speed
    return costs[machine.name if machine.name in costs else machine.group or ""] / machine.speed


def without_costs(job: Job) -> Job:
    """A job that still says what kind it is and where it can run, and not how long it takes."""
    return replace(job, cost=None, costs=job.costs and dict.fromkeys(job.costs, 1.0))
