"""From a job that has passed the gate to its assignment: planning, and handing out."""

import math
from typing import Any

from msgspec import Raw

from .... import amounts, codec
from ....events import Assignment, Job, Order
from ...effects import Output
from ..model.job import HELD, NOWHERE, RUNNING, UNITS, WAITING, Attempt, QueueJob
from ..model.machine import Process, QueueMachine
from ..planning import packing
from ..planning.planner import Choice
from ..planning.waiting import Line
from ..state import QueueState
from ..transitions import move, turn_of
from .by_policy import choose_by_policy

_LEAD_JOBS = 1024  # for each slot, since the shortest jobs take far less than a round trip
_MOST_LEAD_JOBS = 4096


def offer(state: QueueState, job: QueueJob, may_start: bool = False) -> None:
    """Let a job wait. With `may_start`, nothing else wants any room first."""
    waiting, size = state.waiting, state.machines.front_size
    job.rank = state.planner.rank(job)
    job.turn = turn_of(job)
    line = waiting.line_for(job) if waiting.jobs else None
    if line and _is_behind_the_front(job, line, size):
        choice = None
        if len(line.front) < size:
            waiting.shortened[line] = None
    else:
        choice = _choose(state, job)
    if may_start and choice and not choice.machine.plan and _has_room(state, choice):
        hand_out(state, choice)
        return
    _set_plan(state, job, choice)
    state.shares.about_to_wait(job)
    move(state, job, WAITING)
    if line and len(line.front) > size:
        _trim(state, line)


def _has_room(state: QueueState, choice: Choice) -> bool:
    """A busy machine may be waiting to take a job from another's plan, which then goes first."""
    machine = choice.machine
    if machine.room.slots > 0:
        return machine.room.holds(choice.demand)
    return not state.waiting.jobs and takes_lead(state, machine) and fits_lead(state, choice)


def rank_again(state: QueueState, job: QueueJob) -> None:
    """Give a waiting job the place that it would get now."""
    waiting, old, job.rank = state.waiting, job.rank, 0.0
    job.rank = state.planner.rank(job)
    if job.rank == old:
        return
    waiting.lift(job)
    job.turn = turn_of(job)
    waiting.put(job)
    state.job_pages.changed.add(job.number)
    if job.line.rest:
        waiting.shortened[job.line] = None


def _trim(state: QueueState, line: Line) -> None:
    last = state.waiting.job_at(line.front[-1])
    if not last.is_placed:
        put_in_plan(state, last, None)


def _is_behind_the_front(job: QueueJob, line: Line, size: int) -> bool:
    if len(line.front) >= size and job.turn > line.front[-1]:
        return True
    return line.rest is not None and job.turn > line.rest[0]


def plan_again(state: QueueState, job: QueueJob) -> None:
    put_in_plan(state, job, _choose(state, job))
    if job.line.rest:
        state.waiting.shortened[job.line] = None


def bring_forward(state: QueueState, line: Line) -> None:
    """Two for each job that has left, so that a front grows back to its size."""
    size = state.machines.front_size
    for _ in range(2):
        if line.rest is None:
            return
        first, is_full = line.rest[0], len(line.front) >= size
        if is_full and first > line.front[-1]:
            return
        job = state.waiting.jobs[first[3]]
        if (choice := _choose(state, job)) is None:
            return
        put_in_plan(state, job, choice)
        if is_full:
            _trim(state, line)


def _choose(state: QueueState, job: QueueJob) -> Choice | None:
    if state.pool.settings.policy == "auto":
        return state.planner.choose(job)
    return choose_by_policy(state, job)


def put_in_plan(state: QueueState, job: QueueJob, choice: Choice | None) -> None:
    state.waiting.lift(job)
    _set_plan(state, job, choice)
    state.waiting.put(job)
    state.job_pages.changed.add(job.number)


def _set_plan(state: QueueState, job: QueueJob, choice: Choice | None) -> None:
    job.is_placed = False
    if choice is None:
        job.machine, job.seconds, job.demand = NOWHERE, 0.0, None
        return
    machine = choice.machine
    job.machine, job.seconds, job.demand = machine.index, choice.seconds, choice.demand
    if machine.room.slots > 0 or takes_lead(state, machine):
        state.chores.to_fill[machine.index] = None


def takes_lead(state: QueueState, machine: QueueMachine) -> bool:
    """Whether its slots turn over so quickly that a job held behind them would soon start."""
    process, lead = machine.process, state.pool.settings.lead
    if not (lead and process and process.running and machine.state == "ready"):
        return False
    newest = process.running[next(reversed(process.running))].attempt
    assert newest and newest.start is not None
    return (
        newest.cautious_seconds <= lead
        and state.clock.now - newest.start <= lead
        and not newest.is_recalled
        and len(process.held) < min(_LEAD_JOBS * machine.slots, _MOST_LEAD_JOBS)
        and not process.written_off
        and len(process.running) == machine.slots
    )


def fits_lead(state: QueueState, choice: Choice) -> bool:
    """A machine starts a held job by itself, so that job must need no more than a slot."""
    job, machine = choice.job, choice.machine
    # A job that has failed is never held. If it kills machines, that must cost it attempts.
    if choice.demand or job.event.uses or job.error:
        return False
    assert machine.process
    cautious = state.learner.cautious_seconds(job, machine, choice.seconds)
    return machine.process.lead / UNITS + cautious <= state.pool.settings.lead * machine.slots


def hand_out(state: QueueState, choice: Choice) -> None:
    pool, job, machine, demand = state.pool, choice.job, choice.machine, choice.demand
    process, learner, seq = machine.process, state.learner, pool.counts.jobs
    assert process
    pool.counts.jobs += 1
    job.attempts += 1
    attempt = job.attempt = Attempt(
        seq, machine.name, process.instance, state.offset, choice.seconds
    )
    if demand:
        attempt.demand, attempt.cards = demand, machine.room.cards_for(demand)
    elif pool.settings.lead:
        attempt.cautious_seconds = learner.cautious_seconds(job, machine, choice.seconds)
    if len(state.shares.owners) > 1:
        is_known = learner.is_known(job, demand.option if demand else 0)
        work = choice.work * packing.width(state.machines, demand)
        state.shares.charge(job, attempt, work, is_known)
    for place, name in enumerate(job.event.uses) if job.event.uses else ():
        if period := state.limiter.period_of(name):
            state.limiter.started(name, seq, place, state.countdown(period))
    if machine.room.slots > 0:
        _start(state, job)
    else:
        move(state, job, HELD)
        if process.stall is None:
            watch_held(state, machine)
    learner.started(job, machine, seq)
    state.failures.started(job, machine, state.clock.now)
    assignment = assignment_of(state, job)
    to = pool.destinations([machine.name]) if pool.delivers else state.to_assignments
    pool.effects.outputs.append(Output(assignment, to, state.place, job.packed, job.envelope))
    if process.instance is not None:
        send(state, job, assignment)


def assignment_of(state: QueueState, job: QueueJob) -> Assignment:
    pool, event, attempt = state.pool, job.event, job.attempt
    assert attempt
    option = needs = None
    if attempt.demand and event.needs:
        option = attempt.demand.option if isinstance(event.needs, list) else None
        needs = amounts.plain(attempt.demand.granted)
    return Assignment(
        job.id,
        pool.name,
        attempt.seq,
        job.offset,
        {attempt.machine: attempt.estimate},
        pool.balancer.policy.epoch,
        attempt.machine,
        option,
        payload=event.payload,
        attempt=job.attempts,
        kind=event.kind,
        cause=state.offset,
        needs=needs,
        devices={amounts.GPU: list(attempt.cards)} if attempt.cards else None,
        inputs=inputs_of(job) if job.parents else None,
        batch=event.batch,
        owner=event.owner,
    )


def inputs_of(job: QueueJob) -> list[Any]:
    """Its parents' results, in its own encoding. One that was made in Python gets Python values."""
    found = []
    for node in job.parents:
        assert node.ending
        parent = node.ending.job
        result = None if parent.result is None else Raw(parent.result)
        if type(job.event) is Job:
            found.append(codec.unwrapped(result, parent.packed))
        else:
            found.append(codec.transcoded(result, parent.packed, job.packed))
    return found


def send(state: QueueState, job: QueueJob, assignment: Assignment) -> None:
    assert job.attempt and job.attempt.instance
    order = Order("run", state.pool.name, job.attempt.machine, job.attempt.instance, assignment)
    output = Output(order, state.to_work, state.place, job.packed, job.envelope)
    state.pool.effects.outputs.append(output)


def watch_held(state: QueueState, machine: QueueMachine) -> None:
    """Set the time by which the jobs that a machine now holds should all have started."""
    process = machine.process
    assert process
    process.stall, process.stall_seq = None, -1
    if process.held:
        process.stall = state.countdown(max(1.0, 4 * state.pool.settings.lead))
        process.stall_seq = next(reversed(process.held))
    state.review(machine)


def start_held(state: QueueState, machine: QueueMachine, process: Process) -> None:
    """It is the turn of as many held jobs as the process has slots free."""
    free = machine.member.slots - len(process.running) - len(process.written_off)
    while free > 0 and process.held:
        _start(state, next(iter(process.held.values())))
        free -= 1


def _start(state: QueueState, job: QueueJob) -> None:
    attempt = job.attempt
    assert attempt
    attempt.start, attempt.start_date = state.clock.now, state.date
    attempt.start_tick = state.clock.tick_time
    if (timeout := job.event.timeout or state.pool.settings.job_timeout or math.inf) < math.inf:
        attempt.timeout = state.countdown(timeout)
    move(state, job, RUNNING)
