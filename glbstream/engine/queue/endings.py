"""How attempts and jobs end: success, failure, handing back, cancelling and expiry."""

import math
from typing import Any, Literal

from msgspec import Raw

from ... import codec, limits
from ...events import Done, Rejection, Result
from ...kernel.ledger import TOTAL
from ...text import quoted
from ..effects import Envelope, Output
from .handing_out import offer, start_held
from .job import DELAYED, ENDED, HELD, NEW, NOWHERE, RUNNING, UNITS, WAITING, PastAttempt, QueueJob
from .machine import QueueMachine
from .state import QueueState
from .view import Outcome, report_attempt

_REMEMBERED = 16  # of a job's past attempts, and of the machines where it failed
_LONGEST_RETRY_DELAY = 60.0
_FAILURES_TO_REST = 3
_FIRST_REST, _LONGEST_REST = 5.0, 600.0


def take_done(state: QueueState, done: Done) -> None:
    job = state.jobs.get(done.id)
    if done.seq in state.blocked_by:
        _unblock(state, done.seq)
    if job is None:
        state.pool.counts.ignored_done += 1
    elif job.state in (RUNNING, HELD) and done.seq in (None, job.seq):
        _take_report(state, job, done)
    elif done.error is not None or not _take_late_success(state, job, done):
        state.pool.counts.ignored_done += 1


def _take_report(state: QueueState, job: QueueJob, done: Done) -> None:
    machine, now = state.machines[job.machine], state.clock.now
    seconds = done.seconds
    if seconds is None:
        seconds = now - job.since if job.state == RUNNING else 0.0
    if done.error is not None:
        fail_attempt(state, job, "failed", _shortened(done.error), done.retry, seconds)
        return
    result = done.result
    if result is not None:
        result = codec.transcoded(result, codec.came_packed(done), job.packed)
        if too_large := _too_large(result, job):
            fail_attempt(state, job, "failed", too_large, True, seconds)
            return
    # A clock that stood still has measured nothing.
    is_measured = done.seconds is not None or seconds > 0
    _close(state, job, "finished", seconds if is_measured else None)
    if machine.failures or not machine.has_succeeded:
        machine.has_succeeded, machine.failures = True, 0
        machine.rests, machine.rests_until = 0, None
        state.review(machine)
    state.pool.balancer.ledger.table[machine.index, TOTAL] += job.seconds
    _end(state, job, "finished", machine.name, seconds, result)


def _take_late_success(state: QueueState, job: QueueJob, done: Done) -> bool:
    past = next((past for past in reversed(job.past) if done.seq in (None, past.seq)), None)
    result = codec.transcoded(done.result, codec.came_packed(done), job.packed)
    if past is None or _too_large(result, job):
        return False
    _withdraw(state, job, "another attempt has finished", "stopped")
    seconds = state.clock.now - past.start if done.seconds is None else done.seconds
    job.seq, job.attempts = past.seq, max(job.attempts, 1)
    job.since, job.seconds = past.start, seconds
    if (index := state.pool.fleet.index.get(past.machine)) is not None:
        state.pool.balancer.ledger.table[index, TOTAL] += seconds
    if state.pool.keeps_journal:
        report_attempt(state, job, past.machine, "finished", seconds, None)
    _end(state, job, "finished", past.machine, seconds, result)
    return True


def fail_attempt(
    state: QueueState,
    job: QueueJob,
    outcome: Literal["failed", "timed out", "lost"],
    error: str,
    retry: bool = True,
    seconds: float | None = None,
) -> None:
    machine, settings = state.machines[job.machine], state.pool.settings
    if outcome == "timed out":
        stop(state, job, "timed out")
    _write_off(state, job, outcome, error)
    if outcome != "lost" and retry:
        _blame(state, job, machine)
    job.error = error
    if machine.name not in job.failed_on:
        job.failed_on = (*job.failed_on, machine.name)[-_REMEMBERED:]
    if not retry or job.attempts >= settings.max_attempts:
        _end(state, job, "failed", machine.name, seconds, error=error)
        return
    state.counts.retries += 1
    delay = settings.retry_delay * (1 << min(job.attempts - 1, 64))
    delay = min(delay, max(_LONGEST_RETRY_DELAY, settings.retry_delay))
    enqueue(state, job, 0.0 if outcome == "lost" else delay)


def hand_back(state: QueueState, job: QueueJob) -> None:
    """An attempt never began, and so does not count."""
    _write_off(state, job, "handed back", None)
    job.attempts -= 1
    enqueue(state, job, 0.0)


def enqueue(state: QueueState, job: QueueJob, delay: float, may_start: bool = False) -> None:
    """Let a job that is new, or back from an attempt, wait for a machine after a delay."""
    if job.event.expires is not None:
        state.deadlines.set(job.number, job.expiry)
    if not delay:
        offer(state, job, may_start)
        return
    job.become(DELAYED)
    job.machine, job.due = NOWHERE, state.clock.now + delay
    state.delayed += 1
    state.wakings.set(job.number, job.due)
    state.unsaved.add(job.number)


def wake(state: QueueState, job: QueueJob) -> None:
    job.waited += max(state.clock.now - job.due, 0.0)
    _withdraw(state, job, "", "stopped")
    job.become(NEW)
    offer(state, job)


def cancel(state: QueueState, job: QueueJob) -> None:
    machine = state.machines[job.machine].name if job.state in (RUNNING, HELD) else None
    seconds = state.clock.now - job.since if job.state == RUNNING else None
    _withdraw(state, job, "cancelled", "cancelled")
    _end(state, job, "cancelled", machine, seconds)


def pass_deadline(state: QueueState, job: QueueJob) -> None:
    if job.state == RUNNING:
        error = f"It timed out after {job.due - job.since:g} s."
        state.pool.counts.timed_out += 1
        state.pool.note_once(
            "jobs timed out", example=job.id, machine=state.machines[job.machine].name
        )
        fail_attempt(state, job, "timed out", error, seconds=state.clock.now - job.since)
        return
    error = f"It expired, as it was still waiting after {job.event.expires:g} s."
    if job.error:
        error = _shortened(f"{error} Its last attempt failed: {job.error}")
    _withdraw(state, job, "", "stopped")
    _end(state, job, "failed", error=error)


def _withdraw(state: QueueState, job: QueueJob, reason: str, outcome: Outcome) -> None:
    """Take a job from wherever it is. `reason` and `outcome` are for one that a machine has."""
    if job.state == DELAYED:
        state.delayed -= 1
        state.wakings.set(job.number)
        job.due = math.inf
    elif job.state == WAITING:
        state.waiting.remove(job)
        job.waited += state.clock.now - job.since
    else:
        job.attempts -= job.state == HELD
        stop(state, job, reason)
        _close(state, job, outcome)


def stop(state: QueueState, job: QueueJob, reason: str) -> None:
    """Tell a job's machine to stop it. One that says what it holds keeps the slot until it has."""
    machine = state.machines[job.machine]
    state.tell(machine.name, job.instance, "stop", seq=job.seq, reason=reason)
    process = machine.process
    if process and process.instance == job.instance and process.newest_held is not None:
        state.block(machine, sorted([*process.written_off, job.seq]))


def _unblock(state: QueueState, seq: int) -> None:
    for index in sorted(state.blocked_by[seq]):
        machine = state.machines[index]
        assert machine.process
        state.block(machine, [other for other in machine.process.written_off if other != seq])
        start_held(state, machine, machine.process)


def _write_off(state: QueueState, job: QueueJob, outcome: Outcome, error: str | None) -> None:
    past = PastAttempt(job.seq, state.machines[job.machine].name, job.since)
    _close(state, job, outcome, error=error)
    job.become(NEW)
    if len(job.past) == _REMEMBERED:
        state.past_seqs.remove(job.past[0].seq)
    job.past = (*job.past, past)[-_REMEMBERED:]
    state.past_seqs.add(past.seq)


def _close(
    state: QueueState,
    job: QueueJob,
    outcome: Outcome,
    seconds: float | None = None,
    error: str | None = None,
) -> None:
    """Take the attempt in hand off its machine. `seconds` is the measured time of a success."""
    machine = state.machines[job.machine]
    process = machine.process_of(job.instance)
    assert process
    process.work -= int(job.seconds * UNITS)
    if job.state == RUNNING:
        del process.running[job.seq]
    else:
        del process.held[job.seq]
        process.lead -= int(job.measured * UNITS)
        job.waited += state.clock.now - job.since
        job.since = state.clock.now
    if job.due < math.inf:
        job.due = math.inf
        state.deadlines.set(job.number)
    if process.missing and process.missing.pop(job.seq, None) is not None:
        state.machines.unsaved.add(machine.index)
    may_run = job.costs is None or job.cost_on(machine) is not None
    state.learner.ended(job, machine, seconds if may_run else None)
    if state.pool.keeps_journal:
        report_attempt(state, job, machine.name, outcome, seconds, error)
    if process.held and outcome not in ("lost", "handed back"):
        start_held(state, machine, process)
    state.machines.count_room(machine)
    state.hungry[machine.index] = machine


def _blame(state: QueueState, job: QueueJob, machine: QueueMachine) -> None:
    """Count a failure against a machine, unless the job has failed elsewhere or has no choice."""
    machine.has_succeeded = False
    state.review(machine)
    is_suspect = any(name != machine.name for name in job.failed_on)
    if is_suspect or not machine.is_open:
        return
    machine.failures += 1
    if machine.failures < _FAILURES_TO_REST:
        return
    if any(other.has_succeeded for other in state.machines.candidates(job)):
        rest = min(_FIRST_REST * (1 << min(machine.rests, 16)), _LONGEST_REST)
        machine.rests, machine.rests_until = machine.rests + 1, state.clock.now + rest
        state.pool.note(
            "machine rests", machine=machine.name, seconds=rest, failures=machine.failures
        )
    else:
        machine.rests = 0
    state.review(machine)


def _end(
    state: QueueState,
    job: QueueJob,
    status: Literal["finished", "failed", "cancelled"],
    machine: str | None = None,
    seconds: float | None = None,
    result: Any = None,
    error: str | None = None,
) -> None:
    """Give a job its one result, and forget it."""
    pool, counts = state.pool, state.counts
    job.become(ENDED)
    del state.jobs[job.id], state.numbered[job.number]
    state.bytes -= job.size
    state.unsaved.add(job.number)
    if job.size > limits.INLINE_JOB_BYTES:
        state.large_ended.append(job.number)
    if job.event.expires is not None:
        state.deadlines.set(job.number)
    for past in job.past:
        state.past_seqs.remove(past.seq)
        for index in sorted(state.blocked_by.get(past.seq, ())):
            holder = state.machines[index]
            instance = holder.process.instance if holder.process else None
            state.tell(holder.name, instance, "stop", seq=past.seq, reason="the job has ended")
    body = Result(
        *(job.id, pool.name, job.offset, status, job.attempts, round(job.waited, 6)),
        *(machine, seconds, result, error, state.offset),
    )
    outputs = pool.effects.outputs
    outputs.append(Output(body, state.to_results, state.place, job.packed, job.envelope))
    if status == "finished":
        counts.finished += 1
        pool.recent.keep(job.seq, job.id)
    elif status == "cancelled":
        counts.cancelled += 1
    else:
        counts.failed += 1
        tries = f"{job.attempts} attempt{'s' * (job.attempts != 1)}"
        letter = Rejection(
            "failed", f"Job {quoted(job.id)} failed after {tries}: {error}", pool.name
        )
        outputs.append(
            Output(letter, (pool.topics.dead_letters,), state.place, False, job.envelope)
        )


def _too_large(result: Any, job: QueueJob) -> str | None:
    if not isinstance(result, Raw):
        return None
    room = limits.QUEUED_RECORD_BYTES - (header_bytes(job.envelope) if job.envelope else 0)
    if len(result) <= room:
        return None
    return (
        f"Its result has {len(result):,} bytes, and there is room for {room:,}. "
        "Store a large result elsewhere and report a reference to it."
    )


def header_bytes(envelope: Envelope) -> int:
    size = len(envelope.key or b"")
    for name, value in envelope.headers:
        size += len(name.encode(errors="replace")) + len(value or b"") + 8
    return size


def _shortened(error: str) -> str:
    """Both ends of a long error are kept, since either may hold the cause."""
    half = limits.ERROR_CHARS // 2
    return error if len(error) <= limits.ERROR_CHARS else f"{error[: half - 1]}…{error[-half:]}"
