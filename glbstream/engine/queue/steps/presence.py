"""Machines coming and going: declarations, heartbeats, leaving, silence and forgetting."""

from .... import limits
from ....events import Heartbeat, Leave, Machine, Rejection
from ....text import quoted
from ..model.clock import has_come
from ..model.job import HELD, QueueJob
from ..model.machine import INPUTS_PROTOCOL, Process, QueueMachine
from ..state import FORGET_AFTER, QueueState
from .endings import clear_record, fail_attempt, hand_back, keep_room, most_attempts, stop
from .handing_out import assignment_of, send, start_held
from .holding import compare

_RETIRED = 32  # instances remembered for each machine
_UNWELCOMED = 30.0  # seconds of silence, for a process that is replaced before its welcome
_OLDER = 16  # replaced processes whose attempts may stand at once
_FORGOTTEN_AT_ONCE = 64  # when the fleet is full
_BEATS_IN_TIMEOUT, _LONGEST_BEAT = 4, 10.0  # as the protocol asks of a machine


def follow_fleet(state: QueueState, index: int, is_new: bool) -> None:
    """Take a change to the fleet. What it means for jobs waits for `act_on_changes`."""
    machines, member = state.machines, state.pool.fleet.members[index]
    if is_new:
        fresh = QueueMachine(index, member)
        if index < len(machines):  # Its jobs are planned again when their turn comes.
            old = machines[index]
            _clear(state, old)
            state.derive(old)
            machines.moved.discard(old)
            fresh.plan, fresh.planned, fresh.planned_use = old.plan, old.planned, old.planned_use
        machines[index : index + 1] = [fresh]
        state.planner.prices.add(index)
    machine = machines[index]
    machine.member, machine.is_forgotten = member, False
    if not machine.is_alive:
        machine.since = state.clock.now
    follow_timeout(state, machine)
    state.learner.machine_changed(machine, is_new)


def follow_timeout(state: QueueState, machine: QueueMachine) -> None:
    """With heartbeats off, a machine has a process from the start. With them on, it must beat."""
    process, timeout = machine.process, state.pool.settings.machine_timeout
    if not timeout and machine.member.state != "removed":
        if process is None or (process.is_lost and not process.has_left):
            _let_go(state, machine, process)
            machine.process = Process(None, state.clock.now)
        else:
            process.timeout = 0.0
    elif process and not process.timeout and not process.is_lost:
        if process.instance is None and not machine.has_jobs:
            machine.process = None
        else:  # One that was welcomed with no timeout beats seldom.
            seldom = _LONGEST_BEAT if process.instance else 0.0
            process.heard, process.timeout = state.clock.now + seldom, timeout
    state.review(machine)
    state.chores.unreviewed.append(machine.index)


def act_on_changes(state: QueueState) -> None:
    indexes, state.chores.unreviewed = state.chores.unreviewed, []
    for machine in map(state.machines.__getitem__, dict.fromkeys(indexes)):
        for process in machine.processes():
            if machine.member.state != "removed":
                start_held(state, machine, process)
                continue
            for job in process.jobs():
                stop(state, job, "the machine was removed")
            _take_jobs(state, process, f"Its machine {quoted(machine.name)} was removed.")
        state.review(machine)


def declare(state: QueueState, event: Machine) -> Rejection | None:
    pool, spare = state.pool, None
    if event.name not in pool.fleet.index and event.state != "removed":
        if not state.forgotten and len(pool.fleet) >= limits.MACHINES:
            gone = sorted(_forgettable(state), key=lambda machine: (machine.since, machine.index))
            for machine in gone[:_FORGOTTEN_AT_ONCE]:
                _forget(state, machine)
        spare = min(state.forgotten, default=None)
    rejection = pool.declare(event, spare)
    act_on_changes(state)
    return rejection


def take_heartbeat(state: QueueState, beat: Heartbeat) -> None:
    index = state.pool.fleet.index.get(beat.name)
    if index is None or state.machines[index].is_forgotten:
        state.tell(beat.name, beat.instance, "declare")
        return
    machine, now = state.machines[index], state.clock.now
    process = machine.process_of(beat.instance)
    if beat.instance in machine.retired:
        state.tell(machine.name, beat.instance, "retire")
        if process is None:
            return
    elif process is None:
        process = _admit(state, machine, beat)
    elif process.is_lost and not process.has_left:
        process.told = None
        state.pool.note("machine is back", machine=machine.name)
    process.heard, process.protocol, process.is_declared = now, beat.protocol, beat.declared
    _set_lost(state, machine, process, False)
    if process is machine.process:
        _welcome(state, machine, process)
    if beat.holding is not None:
        compare(state, machine, process, set(beat.holding), beat.seen)
    state.review(machine)


def _welcome(state: QueueState, machine: QueueMachine, process: Process) -> None:
    """Tell a process the timeout, if it does not know it.

    Its silence counts once the order has gone out, and it has had time to wake from its old sleep.
    """
    timeout = state.pool.settings.machine_timeout
    if (process.timeout, process.told) == (timeout, timeout):
        return
    sleep = 0.0
    if process.told is not None:
        sleep = min(process.told / _BEATS_IN_TIMEOUT or _LONGEST_BEAT, _LONGEST_BEAT)
    process.timeout = process.told = timeout
    process.welcome = state.countdown(sleep) if timeout else None
    state.tell(machine.name, process.instance, "welcome", machine_timeout=timeout)


def end_welcome(state: QueueState, machine: QueueMachine) -> None:
    process = machine.process
    assert process and process.welcome
    process.heard, process.welcome = max(process.heard, process.welcome.due), None
    state.review(machine)


def _admit(state: QueueState, machine: QueueMachine, beat: Heartbeat) -> Process:
    """Make an instance that is heard for the first time the machine's newest."""
    old = machine.process
    if old and old.instance is None:
        _name(state, old, beat.instance)
        _welcome(state, machine, old)
        for job in old.jobs():
            if job.attempt and job.attempt.seq not in (beat.holding or ()):
                send(state, job, assignment_of(state, job))
        return old
    if old and old.is_lost:
        _let_go(state, machine, old)
    process = machine.process = Process(beat.instance, state.clock.now, beat.protocol)
    process.is_declared = beat.declared
    clear_record(machine)
    if old and old.instance:
        if old.welcome:  # It has not heard how often to beat, and may not for as long as we lag.
            old.timeout = max(old.timeout, _UNWELCOMED)
        old.welcome = old.stall = None
        machine.retired = [*machine.retired, old.instance][-_RETIRED:]
        if old.is_lost and not old.has_left:
            state.pool.note("machine is back", machine=machine.name)
        elif not old.has_left:
            state.pool.note("machine replaced", machine=machine.name, instance=beat.instance)
            state.tell(machine.name, old.instance, "retire")
        if old.running or old.held or old.written_off:
            machine.older.append(old)
        # An earlier release cannot take back what a later one declared under its name.
        if old.protocol >= INPUTS_PROTOCOL > beat.protocol and machine.name not in state.listed:
            state.pool.declare(
                Machine(machine.name, has=None, kinds=None, state=machine.member.state)
            )
    state.review(machine)
    if len(machine.older) > _OLDER:
        _lose(state, machine, machine.older[0])
    return process


def _name(state: QueueState, process: Process, instance: str) -> None:
    process.instance = instance
    for job in process.jobs():
        assert job.attempt
        job.attempt.instance = instance
        state.job_pages.changed.add(job.number)


def take_leave(state: QueueState, leave: Leave) -> None:
    if (index := state.pool.fleet.index.get(leave.name)) is None:
        return
    machine = state.machines[index]
    if machine.process and machine.process.instance is None:
        _name(state, machine.process, leave.instance)
    if (process := machine.process_of(leave.instance)) is None:
        return
    if not process.has_left:
        state.pool.note("machine left", machine=machine.name)
    process.has_left, process.heard = True, state.clock.now
    state.review(machine)
    for seq in leave.unstarted:
        if job := process.running.get(seq) or process.held.get(seq):
            hand_back(state, job)
        elif seq in process.written_off:
            state.write_off(machine, process, seq, None)
    start_held(state, machine, process)


def end_rest(state: QueueState, machine: QueueMachine) -> None:
    machine.rests_until = None
    state.pool.note("machine is on trial", machine=machine.name)
    state.review(machine)


def pass_silence(state: QueueState, machine: QueueMachine) -> None:
    now = state.clock.tick_time
    if not machine.is_alive and has_come(machine.since + FORGET_AFTER, now):
        machine.since = now
        if machine.name not in state.listed:
            _forget(state, machine)
    for process in list(machine.processes()):
        if has_come(state.silence_ends(machine, process), now):
            _lose(state, machine, process)
    state.review(machine)


def _lose(state: QueueState, machine: QueueMachine, process: Process) -> None:
    _set_lost(state, machine, process, True)
    machine.since, is_newest, jobs = (
        state.clock.now,
        process is machine.process,
        len(process.running),
    )
    if jobs or (is_newest and not process.has_left and machine.member.state != "removed"):
        state.counts.lost_machines += 1
        state.pool.note("machine lost", machine=machine.name, running_jobs=jobs)
    state.review(machine)
    for job in process.running.values():
        keep_room(state, job)  # in case it comes back with them
        if jobs > 1:
            _suspect(state, job)
    _take_jobs(state, process, f"Its machine {quoted(machine.name)} was lost.")
    if not is_newest:
        _let_go(state, machine, process)
        machine.older.remove(process)


def _suspect(state: QueueState, job: QueueJob) -> None:
    """Any of the jobs that were lost together may have killed the machine.

    Each is excused once, and from then on shares a machine with no other suspect. So the next
    loss names the one. A job that may run only once is not run again.
    """
    job.excused = 0 if job.is_suspect or most_attempts(state, job) == 1 else 1
    job.is_suspect = True


def _take_jobs(state: QueueState, process: Process, error: str) -> None:
    for job in process.jobs():
        assert job.attempt
        newest = process.newest_held
        never_came = process.has_left and newest is not None and job.attempt.seq > newest
        if job.state == HELD or never_came or job.attempt.is_recalled:
            hand_back(state, job)
        else:
            fail_attempt(state, job, "lost", error)


def _set_lost(state: QueueState, machine: QueueMachine, process: Process, is_lost: bool) -> None:
    if process.is_lost != is_lost:
        for entry in process.written_off.values():
            state.limiter.count(entry.uses, running=-1 if is_lost else 1)
        process.is_lost = is_lost


def _let_go(state: QueueState, machine: QueueMachine, process: Process | None) -> None:
    """Free the room of what was written off on a process that will not be heard from again."""
    for seq in list(process.written_off) if process else ():
        assert process
        state.write_off(machine, process, seq, None)


def _forgettable(state: QueueState) -> list[QueueMachine]:
    return [
        machine
        for machine in state.machines
        if machine.name not in state.listed
        and not (machine.is_open or machine.is_forgotten or machine.has_jobs)
        and (machine.state in ("removed", "left") or not machine.is_alive)
    ]


def _forget(state: QueueState, machine: QueueMachine) -> None:
    state.pool.declare(Machine(machine.name, state="removed"))
    _clear(state, machine)
    state.review(machine)


def _clear(state: QueueState, machine: QueueMachine) -> None:
    for process in machine.processes():
        _let_go(state, machine, process)
    machine.is_forgotten, machine.process, machine.older = True, None, []
