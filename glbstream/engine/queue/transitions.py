"""The one place where a job's state changes.

Each state has a step that counts a job into its indexes and timers, or out of them. A step reads
only what is stored of the job, so restoring a pool is a matter of taking the same steps again.
"""

import math
from collections.abc import Callable

from ... import limits
from ..journal import Fact
from .model.bounded import add_to
from .model.clock import DELAY, EXPIRY, TIMEOUT
from .model.job import BLOCKED, ENDED, HELD, JOB_STATES, NEW, RUNNING, UNITS, WAITING, QueueJob
from .state import SPAN, QueueState

_READY = (WAITING, HELD)  # the states in which a job could have run, and did not


class Moved(Fact, frozen=True):
    """A job entered a state. By the time that this is read, the job may have moved on."""

    job: QueueJob
    state: str


def move(state: QueueState, job: QueueJob, to: str) -> None:
    """Set the fields that the new state needs first. Pass through NEW if the old one has them."""
    left = job.state
    assert to in JOB_STATES[left], (left, to)
    if left != NEW:
        _step(state, job, -1)
    if to not in _READY:
        if left in _READY:
            job.waited += state.clock.now - job.since
    elif left not in _READY:
        job.since = state.clock.now
    job.state = to
    if job.batch:
        job.batch.states[left] -= 1
        job.batch.states[to] += 1
    state.job_pages.changed.add(job.number)
    if to == NEW:
        return
    _step(state, job, 1)
    if state.pool.lists_moves:
        state.pool.record(Moved(job, to))


def add(state: QueueState, job: QueueJob) -> None:
    """Begin to look after a job that is new, or that is being restored."""
    state.jobs[job.id] = state.numbered[job.number] = job
    state.bytes += job.size
    state.shares.add(job)
    if job.event.batch is not None:
        state.batches.add(job, job.event.batch)
    if (span := job.number // SPAN) in state.in_span:
        state.in_span[span] += 1
    else:
        state.in_span[span] = 1
        state.spans.add(span)
    if job.past:
        state.past_seqs.update(attempt.seq for attempt in job.past)
    if job.expiry and job.expiry.due == math.inf:
        state.timers.set((EXPIRY, job.number), job.expiry)


def restore(state: QueueState, job: QueueJob) -> None:
    job.turn = turn_of(job)
    _step(state, job, 1)


def _step(state: QueueState, job: QueueJob, sign: int) -> None:
    _STEPS[job.state](state, job, sign)
    if job.state != ENDED:
        add_to(state.by_kind, (job.event.kind or "", job.state), sign)


def _blocked(state: QueueState, job: QueueJob, sign: int) -> None:
    block = job.block
    assert block
    state.blocked[block.reason] += sign
    if block.reason == "delay":
        state.timers.wakings.set((DELAY, job.number), job.not_before if sign > 0 else math.inf)
    elif block.reason == "limit":
        limit = state.limiter[block.limit]
        (limit.blocked.add if sign > 0 else limit.blocked.remove)(turn_of(job))
        state.limiter.review(limit)
    if job.expiry:
        _may_expire(state, job, sign)


def _waiting(state: QueueState, job: QueueJob, sign: int) -> None:
    if sign > 0:
        state.waiting.add(job)
    else:
        state.waiting.remove(job)
    if job.event.uses:
        state.limiter.count(job.event.uses, waiting=sign)
    if job.expiry:
        _may_expire(state, job, sign)


def _in_hand(state: QueueState, job: QueueJob, sign: int) -> None:
    attempt = job.attempt
    assert attempt
    job.machine = state.pool.fleet.index[attempt.machine]
    machine = state.machines[job.machine]
    process = machine.process_of(attempt.instance)
    assert process
    is_running = job.state == RUNNING
    jobs = process.running if is_running else process.held
    if sign > 0:
        jobs[attempt.seq] = job
    else:
        del jobs[attempt.seq]
    process.work += sign * int(attempt.estimate * UNITS)
    if is_running:
        process.starts += sign * int((attempt.start or 0.0) * UNITS)
    else:
        process.lead += sign * int(attempt.cautious_seconds * UNITS)
    if attempt.timeout:
        state.timers.set((TIMEOUT, job.number), attempt.timeout if sign > 0 else None)
    if attempt.demand:
        machine.room.count(attempt.demand, attempt.cards, sign)
    if job.event.uses:
        state.limiter.count(job.event.uses, running=sign)
    state.shares.owners[job.owner].running += sign
    state.machines.count_room(machine)


def _ended(state: QueueState, job: QueueJob, sign: int) -> None:
    del state.jobs[job.id], state.numbered[job.number]
    state.bytes -= job.size
    state.shares.remove(job)
    if job.batch:
        state.batches.remove(job, job.batch)
    state.in_span[span := job.number // SPAN] -= 1
    if not state.in_span[span]:
        del state.in_span[span]
        state.spans.remove(span)
    for attempt in job.past:
        state.past_seqs.discard(attempt.seq)
    if job.expiry:
        state.timers.set((EXPIRY, job.number), None)
    if job.parents:
        state.graph.unlink(job)
    if job.size > limits.INLINE_JOB_BYTES:
        state.event_pages.changed.add(job.number)


def _may_expire(state: QueueState, job: QueueJob, sign: int) -> None:
    """Until a tick covers it, the countdown waits for that whatever the job's state."""
    if job.expiry and job.expiry.due < math.inf:
        state.timers.set((EXPIRY, job.number), job.expiry if sign > 0 else None)


def turn_of(job: QueueJob) -> tuple[str, int, float, int]:
    return job.owner, -job.event.priority, job.rank, job.number


_STEPS: dict[str, Callable[[QueueState, QueueJob, int], None]] = {
    BLOCKED: _blocked,
    WAITING: _waiting,
    HELD: _in_hand,
    RUNNING: _in_hand,
    ENDED: _ended,
}
