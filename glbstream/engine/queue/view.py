"""A queue pool as the monitor reads it. Nothing here changes anything.

`Queue.view` says how things stand. A pool that keeps a journal lists there each
`EndedAttempt`. Times are seconds on the pool's clock, which leaves out outages and idle spells.
"""

import math
from itertools import islice
from typing import Literal

from msgspec import Struct

from ...events import JobId
from ...text import quoted
from ..journal import Fact
from ..learning.estimates import Estimates
from .by_policy import open_seconds
from .job import UNITS, QueueJob
from .learner import LONGEST
from .machine import QueueMachine
from .machines import SMALL_FLEET
from .state import QueueCounts, QueueState
from .waiting import Names

_LINES_SEEN = 1000
Outcome = Literal["finished", "failed", "timed out", "lost", "handed back", "cancelled", "stopped"]


class EndedAttempt(Fact, frozen=True):
    """One that was written off and then succeeds is reported again, as "finished"."""

    id: JobId
    kind: str | None
    seq: int
    attempt: int
    machine: str
    arrived: float  # when the pool accepted the job
    start: float
    end: float
    outcome: Outcome
    error: str | None
    estimate: float  # its seconds on that machine, as they were expected
    seconds: float | None  # as they were measured, if it finished
    waited: float  # by the job, before all its attempts so far
    is_late: bool  # whether it has been reported before
    # If it finished, its seconds where it ran, and then its estimates, in proportion, where else it
    # could run now. In a large fleet those are by group, under None for the machines with no group:
    # the least on a few machines of each, as it would be at a speed of 1.
    on_machines: dict[str, float]
    on_groups: dict[str | None, float]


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


class Stuck(Struct, frozen=True):
    """Waiting jobs that no machine can run now."""

    jobs: int
    names: Names  # in their `costs`
    why: str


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
        return self._state.delayed

    @property
    def running(self) -> int:
        """The jobs that machines have, those held ahead of their turn among them."""
        return len(self._state.jobs) - self.waiting - self.delayed

    @property
    def bytes(self) -> int:
        return self._state.bytes

    @property
    def oldest_wait(self) -> float:
        oldest = next(iter(self._state.waiting.jobs.values()), None)
        return self.now - oldest.since if oldest else 0.0

    def machines(self) -> list[MachineView]:
        """All but the forgotten."""
        return [
            MachineView(
                *(machine.name, machine.group, machine.state, machine.member.slots),
                sum(len(process.running) for process in machine.processes()),
                sum(len(process.held) for process in machine.processes()),
                len(machine.plan),
                open_seconds(machine),
                self._unheard(machine),
            )
            for machine in self._state.machines
            if not machine.is_forgotten
        ]

    def _unheard(self, machine: QueueMachine) -> float:
        if not (machine.is_open and (process := machine.process) and process.timeout):
            return 0.0
        seconds = self.now - process.heard
        return round(seconds, 1) if 2 * seconds >= process.timeout else 0.0

    def jobs_on(self, name: str) -> list[JobInHand]:
        machine = self._state.machines[self._state.pool.fleet.index[name]]
        return [
            JobInHand(
                job.id, job.event.kind, job.seq, job.since if job.seq in own.running else None
            )
            for own in machine.processes()
            for job in own.jobs()
        ]

    def backlog(self) -> dict[str | None, float]:
        """Seconds of waiting work for each group, and under None for machines with no group.

        Jobs that no machine can run count at their cost, under the first name that they give.
        """
        state, seconds = self._state, dict[str | None, float]()
        for machine in state.machines:
            if machine.plan or not machine.is_forgotten:
                seconds[machine.group] = seconds.get(machine.group, 0.0) + machine.planned / UNITS
        for name, units in state.waiting.unplanned_work.items():
            index = state.pool.fleet.index.get(name or "")
            group = name if index is None else state.machines[index].group
            seconds[group] = seconds.get(group, 0.0) + units / UNITS
        return seconds

    def estimates(self, most: int) -> Estimates:
        """What has been learned of the jobs' times, in up to `most` rows."""
        return self._state.learner.estimates(most)

    def stuck(self, most: int = 10) -> list[Stuck]:
        """The largest sets of jobs that no machine can run, each with the reason."""
        machines = self._state.machines
        found = [
            (len(line), names)
            for names, line in islice(self._state.waiting.lines.items(), _LINES_SEEN)
            if not (machines.named(names) if names else machines.open)
        ]
        return [
            Stuck(*each, self.why_stuck(each[1])) for each in sorted(found, reverse=True)[:most]
        ]

    def why_stuck(self, names: Names) -> str:
        wanted, states = set(names), dict[str, int]()
        for machine in self._state.machines:
            if not machine.is_forgotten and (not names or {machine.name, machine.group} & wanted):
                states[machine.state] = states.get(machine.state, 0) + 1
        if states:
            counted = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
            return f"No machine that could run them takes jobs now: {counted}."
        if not names:
            return "The pool has no machine. Start one with: glbstream serve"
        more = f" or {len(names) - 3} more" * (len(names) > 3)
        return f"The pool has no machine or group named {', '.join(map(quoted, names[:3]))}{more}."


def report_attempt(
    state: QueueState,
    job: QueueJob,
    machine: str,
    outcome: Outcome,
    seconds: float | None,
    error: str | None,
) -> None:
    is_finished = outcome == "finished"
    on_machines, on_groups = _options(state, job, machine, seconds) if is_finished else ({}, {})
    is_late = bool(job.past) and any(past.seq == job.seq for past in job.past)
    state.pool.record(
        EndedAttempt(
            *(job.id, job.event.kind, job.seq, job.attempts, machine),
            *(job.arrived, job.since, state.clock.now, outcome, error),
            *(job.seconds, seconds, job.waited, is_late),
            on_machines,
            on_groups,
        )
    )


def _options(
    state: QueueState, job: QueueJob, name: str, measured: float | None
) -> tuple[dict[str, float], dict[str | None, float]]:
    """There are none if the job's machine has been forgotten since."""
    if (index := state.pool.fleet.index.get(name)) is None:
        return {}, {}
    own, learner = state.machines[index], state.learner
    estimate = job.seconds if job.cost_on(own) is None else learner.seconds(job, own)
    # What is learned hopes for the best, and so falls short of the real times at first.
    scale = measured / estimate if measured and estimate and state.pool.settings.learn else 1.0
    on_machines = {name: estimate * scale}
    on_groups: dict[str | None, float] = {}
    is_small = len(state.machines.open) <= SMALL_FLEET
    for other, unscaled, _ in learner.times(job, state.machines.able(job)):
        seconds = min(unscaled * scale, LONGEST)
        if not is_small and other.name not in (job.costs or ()):
            work = seconds * other.speed
            on_groups[other.group] = min(work, on_groups.get(other.group, math.inf))
        elif other is not own:
            on_machines[other.name] = seconds
    return on_machines, on_groups
