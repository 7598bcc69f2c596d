"""Each attempt that has ended, as a journal lists it for the monitor."""

import math

from ....events import JobId
from ....status import Outcome
from ...journal import Fact
from ..model.job import Attempt, QueueJob
from ..model.machines import SMALL_FLEET
from ..planning.learner import LONGEST
from ..state import QueueState


class EndedAttempt(Fact, frozen=True):
    """One that was written off and then succeeds is listed again, as "finished"."""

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
    is_late: bool  # whether it has been listed before
    # If it finished, its seconds where it ran, and then its estimates, in proportion, where else it
    # could run now. In a large fleet those are by group, under None for the machines with no group:
    # the least on a few machines of each, as it would be at a speed of 1.
    on_machines: dict[str, float]
    on_groups: dict[str | None, float]


def record_attempt(
    state: QueueState, job: QueueJob, attempt: Attempt, seconds: float | None, is_late: bool = False
) -> None:
    assert attempt.outcome
    is_finished, now = attempt.outcome == "finished", state.clock.now
    on_machines, on_groups = _options(state, job, attempt, seconds) if is_finished else ({}, {})
    state.pool.record(
        EndedAttempt(
            id=job.id,
            kind=job.event.kind,
            seq=attempt.seq,
            attempt=job.attempts,
            machine=attempt.machine,
            arrived=job.arrived,
            start=now if attempt.start is None else attempt.start,
            end=now,
            outcome=attempt.outcome,
            error=attempt.error,
            estimate=attempt.estimate,
            seconds=seconds,
            waited=job.waited,
            is_late=is_late,
            on_machines=on_machines,
            on_groups=on_groups,
        )
    )


def _options(
    state: QueueState, job: QueueJob, attempt: Attempt, measured: float | None
) -> tuple[dict[str, float], dict[str | None, float]]:
    """There are none if the job's machine has been forgotten since."""
    if (index := state.pool.fleet.index.get(attempt.machine)) is None:
        return {}, {}
    own, learner = state.machines[index], state.learner
    option, estimate = attempt.demand.option if attempt.demand else 0, attempt.estimate
    if job.job_class.fits(own):
        estimate = learner.times(job, (own,), option)[0][1]
    # What is learned hopes for the best, and so falls short of the real times at first.
    scale = measured / estimate if measured and estimate and state.pool.settings.learn else 1.0
    on_machines = {attempt.machine: estimate * scale}
    on_groups: dict[str | None, float] = {}
    is_small = len(state.machines.open) <= SMALL_FLEET
    for other, unscaled, _ in learner.times(job, state.machines.able(job), option):
        seconds = min(unscaled * scale, LONGEST)
        if not is_small and other.name not in (job.costs or ()):
            work = seconds * other.speed
            on_groups[other.group] = min(work, on_groups.get(other.group, math.inf))
        elif other is not own:
            on_machines[other.name] = seconds
    return on_machines, on_groups
