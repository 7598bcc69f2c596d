"""Setting what a process says that it has against what it was given.

A heartbeat may have been made before an order reached its machine. So an assignment's absence
proves something only once the machine has shown that one or a later one, in `holding` or by `seen`.
Otherwise the order is given a `machine_timeout` to arrive. A machine that sends no `seen` could
never show a job that it has dropped, so there it is enough that a tick has covered the order.
"""

from .... import limits
from ..model.job import QueueJob
from ..model.machine import Process, QueueMachine, WrittenOff
from ..state import QueueState
from .endings import fail_attempt, hand_back, most_attempts, recall, rest, stop_stranger
from .handing_out import start_held, watch_held

_LATEST_ORDER = 30.0  # seconds on its way, where there is no `machine_timeout`


def compare(
    state: QueueState, machine: QueueMachine, process: Process, holding: set[int], seen: int | None
) -> None:
    holding = {seq for seq in holding if seq < state.pool.counts.jobs}
    newest = -1 if process.newest_held is None else process.newest_held
    process.newest_held = max([newest, *holding, min(seen or 0, state.pool.counts.jobs) - 1])
    patience = 0.0 if seen is None else process.timeout or _LATEST_ORDER
    _free_what_has_gone(state, machine, process, holding, patience)
    if process is machine.process:
        _find_strangers(state, machine, process, holding)
    now, missing = state.clock.now, {}
    for seq, job in [*process.running.items(), *process.held.items()]:
        if seq not in holding and job.attempt:
            if process.has_left and seq > process.newest_held:
                hand_back(state, job)  # It was on its way when the process left.
            elif job.attempt.offset < state.clock.seen or seq <= process.newest_held:
                missing[seq] = process.missing.get(seq, now)
    process.missing = missing
    for seq, since in list(missing.items()):
        if absent := process.running.get(seq) or process.held.get(seq):
            assert absent.attempt
            if absent.attempt.is_recalled and (seq <= process.newest_held or not patience):
                hand_back(state, absent)
            else:
                _take_absence(state, machine, process, absent, since)
    start_held(state, machine, process)


def _free_what_has_gone(
    state: QueueState, machine: QueueMachine, process: Process, holding: set[int], patience: float
) -> None:
    """One that the machine has never shown must be absent twice, `patience` seconds apart."""
    assert process.newest_held is not None
    for seq, entry in list(process.written_off.items()):
        if seq in holding:
            entry.absent = None
        elif seq <= process.newest_held or (
            entry.absent is not None and state.clock.now >= entry.absent + patience
        ):
            state.write_off(machine, process, seq, None)
        elif entry.absent is None and entry.offset < state.clock.seen:
            entry.absent = state.clock.now


def _find_strangers(
    state: QueueState, machine: QueueMachine, process: Process, holding: set[int]
) -> None:
    """Attempts that the pool had given up on take slots, and the newest jobs cannot have those."""
    others = holding - process.running.keys() - process.held.keys()
    for seq in sorted(others)[: 2 * limits.SLOTS]:
        if seq not in process.written_off:
            state.write_off(machine, process, seq, WrittenOff())
        if seq not in state.past_seqs:
            stop_stranger(state, machine, process, seq)
    room = max(machine.member.slots - len(others), 0)
    for job in list(process.running.values())[room:] if others else ():
        if job.attempt and job.attempt.seq > min(others):
            recall(state, job)


def _take_absence(
    state: QueueState, machine: QueueMachine, process: Process, job: QueueJob, since: float
) -> None:
    assert job.attempt and process.newest_held is not None
    if not process.timeout or not state.clock.has_passed(since + process.timeout, process.timeout):
        return
    if job.attempt.seq > process.newest_held:  # It has shown nothing since, so it hears nothing.
        if machine.is_open and process is machine.process:
            machine.is_deaf = True
            rest(state, machine, why="it misses its orders")
        hand_back(state, job)
    else:
        job.returns += 1
        if job.returns <= most_attempts(state, job):
            hand_back(state, job)
        else:
            fail_attempt(state, job, "lost", "Its machines kept saying that they did not have it.")


def end_stall(state: QueueState, machine: QueueMachine) -> None:
    """If jobs that should have started long since are still held, take them all back."""
    process = machine.process
    assert process
    if process.held and next(iter(process.held)) <= process.stall_seq:
        for job in list(process.held.values()):
            recall(state, job)
    watch_held(state, machine)
