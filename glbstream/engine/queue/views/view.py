"""A queue pool as the monitor reads it. Nothing here changes anything.

Times are seconds on the pool's clock, which leaves out outages and idle spells.
"""

import functools
import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from msgspec import Struct

from .... import amounts
from ....events import JobId
from ....status import Forecast, JobStatus
from ...learning.estimates import Estimates
from ...learning.model import LEAST_SIZE
from ..model.bounded import window
from ..model.job import BLOCKED, HELD, RUNNING, UNITS, WAITING, QueueJob
from ..model.machine import QueueMachine
from ..model.room import APART
from ..planning.waiting import Line, least_cost
from ..state import Paused, QueueCounts, QueueState
from . import look_up
from .forecasts import Forecaster
from .warnings import warnings

_LINES_SEEN, _FRONT_SEEN = 1000, 16
_LONGEST_GUESS = 60.0  # seconds, for a job whose cost may be in any unit


class JobInHand(Struct, frozen=True, gc=False):
    id: JobId
    kind: str | None
    seq: int
    start: float | None  # None while it is held ahead of its turn


class MachineView(Struct, frozen=True):
    name: str
    group: str | None
    state: str  # one of MACHINE_STATES
    slots: int
    running: int
    held: int
    planned: int
    work: float  # the estimated seconds of all three
    unheard: float = 0.0  # seconds since its last heartbeat, once that is half of its timeout
    # The jobs that were told to stop and still take its room. One may have no known id.
    stopping: list[JobId | None] = []
    has: dict[str, float] = {}
    used: dict[str, float] = {}


class Stuck(Struct, frozen=True):
    """Waiting jobs that no machine can run now."""

    jobs: int
    why: str
    id: JobId  # of one of them
    kind: str | None


class KindView(Struct, frozen=True):
    name: str  # "" for the jobs that name none
    blocked: int
    waiting: int
    running: int


class OwnerView(Struct, frozen=True):
    name: str  # "" for the jobs that name none
    share: float
    blocked: int
    waiting: int
    running: int


class BatchView(Struct, frozen=True):
    """The counts of ended jobs go back to when the batch last had no unended one."""

    name: str
    owner: str | None  # of its oldest unended job
    blocked: int
    waiting: int
    running: int
    finished: int
    failed: int
    cancelled: int
    forecast: Forecast | None


class QueueView:
    def __init__(self, state: QueueState) -> None:
        self._state = state

    @property
    def now(self) -> float:
        return self._state.clock.now

    @property
    def totals(self) -> QueueCounts:
        return self._state.counts

    @property
    def waiting(self) -> int:
        return len(self._state.waiting.jobs)

    @property
    def delayed(self) -> int:
        return self._state.blocked["delay"]

    @property
    def blocked(self) -> dict[str, int]:
        """How many jobs are at the gate for each reason, the delayed ones among them."""
        return dict(sorted((+self._state.blocked).items()))

    @property
    def running(self) -> int:
        """The jobs that machines have, those held ahead of their turn among them."""
        return len(self._state.jobs) - self.waiting - self._state.blocked.total()

    @property
    def bytes(self) -> int:
        return self._state.bytes

    @property
    def pauses(self) -> list[Paused]:
        return list(self._state.pauses)

    @property
    def oldest_wait(self) -> float:
        oldest = next(iter(self._state.waiting.jobs.values()), None)
        return self.now - oldest.since if oldest else 0.0

    def status(self, job_id: JobId) -> JobStatus:
        return look_up.look_up(self._state, job_id)

    def status_of(self, job: QueueJob) -> JobStatus:
        """Of a job that a journal lists as `Moved`, as it stands now."""
        return look_up.status_of(self._state, job)

    def statuses(self, jobs: Iterable[QueueJob]) -> list[JobStatus]:
        """As `status_of`, for many."""
        why_stuck = functools.cache(look_up.why_stuck)
        return [job.ending or look_up.status_of(self._state, job, why_stuck) for job in jobs]

    def statuses_by_id(self, ids: Sequence[JobId]) -> list[JobStatus]:
        """Of those that the pool knows, in any order."""
        jobs, ended = self._state.jobs, self._state.ended
        kept = (ended.get(job_id) for job_id in ids if job_id not in jobs)
        return self.statuses(filter(None, map(jobs.get, ids))) + [j.status for j in kept if j]

    def ids(self, with_ended: bool) -> list[JobId]:
        return [*(self._state.ended if with_ended else ()), *self._state.jobs]

    def unended(self) -> Iterator[tuple[QueueJob, str | None]]:
        """Each job, with why it does not run, once no machine has anything left to do."""
        why_stuck = functools.cache(functools.partial(look_up.why_stuck, self._state))
        for job in self._state.jobs.values():
            yield job, why_stuck(job.job_class) if job.state == WAITING else self.status_of(job).why

    def kinds(self, most: int, also: Iterable[str] = ()) -> list[KindView]:
        """Those with the most unended jobs, and then any others that are named."""
        counts, totals = self._state.by_kind, Counter[str]()
        for (kind, _), count in counts.items():
            totals[kind] += count
        first = heapq.nsmallest(most, totals, key=lambda kind: (-totals[kind], kind))
        found = []
        for kind in dict.fromkeys([*first, *also]):
            blocked, running = (counts.get((kind, own), 0) for own in (BLOCKED, RUNNING))
            found.append(KindView(kind, blocked, totals[kind] - blocked - running, running))
        return found

    def owners(self, most: int) -> list[OwnerView]:
        """Those with the most unended jobs."""
        owners, shares = self._state.shares.owners.values(), self._state.pool.settings.shares
        return [
            OwnerView(
                own.name,
                shares.get(own.name, 1.0),
                own.unended - own.waiting - own.running,
                own.waiting,
                own.running,
            )
            for own in heapq.nsmallest(most, owners, key=lambda own: (-own.unended, own.name))
        ]

    def batches(self, most: int, name: str | None = None) -> list[BatchView]:
        """Those with the most unended jobs, or one by its name. Each takes a few milliseconds."""
        named = self._state.batches.named
        found = named.values() if name is None else filter(None, [named.get(name)])
        if not (first := heapq.nsmallest(most, found, key=lambda b: (-len(b.numbers), b.record))):
            return []
        forecaster = Forecaster(self._state)
        return [
            BatchView(
                batch.name,
                self._state.numbered[batch.numbers[0]].event.owner,
                batch.states[BLOCKED],
                batch.states[WAITING],
                batch.states[HELD] + batch.states[RUNNING],
                batch.ended.get("finished", 0),
                batch.ended.get("failed", 0),
                batch.ended.get("cancelled", 0),
                forecaster.of(batch),
            )
            for batch in first
        ]

    def forecast(self, batch: str | None = None) -> Forecast | None:
        """A batch with no unended job has 0 seconds left."""
        if batch is not None and batch not in self._state.batches.named:
            return Forecast(0.0, 0.0, 0.0)
        found = None if batch is None else self._state.batches.named[batch]
        return Forecaster(self._state).of(found)

    def machines(self) -> list[MachineView]:
        """All but the forgotten."""
        return [self._view_of(own) for own in self._state.machines if not own.is_forgotten]

    def _view_of(self, machine: QueueMachine) -> MachineView:
        processes, used = machine.processes(), machine.room.used
        return MachineView(
            name=machine.name,
            group=machine.group,
            state=machine.state,
            slots=machine.member.slots,
            running=sum(len(process.running) for process in processes),
            held=sum(len(process.held) for process in processes),
            planned=len(machine.plan),
            work=machine.open_seconds,
            unheard=self._unheard(machine),
            stopping=[
                w.id for own in processes if not own.is_lost for w in own.written_off.values()
            ],
            has=amounts.plain(machine.member.has or {}),
            used=amounts.plain({name: used[name] for name in sorted(used) if name != APART}),
        )

    def _unheard(self, machine: QueueMachine) -> float:
        if not (machine.is_open and (process := machine.process) and process.timeout):
            return 0.0
        seconds = self.now - process.heard
        return round(seconds, 1) if 2 * seconds >= process.timeout else 0.0

    def jobs_on(self, name: str) -> list[JobInHand]:
        machine = self._state.machines[self._state.pool.fleet.index[name]]
        return [
            JobInHand(job.id, job.event.kind, job.attempt.seq, job.attempt.start)
            for process in machine.processes()
            for job in process.jobs()
            if job.attempt
        ]

    def backlog(self) -> dict[str | None, float]:
        """Seconds of waiting work for each group, and under None for machines with no group.

        It is worked out for each line from what is known now. Blocked jobs are left out. Jobs that
        no machine can run count under the first name that they give.
        """
        state = self._state
        parts: dict[str | None, list[float]] = {
            machine.group: [] for machine in state.machines if not machine.is_forgotten
        }
        lines, counted = self._lines(), 0
        for line in lines:
            counted += len(line.front) + len(line.rest or ())
            for group, seconds in self._work_in(line):
                parts.setdefault(group, []).append(seconds)
        scale = self.waiting / counted if counted else 0.0
        return {group: math.fsum(own) * scale for group, own in parts.items()}

    def _lines(self) -> list[Line]:
        """All of them, or else as many as are worth looking at, which stand for the rest."""
        lines = self._state.waiting.lines
        if len(lines) <= _LINES_SEEN:
            return list(lines.values())
        return [lines[key] for key in sorted(lines)[:: len(lines) // _LINES_SEEN]]

    def _work_in(self, line: Line) -> Iterator[tuple[str | None, float]]:
        state, count = self._state, len(line.front) + len(line.rest or ())
        step = max(len(line.front) // _FRONT_SEEN, 1)
        jobs = list(map(state.waiting.job_at, line.front[::step] or window(line.rest or (), 0, 1)))
        first, mean_cost = jobs[0], line.cost / UNITS / count
        is_known = state.learner.is_known(first, first.demand.option if first.demand else 0)
        sizes = math.fsum(map(least_cost, jobs))
        weight = count * (mean_cost / sizes if is_known and sizes > LEAST_SIZE else 1 / len(jobs))
        for job in jobs:
            machine = state.machines[job.machine] if line.front else None
            if not is_known:
                seconds = state.learner.mean_seconds or min(mean_cost, _LONGEST_GUESS)
            elif machine and job.job_class.fits(machine):
                seconds = state.learner.mean_on(
                    job, machine, job.demand.option if job.demand else 0
                )
            else:
                seconds = state.learner.usual_seconds(job)
            yield machine.group if machine else self._first_named(job), seconds * weight

    def _first_named(self, job: QueueJob) -> str | None:
        name = next(iter(job.job_class.names), None)
        index = self._state.pool.fleet.index.get(name or "")
        return name if index is None else self._state.machines[index].group

    def estimates(self, most: int) -> Estimates:
        """What has been learned of the jobs' times, in up to `most` rows."""
        failing = {(kind, p) for kind, places, _ in self._state.failures.failing() for p in places}
        return self._state.learner.estimates(most, failing)

    def stuck(self, most: int = 10) -> list[Stuck]:
        """The largest sets of jobs that no machine can run, each with the reason."""
        state, waiting = self._state, self._state.waiting
        sizes: dict[bytes, tuple[int, QueueJob]] = {}
        for job in map(waiting.job_at, islice(waiting.stranded, _LINES_SEEN)):
            if (line := job.line).rest and not state.machines.able(job):
                key = job.job_class.key
                sizes[key] = sizes.get(key, (0,))[0] + len(line.rest), job
        for index in sorted(state.closed) if not state.machines.open else ():
            for job in map(waiting.job_at, islice(state.machines[index].plan, _LINES_SEEN)):
                if job.turn == (line := job.line).front[0]:
                    key, count = job.job_class.key, len(line.front) + len(line.rest or ())
                    sizes[key] = sizes.get(key, (0,))[0] + count, job
        found: dict[tuple[str, str | None], tuple[int, JobId]] = {}
        for count, job in sorted(sizes.values(), key=lambda own: (-own[0], own[1].number))[
            : 4 * most
        ]:
            cause = look_up.why_stuck(state, job.job_class), job.event.kind
            earlier, example = found.get(cause, (0, job.id))
            found[cause] = earlier + count, example
        return [Stuck(n, why, own, kind) for (why, kind), (n, own) in found.items()][:most]

    def warnings(self) -> list[str]:
        return list(warnings(self._state))
