"""The work that follows from an event and may be too much for it: timers, planning and filling.

Each function takes at most so many steps. What is left shows in the state, and waits for the next
event. While any is left, the dispatcher ticks as often as it can.
"""

from ..model.bounded import window
from ..model.clock import (
    COOLDOWN,
    DELAY,
    EXPIRY,
    REST,
    REVIEW,
    SILENCE,
    STALL,
    TIMEOUT,
    WELCOME,
    Key,
)
from ..model.job import BLOCKED, WAITING, QueueJob
from ..model.machine import QueueMachine
from ..planning.planner import Choice
from ..state import QueueState
from . import after, endings, gate, handing_out, holding, presence, reviewing

_REPLANS = 16  # of stale estimates, before a machine starts a job regardless


def are_left(state: QueueState) -> bool:
    chores, graph = state.chores, state.graph
    return bool(
        graph.telling
        or graph.unchecked
        or state.search
        or state.limiter.open
        or state.batches.under_review
        or chores.jobs.passes
        or chores.stranded.passes
        or (state.closed and state.machines.open)
    )


def work_on(state: QueueState, steps: int) -> None:
    chores, graph, waiting = state.chores, state.graph, state.waiting
    while steps > 0:
        # A circle's jobs all fail before any of them is told that another has.
        is_searching = bool(state.search or graph.unchecked)
        if graph.telling and not (state.search and state.search.is_found):
            steps -= after.tell_a_child(state)
        elif state.limiter.open:
            gate.wake_for_limit(state, state.limiter.open[0])
            steps -= 1
        elif state.closed and state.machines.open:
            machine = state.machines[min(state.closed)]
            while machine.plan and steps > 0:
                handing_out.plan_again(state, waiting.job_at(machine.plan[0]))
                steps -= 1
            if not machine.plan:
                state.closed.remove(machine.index)
        elif chores.stranded.passes:
            for turn in chores.stranded.take(waiting.stranded, 8):
                handing_out.bring_forward(state, waiting.job_at(turn).line)
            steps -= 8
        elif chores.jobs.passes:
            steps -= gate.follow_pauses(state)
        elif state.batches.under_review:
            steps -= reviewing.go_on(state)
        elif is_searching:
            steps -= after.search_for_circle(state)
        else:
            return


def cover(state: QueueState, steps: int) -> None:
    """Start the countdowns that a tick has covered."""
    for key in state.timers.cover(state.clock, steps):
        purpose, number = key
        if purpose == COOLDOWN:
            state.limiter.changed(number)
        elif purpose in (WELCOME, STALL):
            state.machines.pages.changed.add(number)
        else:
            state.job_pages.changed.add(number)
            if purpose == EXPIRY and state.numbered[number].state not in (BLOCKED, WAITING):
                state.timers.set(key, None)


def is_due(state: QueueState) -> bool:
    return _next_due(state, pop=False) is not None


def act_on_timers(state: QueueState, steps: int) -> None:
    while steps > 0 and (key := _next_due(state, pop=True)):
        (purpose, number), steps = key, steps - 1
        if purpose == DELAY:
            job = state.numbered[number]
            job.waited += max(state.clock.now - job.not_before, 0.0)
            gate.review(state, job)
        elif purpose == EXPIRY:
            steps -= len(state.numbered[number].parents) // 8
            endings.expire(state, state.numbered[number])
        elif purpose == TIMEOUT:
            endings.time_out(state, state.numbered[number])
        elif purpose == COOLDOWN:
            state.limiter.cooled(number)
        elif purpose == REVIEW:
            reviewing.begin(state, state.batches.records[number])
        else:
            machine = state.machines[number]
            steps -= sum(len(own.running) + len(own.held) for own in machine.processes())
            _ON_MACHINE[purpose](state, machine)


_ON_MACHINE = {
    SILENCE: presence.pass_silence,
    WELCOME: presence.end_welcome,
    STALL: holding.end_stall,
    REST: presence.end_rest,
}


def _next_due(state: QueueState, pop: bool) -> Key | None:
    timers, clock = state.timers, state.clock
    if timers.deadlines.next <= clock.tick_time and clock.has_passed(
        timers.deadlines.first, state.pool.settings.machine_timeout
    ):
        schedule = timers.deadlines
    elif timers.cooldowns.next <= clock.tick_time:
        schedule = timers.cooldowns
    elif timers.wakings.next <= clock.now:
        schedule = timers.wakings
    else:
        return None
    return schedule.pop() if pop else (DELAY, 0)


def visit_idle(state: QueueState, most: int) -> None:
    """Let idle machines look again, in turn, since a job that overruns makes others wait longer."""
    chores = state.chores
    for index in list(window(state.machines.idle(), chores.visits, most)):
        machine = state.machines[index]
        chores.visits += 1
        draw = state.pool.counts.jobs + chores.visits
        if not state.waiting.jobs or machine.room.slots <= 0:
            continue
        if state.planner.next_for(machine, draw):
            chores.to_fill[index] = None
        elif overdue := state.planner.overdue_for(machine, chores.visits):
            _start(state, overdue)
    chores.visited = state.clock.now


def fill(state: QueueState, steps: int) -> None:
    """Hand out jobs to the machines that may have room."""
    to_fill, waiting = state.chores.to_fill, state.waiting
    if waiting.shortened:
        _bring_forward(state)
    while to_fill and waiting.jobs and steps > 0:
        index = next(iter(to_fill))
        steps -= _fill(state, state.machines[index], steps)
        if steps > 0:
            del to_fill[index]
    if not waiting.jobs:
        to_fill.clear()


def _fill(state: QueueState, machine: QueueMachine, most: int) -> int:
    """Returns the steps that it took."""
    planner, replans, steps = state.planner, _REPLANS, 0
    while steps < most and state.waiting.jobs:
        has_slot = machine.room.slots > 0
        if not has_slot and not handing_out.takes_lead(state, machine):
            break
        found = planner.next_for(machine, state.pool.counts.jobs + state.chores.visits)
        if found is None:
            return steps + 1
        if isinstance(found, QueueJob):
            handing_out.plan_again(state, found)
        elif replans and planner.is_stale(found):
            replans -= 1
            handing_out.plan_again(state, found.job)
        elif has_slot or handing_out.fits_lead(state, found):
            _start(state, found)
        else:
            break
        if state.waiting.shortened:
            _bring_forward(state)
        steps += 1
    return steps


def _start(state: QueueState, choice: Choice) -> None:
    """Its expiry or a pause may be among the things that earlier events had no time for."""
    job = choice.job
    if job.expiry and state.clock.has_passed(job.expiry.due, state.pool.settings.machine_timeout):
        endings.expire(state, job)
    elif (state.pauses or job.event.uses) and gate.stop_for(state, job):
        gate.review(state, job)
    else:
        handing_out.hand_out(state, choice)


def _bring_forward(state: QueueState) -> None:
    shortened = state.waiting.shortened
    while shortened:
        handing_out.bring_forward(state, shortened.popitem()[0])
