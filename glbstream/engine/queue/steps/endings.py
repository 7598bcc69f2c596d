"""How attempts and jobs end: success, failure, handing back, cancelling and expiry."""

from typing import Any, Literal

from msgspec import Raw

from .... import codec, limits
from ....amounts import AUTO, MEMORY
from ....events import Done, Rejection, Result
from ....kernel.ledger import TOTAL
from ....status import Outcome
from ....text import quoted
from ...effects import Envelope, Output
from ..model.ended import EndedJob
from ..model.job import ENDED, HELD, NEW, RUNNING, Attempt, QueueJob
from ..model.machine import Process, QueueMachine, WrittenOff
from ..planning.failures import IN_A_ROW, pause_after
from ..planning.memory import after_running_out
from ..state import QueueState
from ..transitions import move
from ..views.attempts import record_attempt
from ..views.look_up import status_of_ended
from . import gate, reviewing
from .handing_out import start_held

_REMEMBERED = 16  # of a job's past attempts
_PAST_ERROR_CHARS, _NOTE_CHARS = 1000, 500
_LONGEST_RETRY_DELAY = 60.0
_FREE_INTERRUPTIONS = 100  # of one job, in case a machine says so of every failure


def take_done(state: QueueState, done: Done) -> None:
    if done.seq in state.written_off_on:
        _free(state, done.seq)
    job = state.jobs.get(done.id)
    if job and job.attempt and done.seq in (None, job.attempt.seq):
        _take_report(state, job, job.attempt, done)
    elif not job or done.error is not None or not _take_late_success(state, job, done):
        state.pool.counts.ignored_done += 1


def _take_report(state: QueueState, job: QueueJob, attempt: Attempt, done: Done) -> None:
    machine, seconds = state.machines[job.machine], done.seconds
    if seconds is None:
        seconds = _ran_for(state, attempt)
    if done.error is not None:
        _take_failure(state, job, attempt, done, seconds)
        return
    result = done.result
    if result is not None:
        result = codec.transcoded(result, codec.came_packed(done), job.packed)
        if too_large := _too_large(result, job):
            fail_attempt(state, job, "failed", too_large, seconds=seconds)
            return
    start = state.clock.now if attempt.start is None else attempt.start
    start_tick = start if attempt.start_tick is None else attempt.start_tick
    believed = machine.audit.believed(done.seconds, start, start_tick, state.clock)
    state.machines.pages.changed.add(machine.index)
    if done.memory is not None and attempt.demand:
        state.memory.finished(job, attempt.demand.option, done.memory)
    _close(state, job, "finished", believed)
    state.failures.succeeded(job, machine)
    if machine.failures or machine.rests:
        clear_record(machine)
        state.review(machine)
    state.pool.balancer.ledger.table[machine.index, TOTAL] += attempt.estimate
    state.pool.recent.keep(attempt.seq, job.id)
    end(state, job, "finished", machine.name, seconds, result, done=done)


def _take_failure(
    state: QueueState, job: QueueJob, attempt: Attempt, done: Done, seconds: float
) -> None:
    error = shortened(done.error or "")
    if attempt.is_recalled or (done.interrupted and job.returns < _FREE_INTERRUPTIONS):
        job.returns += done.interrupted
        hand_back(state, job, error)
    elif done.exceeded == MEMORY and (more := _more_memory(state, job, attempt, done.memory)):
        job.least_memory = more
        hand_back(state, job, error)
    else:
        fail_attempt(state, job, "failed", error, done.retry, seconds, done)


def _is_auto(job: QueueJob, attempt: Attempt) -> bool:
    demand = attempt.demand
    return demand is not None and (MEMORY, AUTO) in job.job_class.ways[demand.option]


def _more_memory(state: QueueState, job: QueueJob, attempt: Attempt, peak: float | None) -> int:
    """The next grant of a job that has run out, or 0 if it has had the most that it could."""
    if not _is_auto(job, attempt) or not attempt.demand:
        return 0
    granted = dict(attempt.demand.granted)[MEMORY]
    able = (own for own in state.machines if own.is_alive and job.job_class.fits(own))
    largest = max((own.shape.has.get(MEMORY, 0) for own in able), default=0)
    return after_running_out(granted, peak, largest) if largest > granted else 0


def _take_late_success(state: QueueState, job: QueueJob, done: Done) -> bool:
    past = next((past for past in reversed(job.past) if done.seq in (None, past.seq)), None)
    result = codec.transcoded(done.result, codec.came_packed(done), job.packed)
    if past is None or _too_large(result, job):
        return False
    withdraw(state, job, "another attempt has finished")
    seconds = _ran_for(state, past) if done.seconds is None else done.seconds
    past.outcome, past.error, past.end_date = "finished", None, state.date
    job.attempts = max(job.attempts, 1)
    if (index := state.pool.fleet.index.get(past.machine)) is not None:
        state.pool.balancer.ledger.table[index, TOTAL] += seconds
    if state.pool.keeps_journal:
        record_attempt(state, job, past, seconds, is_late=True)
    state.pool.recent.keep(past.seq, job.id)
    end(state, job, "finished", past.machine, seconds, result, done=done)
    return True


def fail_attempt(
    state: QueueState,
    job: QueueJob,
    outcome: Literal["failed", "timed out", "lost"],
    error: str,
    retry: bool = True,
    seconds: float | None = None,
    done: Done | None = None,
) -> None:
    machine, settings = state.machines[job.machine], state.pool.settings
    _close(state, job, outcome, error=error)
    if outcome != "lost" and retry and not (done and done.exceeded):
        _blame(state, job, machine)
    job.error = error or "It failed."
    if not retry or job.attempts - job.excused >= most_attempts(state, job):
        end(state, job, "failed", machine.name, seconds, error=error, done=done)
        return
    state.counts.retries += 1
    if outcome != "lost":
        delay = settings.retry_delay * (1 << min(job.attempts - 1, 64))
        job.not_before = state.clock.now + min(
            delay, max(_LONGEST_RETRY_DELAY, settings.retry_delay)
        )
    _come_back(state, job)


def most_attempts(state: QueueState, job: QueueJob) -> int:
    return job.event.max_attempts or state.pool.settings.max_attempts


def hand_back(state: QueueState, job: QueueJob, error: str | None = None) -> None:
    """An attempt never began, or ended through no fault of the job's, and so does not count."""
    _close(state, job, "handed back", error=error)
    job.attempts -= 1
    _come_back(state, job)


def _come_back(state: QueueState, job: QueueJob) -> None:
    job.job_class = state.classes.of(job)
    gate.admit(state, job)


def recall(state: QueueState, job: QueueJob) -> None:
    """Take back a job that cannot have started.

    It might start just before the order arrives. So a machine that says what it holds is only
    asked to drop it, and the job comes back when a heartbeat shows that it has.
    """
    attempt, process = job.attempt, state.machines[job.machine].process
    assert attempt and process
    if attempt.is_recalled:
        return
    reason = "it can start sooner elsewhere"
    order = {
        "seq": attempt.seq,
        "reason": reason,
        "unless_started": process.newest_held is not None,
    }
    state.tell(attempt.machine, attempt.instance, "stop", **order)
    attempt.is_recalled = True
    state.job_pages.changed.add(job.number)
    if process.newest_held is None:
        hand_back(state, job)


def cancel(state: QueueState, job: QueueJob) -> None:
    attempt = job.attempt
    seconds = _ran_for(state, attempt) if attempt and job.state == RUNNING else None
    withdraw(state, job, "cancelled", "cancelled")
    end(state, job, "cancelled", attempt.machine if attempt else None, seconds)


def time_out(state: QueueState, job: QueueJob) -> None:
    attempt = job.attempt
    assert attempt and attempt.timeout
    state.pool.counts.timed_out += 1
    state.pool.note_once("jobs timed out", example=job.id, machine=attempt.machine)
    stop(state, job, "timed out")
    error = f"It timed out after {attempt.timeout.seconds:g} s."
    fail_attempt(state, job, "timed out", error, seconds=_ran_for(state, attempt))


def expire(state: QueueState, job: QueueJob) -> None:
    error = f"It expired, as it was still waiting after {job.event.expires:g} s."
    if job.error:
        error = shortened(f"{error} Its last attempt failed: {job.error}")
    withdraw(state, job)
    end(state, job, "failed", error=error)


def withdraw(
    state: QueueState, job: QueueJob, reason: str = "", outcome: Outcome = "stopped"
) -> None:
    """Take a job from wherever it is. `reason` and `outcome` are for one that a machine has."""
    if job.attempt:
        if job.state == HELD:
            job.attempts -= 1
        stop(state, job, reason)
        _close(state, job, outcome)
    elif job.state != NEW:
        move(state, job, NEW)


def stop(state: QueueState, job: QueueJob, reason: str) -> None:
    """Tell a job's machine to stop it."""
    assert job.attempt
    state.tell(
        job.attempt.machine, job.attempt.instance, "stop", seq=job.attempt.seq, reason=reason
    )
    keep_room(state, job, was_stopped=True)


def keep_room(state: QueueState, job: QueueJob, was_stopped: bool = False) -> None:
    """A machine that says what it holds keeps a job's room, until it says that it has gone.

    A held job may have started, too, since the report of the one before it may be on its way.
    """
    attempt, machine = job.attempt, state.machines[job.machine]
    assert attempt
    process = machine.process_of(attempt.instance)
    if process and process.newest_held is not None:
        uses = tuple(job.event.uses or ())
        entry = WrittenOff(job.id, attempt.demand, attempt.cards, uses, attempt.offset, was_stopped)
        state.write_off(machine, process, attempt.seq, entry)


def _free(state: QueueState, seq: int) -> None:
    for machine in map(state.machines.__getitem__, sorted(state.written_off_on[seq])):
        for process in machine.processes():
            if seq in process.written_off:
                state.write_off(machine, process, seq, None)
                start_held(state, machine, process)


def _ran_for(state: QueueState, attempt: Attempt) -> float:
    return 0.0 if attempt.start is None else state.clock.now - attempt.start


def _close(
    state: QueueState,
    job: QueueJob,
    outcome: Outcome,
    seconds: float | None = None,
    error: str | None = None,
) -> None:
    """End the attempt in hand, and leave its job NEW. `seconds` is a success's time, to learn."""
    attempt, machine = job.attempt, state.machines[job.machine]
    assert attempt
    process = machine.process_of(attempt.instance)
    assert process
    move(state, job, NEW)
    attempt.outcome, attempt.end_date, attempt.timeout = outcome, state.date, None
    attempt.error = error and shortened(error, _PAST_ERROR_CHARS)
    if len(job.past) == _REMEMBERED:
        state.past_seqs.remove(job.past[0].seq)
    job.attempt, job.past = None, (*job.past, attempt)[-_REMEMBERED:]
    state.past_seqs.add(attempt.seq)
    if process.missing:
        process.missing.pop(attempt.seq, None)
        if outcome in ("finished", "failed"):
            process.newest_held = max(process.newest_held or 0, attempt.seq)
        state.machines.pages.changed.add(machine.index)
    if attempt.charge_rate:
        state.shares.settle(job, attempt, _ran_for(state, attempt) if seconds is None else seconds)
    state.learner.ended(job, machine, attempt, seconds if job.job_class.fits(machine) else None)
    if state.pool.keeps_journal:
        record_attempt(state, job, attempt, seconds)
    if process.held and outcome != "lost" and not (outcome == "handed back" and error is None):
        start_held(state, machine, process)
    state.chores.to_fill[machine.index] = None


def _blame(state: QueueState, job: QueueJob, machine: QueueMachine) -> None:
    """A machine rests for failing what others can run, unless only one kind of several fails."""
    failures, kind = state.failures, job.job_class.kind
    if not failures.failed(job, machine, state.clock.now) or not machine.is_open:
        return
    machine.failures += 1
    if kind not in machine.failed_kinds:
        machine.failed_kinds = [*machine.failed_kinds, kind][:2]
    is_general = len(machine.failed_kinds) > 1 or failures.kinds_seen == 1
    has_others = any(other is not machine for other in state.machines.able(job))
    if machine.rests or (machine.failures >= IN_A_ROW and is_general):
        if has_others:
            rest(state, machine, failures=machine.failures)
        else:
            machine.rests = 0
    state.review(machine)


def rest(state: QueueState, machine: QueueMachine, **why: object) -> None:
    seconds = pause_after(machine.rests)
    machine.rests, machine.rests_until = machine.rests + 1, state.clock.now + seconds
    state.pool.note("machine rests", machine=machine.name, seconds=seconds, **why)
    state.review(machine)


def clear_record(machine: QueueMachine) -> None:
    machine.failures, machine.failed_kinds, machine.is_deaf = 0, [], False
    machine.rests, machine.rests_until = 0, None


def end(
    state: QueueState,
    job: QueueJob,
    status: Literal["finished", "failed", "cancelled"],
    machine: str | None = None,
    seconds: float | None = None,
    result: Any = None,
    error: str | None = None,
    done: Done | None = None,
    cause: str | None = None,
) -> None:
    """Give a job that is NEW its one result. `cause` is what its children are to be told."""
    pool, counts = state.pool, state.counts
    record = EndedJob(job.number, status_of_ended(state, job, status, machine, error), cause=cause)
    if result is not None:
        record.keep_result(result, job.packed)
    state.ended.add(record)
    job.ending = record.status
    if job.batch:
        reviewing.job_ended(state, job, job.batch, seconds if status == "finished" else None)
    move(state, job, ENDED)
    if state.graph.awaited:
        state.graph.end(record, counts.accepted)
    for past in job.past if state.written_off_on else ():
        _stop_written_off(state, past.seq)
    traceback = note = None
    if done and (done.traceback or done.note) and _room_beside(job, result) > 60_000:
        traceback = done.traceback and shortened(done.traceback)
        note = done.note and shortened(done.note, _NOTE_CHARS)
    elif done and done.note:
        note = shortened(done.note, _NOTE_CHARS)
    body = Result(
        id=job.id,
        pool=pool.name,
        offset=job.offset,
        status=status,
        attempts=job.attempts,
        waited=(job.waited * 1e6 + 0.5) // 1 / 1e6,
        machine=machine,
        seconds=seconds,
        result=result,
        error=error,
        cause=state.offset,
        traceback=traceback,
        note=note,
        kind=job.event.kind,
    )
    outputs = pool.effects.outputs
    outputs.append(Output(body, state.to_results, state.place, job.packed, job.envelope))
    if status == "finished":
        counts.finished += 1
    elif status == "cancelled":
        counts.cancelled += 1
    else:
        counts.failed += 1
        tries = "1 attempt" if job.attempts == 1 else f"{job.attempts} attempts"
        message = f"Job {quoted(job.id)} failed after {tries}: {error}"
        letter = Rejection("failed", message, pool.name)
        outputs.append(
            Output(letter, (pool.topics.dead_letters,), state.place, False, job.envelope)
        )


def _stop_written_off(state: QueueState, seq: int) -> None:
    """A lost machine's attempt was left to run on, in case it should finish first."""
    for machine in map(state.machines.__getitem__, sorted(state.written_off_on.get(seq, ()))):
        for process in machine.processes():
            if seq in process.written_off and not process.is_lost:
                stop_stranger(state, machine, process, seq)


def stop_stranger(state: QueueState, machine: QueueMachine, process: Process, seq: int) -> None:
    if not process.written_off[seq].was_stopped:
        process.written_off[seq].was_stopped = True
        state.machines.pages.changed.add(machine.index)
        state.tell(machine.name, process.instance, "stop", seq=seq, reason="the job has ended")


def _room_beside(job: QueueJob, value: Any) -> int:
    """The bytes that are left in one of a job's records, beside its headers and a value."""
    size = len(value) if isinstance(value, Raw) else 0
    return limits.QUEUED_RECORD_BYTES - (header_bytes(job.envelope) if job.envelope else 0) - size


def _too_large(result: Any, job: QueueJob) -> str | None:
    if not isinstance(result, Raw) or len(result) + job.size <= limits.QUEUED_RECORD_BYTES:
        return None
    if _room_beside(job, result) >= 0:
        return None
    return (
        f"Its result has {len(result):,} bytes, and there is room for {_room_beside(job, None):,}. "
        "Store a large result elsewhere and report a reference to it."
    )


def header_bytes(envelope: Envelope) -> int:
    size = len(envelope.key or b"")
    for name, value in envelope.headers:
        size += len(name.encode(errors="replace")) + len(value or b"") + 8
    return size


def shortened(text: str, most: int = limits.ERROR_CHARS) -> str:
    """Both ends of a long error are kept, since either may hold the cause."""
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
