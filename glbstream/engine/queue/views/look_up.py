"""One job's state for people, and why it does not run. Nothing here changes anything."""

from collections import Counter
from collections.abc import Callable
from itertools import islice

from .... import amounts
from ....events import JobId
from ....status import AttemptStatus, JobStatus, State
from ....text import quoted
from ..model.classes import JobClass
from ..model.job import BLOCKED, RUNNING, WAITING, Attempt, QueueJob
from ..model.room import APART
from ..state import QueueState

_PARENTS_SEEN = 1000
_WhyStuck = Callable[[QueueState, JobClass], str]


def look_up(state: QueueState, job_id: JobId) -> JobStatus:
    if job := state.jobs.get(job_id):
        return status_of(state, job)
    ended = state.ended.get(job_id)
    return ended.status if ended else JobStatus(job_id, state.pool.name, "unknown")


def status_of(state: QueueState, job: QueueJob, stuck: _WhyStuck | None = None) -> JobStatus:
    """A job that a machine holds ahead of its turn is still waiting."""
    if job.ending:
        return job.ending
    attempts = (*job.past, job.attempt) if job.attempt else job.past
    shown: State = {BLOCKED: "blocked", RUNNING: "running"}.get(job.state, "waiting")  # type: ignore[assignment]
    machine = attempts[-1].machine if attempts else None
    why = _why(state, job, stuck or why_stuck)
    return _status(state, job, shown, attempts, machine, None, why, None)


def status_of_ended(
    state: QueueState, job: QueueJob, ending: State, machine: str | None, error: str | None
) -> JobStatus:
    machine = machine or (job.past[-1].machine if job.past else None)
    return _status(state, job, ending, job.past, machine, error, None, state.date)


def _status(
    state: QueueState,
    job: QueueJob,
    shown: State,
    attempts: tuple[Attempt, ...],
    machine: str | None,
    error: str | None,
    why: str | None,
    ended: float | None,
) -> JobStatus:
    event = job.event
    return JobStatus(
        id=job.id,
        pool=state.pool.name,
        state=shown,
        kind=event.kind,
        owner=event.owner,
        batch=event.batch,
        why=why,
        machine=machine,
        attempts=[
            AttemptStatus(a.seq, a.machine, a.start_date, a.end_date, a.outcome, a.error)
            for a in attempts
        ],
        error=error,
        offset=job.offset,
        submitted=job.date,
        ended=ended,
    )


def _why(state: QueueState, job: QueueJob, stuck: _WhyStuck) -> str | None:
    if job.state == RUNNING:
        return None
    if job.state != BLOCKED or not job.block:
        line = job.line if job.state == WAITING else None
        head = state.waiting.job_at(line.front[0]) if line and line.front else None
        has_place = head is not None and state.machines[head.machine].is_open
        if line and not has_place and not state.machines.able(job):
            return stuck(state, job.job_class)
        return "It waits for room on a machine."
    if job.block.reason == "after":
        unended = (node for node in islice(job.parents, _PARENTS_SEEN) if not node.ending)
        if (first := next(unended, None)) is None:
            return "It waits for other jobs."
        more = f" and {job.pending - 1:,} more" if job.pending > 1 else ""
        known = "" if first.id in state.jobs else ", which the pool does not know yet,"
        return f"It waits for job {quoted(first.id)}{known}{more}".removesuffix(",") + "."
    if job.block.reason == "limit":
        return f"It waits for the limit {quoted(job.block.limit)}."
    if job.block.reason == "pause":
        return "It is paused."
    return "It waits to be tried again." if job.past else "It waits for its delay."


def why_stuck(state: QueueState, job_class: JobClass) -> str:
    """Why no machine can run a class of jobs now."""
    machines = [machine for machine in state.machines if not machine.is_forgotten]
    misfits = list(map(job_class.misfit, machines))
    if states := Counter(
        m.state for m, misfit in zip(machines, misfits, strict=True) if not misfit
    ):
        counted = ", ".join(f"{count} {name}" for name, count in sorted(states.items()))
        return f"No machine that could run it takes jobs now: {counted}."
    if "inputs" in misfits:
        return "It has inputs, and its machines are too old to pass them on. Upgrade them."
    if "resources" in misfits:
        ways = (_written(way, job_class.least_memory or amounts.AUTO) for way in job_class.ways)
        return f"No machine has what it needs: {' or '.join(ways)}."
    if "kind" in misfits:
        return f"No machine runs the kind {quoted(job_class.kind)}."
    if not (names := job_class.names):
        return "The pool has no machine. Start one with: glbstream serve"
    more = f" or {len(names) - 3} more" if len(names) > 3 else ""
    return f"The pool has no machine or group named {', '.join(map(quoted, names[:3]))}{more}."


def _written(way: amounts.Way, auto: int) -> str:
    shown = ((name, auto if n == amounts.AUTO else n) for name, n in way if name != APART)
    return ", ".join(f"{name}={amounts.written(name, n)}" for name, n in shown)
