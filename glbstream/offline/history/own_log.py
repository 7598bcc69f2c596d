"""A pool's own log, as jobs with the times that their machines reported.

A simulated pool is told what the real one was told, such as a job's size. Where the job really ran,
it takes the time that was measured. Elsewhere that is scaled by how the two machines compare.
"""

import bisect
import contextlib
import functools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from heapq import heapreplace

import numpy as np
from msgspec.structs import replace

from ... import limits
from ...errors import InputError
from ...events import Cancel, Done, Heartbeat, Job, JobId, Machine, Pause, Rejection, Resume
from ...kernel.fleet import Member
from ...settings import PoolSettings
from ...traces import Entry
from ..simulation import Response
from .as_it_ran import measured, member_of, most_at_once
from .fit import PastRun, best_fit
from .logged import LoggedJobs
from .presence import machine_entries, spells_in


@dataclass(slots=True)
class Ran:
    """A job that ended. Its attempts count as one run, on the machine of the last."""

    job: Job
    line: int
    arrival: float
    end: float
    seconds: float  # NaN until it is known
    machine: Member | None
    attempts: int
    memory: float | None  # its peak


class OwnLog:
    """`placed` gives the machine of the job on each line, for reports that do not name theirs.

    With `is_fleet_given`, a machine in the settings takes jobs even if it was never heard.
    """

    def __init__(
        self,
        pool: str,
        entries: Sequence[Entry],
        settings: PoolSettings,
        placed: Callable[[], Mapping[int, str]] = dict,
        is_fleet_given: bool = False,
    ) -> None:
        self.pool, self.settings = pool, settings
        self.is_timed = any(entry.time is not None for entry in entries)
        self.runs: list[Ran] = []
        self.jobs = 0  # in the log, whether or not they ended
        self._members = {each.name: member_of(each) for each in settings.machines}
        self._undeclared: set[str] = set()
        self._declared: list[Entry] = []
        self._faults: list[Entry] = []
        self._pauses: list[Entry] = []
        entries = _with_times(entries)
        self._follow(entries, functools.cache(placed))
        self.unreported = sum(math.isnan(run.seconds) for run in self.runs)
        self.unplaced = sum(run.machine is None for run in self.runs)
        self._work_out_times()
        self._fleet = self._fleet_entries(entries, is_fleet_given)
        self.early = self._await_machines()
        self.overhead = self._overhead()
        # A machine is sent short jobs ahead of their turn, so it does not idle between them.
        usual = statistics.median([run.seconds for run in self.runs] or [0])
        self._idle = self.overhead if settings.load == "queue" and usual > settings.lead else 0.0
        self.latency = self.overhead - self._idle  # what a simulation's responses leave out
        groups = {name: member.group for name, member in self._members.items()}
        self.fit = best_fit(self._past_runs(), groups)
        self._factor = functools.cache(self.fit.factor)

    def entries(self) -> list[Entry]:
        """For a simulation, in order of time. Each job has its `Ran` as its payload."""
        first = min((run.arrival for run in self.runs), default=0.0)
        others = [
            Entry(e, line, first if time is None else max(time, first))
            for e, line, time in self._fleet + self._pauses
        ]
        if self._pauses:  # Each of these jobs did run, so a last pause must not hold one for ever.
            others.append(Entry(Resume(pool=self.pool), 0, max(run.end for run in self.runs)))
        timed = sorted([*others, *self._jobs()], key=lambda entry: entry.time or 0.0)
        entries = self._faults + timed
        return entries if self.is_timed else [entry._replace(time=None) for entry in entries]

    def _jobs(self) -> Iterator[Entry]:
        """An id that was used again gets a new one, and `after` names only jobs that are here."""
        runs, uses = sorted(self.runs, key=lambda run: run.line), Counter[JobId]()
        ids = {run.job.id for run in runs}

        def latest(job_id: JobId) -> JobId:
            return job_id if uses[job_id] < 2 else f"{job_id!r}#{uses[job_id]}"

        for run in runs:
            after = [latest(each) for each in run.job.after or () if each in ids] or None
            uses[run.job.id] += 1
            job = replace(run.job, id=latest(run.job.id), payload=run, after=after, retry_of=None)
            yield Entry(job, run.line, run.arrival)

    def seconds(self, like: Mapping[str, str]) -> Callable[[Job, Member, float], float]:
        """The true times. `like` names the machine of the log that each new one resembles."""

        def seconds(job: Job, machine: Member, start: float) -> float:
            run: Ran = job.payload
            if run.machine is None or not (before := self._pace(run.job, run.machine, like)):
                return run.seconds + self._idle
            return (
                min(run.seconds * self._pace(job, machine, like) / before, limits.MAX_SECONDS)
                + self._idle
            )

        return seconds

    def response(self) -> Response:
        """As it ran."""
        runs = [(r.job, r.arrival, max(r.end, r.arrival + r.seconds), r.seconds) for r in self.runs]
        return measured(runs, self._members.values())

    @property
    def machines_used(self) -> int:
        return len({run.machine.name for run in self.runs if run.machine})

    def _pace(self, job: Job, machine: Member, like: Mapping[str, str]) -> float:
        """A job's time on a machine, up to a constant of that job."""
        size = _size(job, machine) if job.costs else 1.0
        return (
            size
            / machine.speed
            * self._factor(job.kind or "", like.get(machine.name, machine.name))
        )

    def _follow(self, entries: Sequence[Entry], placed: Callable[[], Mapping[int, str]]) -> None:
        jobs = LoggedJobs({self.pool: self.settings})
        for place, entry in enumerate(entries):
            event = entry.event
            if isinstance(event, Cancel):  # Offsets are not at hand, so it goes by the id alone.
                event = Cancel(event.id, event.pool)
            if isinstance(event, Rejection):
                self._faults.append(entry._replace(time=None))
            elif isinstance(event, Pause | Resume):
                self._pauses.append(entry)
            elif isinstance(event, Machine):
                old = self._members.get(event.name) or Member(event.name)
                with contextlib.suppress(InputError):  # The simulated pool will reject it too.
                    self._members[event.name] = old.changed_by(event)
                self._undeclared.discard(event.name)
                self._declared.append(Entry(event, entry.line, entry.time))
            elif isinstance(event, Heartbeat):
                self._member(event.name)
            elif logged := jobs.take(event, place):
                self.jobs += isinstance(event, Job)
                if logged.has_ended and isinstance(event, Done):
                    _, line, arrival = entries[logged.offset]
                    name = event.machine or placed().get(line)
                    times = [report.seconds for report in logged.reports]
                    self.runs.append(
                        Ran(
                            job=logged.job,
                            line=line,
                            arrival=(arrival or 0.0) + (logged.job.delay or 0.0),
                            end=entry.time or 0.0,
                            seconds=math.nan if times[-1] is None else sum(filter(None, times)),
                            machine=self._member(name) if name else None,
                            attempts=len(times) + (event.error is not None),
                            memory=event.memory,
                        )
                    )

    def _member(self, name: str) -> Member:
        """Retention may have removed a machine's declaration."""
        if name not in self._members:
            self._members[name] = Member(name)
            self._undeclared.add(name)
        return self._members[name]

    def _by_machine(self) -> dict[str | None, list[Ran]]:
        runs: defaultdict[str | None, list[Ran]] = defaultdict(list)
        for run in self.runs:
            runs[run.machine.name if run.machine else None].append(run)
        return runs

    def _work_out_times(self) -> None:
        """A job whose report has no seconds is taken to start as soon as its machine had room."""
        for name, runs in self._by_machine().items():
            if name is None or not self.is_timed:
                for run in runs:
                    if math.isnan(run.seconds):
                        told = min((run.job.costs or {}).values(), default=run.job.cost)
                        run.seconds = max(run.end - run.arrival, 0.0) if told is None else told
                continue
            free = [-math.inf] * self._members[name].slots
            for run in sorted(runs, key=lambda run: run.end if len(free) == 1 else run.arrival):
                start = max(heapreplace(free, run.end), run.arrival)
                if math.isnan(run.seconds):
                    run.seconds = max(run.end - start, 0.0)

    def _fleet_entries(self, entries: Sequence[Entry], is_fleet_given: bool) -> list[Entry]:
        settings, runs = self.settings, self._by_machine()
        for name in sorted(self._undeclared):
            spans = [(run.end - run.seconds, run.seconds, 1) for run in runs.get(name, ())]
            slots = min(int(most_at_once(spans)), limits.SLOTS) if self.is_timed else 1
            self._members[name] = Member(name, slots=slots)
            self._declared.insert(0, Entry(Machine(name, pool=self.pool, slots=slots), 0, None))
        is_watched = self.is_timed and settings.load == "queue" and settings.machine_timeout
        spells = spells_in(entries, settings.machine_timeout) if is_watched else {}
        silent = [name for name in self._members if name not in spells and name not in runs]
        absent = silent if spells and not is_fleet_given else []
        fleet = machine_entries(self._declared, spells, absent, settings, self.pool)
        # Under a change the work may last longer, so the machines stay until it is done.
        last = max((run.arrival for run in self.runs), default=0.0)
        return [
            entry
            for entry in fleet
            if (entry.time or -math.inf) <= last or getattr(entry.event, "state", "") == "active"
        ]

    def _await_machines(self) -> int:
        """Let a job that came while no machine was there arrive with the next. Counts them."""
        active = {each.name for each in self.settings.machines if each.state == "active"}
        times, are_open = [-math.inf], [bool(active)]
        for event, _, time in self._fleet:
            assert isinstance(event, Machine)
            (active.add if event.state == "active" else active.discard)(event.name)
            times.append(-math.inf if time is None else time)
            are_open.append(bool(active))
        openings = [time for time, is_open in zip(times, are_open, strict=True) if is_open]
        early = 0
        for run in self.runs:
            index = bisect.bisect_right(openings, run.arrival)
            if not are_open[bisect.bisect_right(times, run.arrival) - 1] and index < len(openings):
                run.arrival, early = openings[index], early + 1
        return early

    def _overhead(self) -> float:
        """The usual time that a job's assignment and its report spend on their way."""
        gaps, ended = [], {run.job.id: run.end for run in self.runs}
        resumed = sorted(entry.time or 0.0 for entry in self._pauses)
        for runs in self._by_machine().values() if self.is_timed else ():
            # A job starts on its arrival, on an end here or of a parent, or when a pause is over.
            causes = sorted([*(run.end for run in runs), *resumed])
            for run in runs:
                start, job = run.end - run.seconds, run.job
                if not job.uses:
                    at = bisect.bisect_right(causes, min(start + run.seconds / 20, run.end - 1e-9))
                    parents = (ended.get(each, -math.inf) for each in job.after or ())
                    gaps.append(start - max([run.arrival, *causes[at - 1 : at], *parents]))
        return max(round(statistics.median(gaps or [0.0]), 6), 0.0)

    def _past_runs(self) -> list[PastRun]:
        """Only a first attempt that succeeded shows how long its machine takes."""
        runs = [
            PastRun(
                run.job.kind or "",
                machine.name,
                run.seconds * machine.speed,
                _size(run.job, machine),
            )
            for run in self.runs
            if (machine := run.machine) and run.attempts == 1
        ]
        runs = [run for run in runs if run.work > 0 and run.size > 0]
        if any(run.job.costs for run in self.runs):
            return runs
        powers = _powers(runs)
        return [run._replace(size=run.size ** powers[run.kind]) for run in runs]


def _size(job: Job, machine: Member) -> float:
    if job.costs:
        return job.costs.get(machine.name, job.costs.get(machine.group or "", 0.0))
    return 1.0 if job.cost is None else job.cost


def _powers(runs: Sequence[PastRun]) -> dict[str, float]:
    """The power of its size by which each kind's time grows, as seen within each machine.

    A pool sends large jobs to fast machines, so a wrong power would pass for a difference in speed.
    """
    cells = defaultdict(list)
    for run in runs:
        cells[run.kind, run.machine].append((math.log(run.size), math.log(run.work)))
    sums: defaultdict[str, np.ndarray] = defaultdict(lambda: np.full(2, 0.5))  # It starts from 1.
    for (kind, _), points in cells.items():
        centred = np.array(points) - np.mean(points, axis=0)
        sums[kind] += centred[:, 0] @ centred
    return {kind: float(np.clip(both / own, 0, 3)) for kind, (own, both) in sums.items()}


def _with_times(entries: Sequence[Entry]) -> list[Entry]:
    """An entry with no time has that of the one before it."""
    last = next((entry.time for entry in entries if entry.time is not None), 0.0)
    return [Entry(e, line, last := last if time is None else time) for e, line, time in entries]
