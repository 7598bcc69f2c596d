"""An open pool, read as if it were a queue.

Such a pool hears only that a job has come and that it has ended. When the job started is inferred:
each machine is taken to run its jobs in order, as many at a time as it has slots. A job on several
machines takes its turn on the first.
"""

import math
from collections import OrderedDict

from ... import limits
from ...codec.stored import Changes, Stored, pack
from ...engine.journal import Configured, OpenedAndEnded
from ...engine.pool import PoolCore
from ...engine.queue.state import Paused, QueueCounts
from ...engine.queue.views.view import JobInHand, MachineView, Stuck
from ...events import JobId
from ...kernel.fleet import Fleet
from .attempts import Stint

_PAGE = 64  # machines in one stored record


class _Lane:
    """One machine's open jobs, in order."""

    __slots__ = ("index", "name", "running", "slots", "waiting")

    def __init__(self, index: int, name: str, slots: int) -> None:
        self.index, self.name, self.slots = index, name, slots
        self.running: dict[JobId, Stint] = {}
        self.waiting: OrderedDict[JobId, Stint] = OrderedDict()

    def open(self, job_id: JobId, now: float, load: float) -> Stint:
        job = Stint(job_id, self.name, self.index, now, now, load)
        (self.running if len(self.running) < self.slots else self.waiting)[job_id] = job
        return job

    def close(self, job: Stint, now: float) -> None:
        job.end, job.waited = now, job.start - job.arrived
        if self.running.pop(job.id, None) is None:
            del self.waiting[job.id]  # It ran out of turn, so for all we know it never waited.
        elif self.waiting:
            self.fill(now)

    def fill(self, now: float) -> None:
        while self.waiting and len(self.running) < self.slots:
            job_id, job = self.waiting.popitem(False)
            job.start, self.running[job_id] = now, job


class OpenPool:
    """It follows the pool's journal."""

    delayed = 0

    def __init__(self, pool: PoolCore, fleet: Fleet, standing: Configured) -> None:
        self._pool, self._fleet = pool, fleet
        self.finished = 0
        self._lanes: dict[str, _Lane] = {}
        self._jobs = {
            job_id: self._lane(loads[0]).open(job_id, opened, loads[1])
            for job_id, opened, loads in standing.open_jobs
        }

    def follow(self, fact: OpenedAndEnded) -> list[Stint]:
        """Open and close the jobs, in the order of their events. Returns those that ended."""
        batch, jobs, lanes, names = fact.batch, self._jobs, self._lanes, self._fleet.names
        ids, times, machines, loads = batch.ids, batch.times, fact.machines, fact.loads
        opened, ended = 0, list[Stint]()
        ends = zip(batch.ended[::2], batch.ended[1::2], fact.ends, strict=True)
        for after, which, now in [*ends, (len(ids), None, 0.0)]:
            while opened < after:
                lane = lanes.get(names[machines[opened]]) or self._lane(machines[opened])
                jobs[ids[opened]] = lane.open(ids[opened], times[opened], loads[opened])
                opened += 1
            if which is not None:
                ended.append(job := jobs.pop(ids[which] if which >= 0 else batch.older[~which]))
                lanes[job.machine].close(job, now)
        for job in ended[: fact.timed_out]:
            job.outcome = "timed out"
        self.finished += len(ended) - fact.timed_out
        return ended

    def _lane(self, index: int) -> _Lane:
        if (name := self._fleet.names[index]) not in self._lanes:
            self._lanes[name] = _Lane(index, name, self._slots(index))
        return self._lanes[name]

    def _slots(self, index: int) -> int:
        """A machine that declares resources and no slots runs all that it has room for."""
        member = self._fleet.members[index]
        return limits.OPEN_JOBS if member.has and member.slots <= 1 else max(member.slots, 1)

    def follow_fleet(self, index: int, now: float) -> None:
        fleet = self._fleet
        if lane := self._lanes.get(fleet.names[index]):
            lane.index, lane.slots = index, self._slots(index)
            lane.fill(now)
        if len(self._lanes) > 2 * len(fleet):
            self._lanes = {name: own for name, own in self._lanes.items() if own.running}

    # What follows is as in `QueueView`.

    @property
    def now(self) -> float:
        return self._pool.now

    @property
    def totals(self) -> QueueCounts:
        return QueueCounts(finished=self.finished, failed=self._pool.counts.timed_out)

    @property
    def running(self) -> int:
        return sum(len(lane.running) for lane in self._lanes.values())

    @property
    def waiting(self) -> int:
        return len(self._jobs) - self.running

    @property
    def oldest_wait(self) -> float:
        firsts = (
            next(iter(lane.waiting.values())) for lane in self._lanes.values() if lane.waiting
        )
        return self.now - min((job.arrived for job in firsts), default=self.now)

    def machines(self) -> list[MachineView]:
        found, none = [], _Lane(0, "", 0)
        loads = self._pool.balancer.ledger.open_loads.tolist()
        for index, member in enumerate(self._fleet.members):
            lane = self._lanes.get(member.name, none)
            state = "ready" if member.state == "active" else member.state
            slots = max(member.slots, len(lane.running) if member.has else 1, 1)
            use = slots, len(lane.running), 0, len(lane.waiting), loads[index]
            found.append(MachineView(member.name, member.group, state, *use))
        return found

    def jobs_on(self, name: str) -> list[JobInHand]:
        running = self._lanes[name].running if name in self._lanes else {}
        return [JobInHand(job_id, None, -1, job.start) for job_id, job in running.items()]

    def backlog(self) -> dict[str | None, float]:
        seconds, loads = dict[str | None, float](), self._pool.balancer.ledger.open_loads
        for index, member in enumerate(self._fleet.members):
            if (lane := self._lanes.get(member.name)) and lane.waiting:
                own = float(loads[index]) - math.fsum(job.load for job in lane.running.values())
                seconds[member.group] = seconds.get(member.group, 0.0) + max(own, 0.0)
        return seconds

    @property
    def blocked(self) -> dict[str, int]:
        return {}

    @property
    def pauses(self) -> list[Paused]:
        return []

    def warnings(self) -> list[str]:
        return []

    def stuck(self) -> list[Stuck]:
        return []

    def save_starts(self, changes: Changes) -> int:
        """The pool stores the rest. A machine's running jobs are the first of its open ones."""
        names, lanes = self._fleet.names, self._lanes
        for page, first in enumerate(range(0, len(names), _PAGE)):
            own = (lanes[name] for name in names[first : first + _PAGE] if name in lanes)
            starts = {n.name: [job.start for job in n.running.values()] for n in own if n.running}
            changes["score.starts", page] = pack(starts)
        return self.finished

    def restore_starts(self, finished: int, stored: Stored) -> None:
        self.finished = finished
        for _, page in stored.pages("score.starts"):
            for name, starts in page.items():
                lane = self._lanes[name]
                slots, lane.slots = lane.slots, len(starts)  # It may have had more.
                lane.fill(0.0)
                lane.slots = slots
                for job, start in zip(lane.running.values(), starts, strict=True):
                    job.start = start
