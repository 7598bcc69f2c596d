"""A pool whose `load` is "queue": it keeps each job until it has ended.

for each event:
    move the clock, and act on what has come due
    take the event
    do a little of the work that is spread over many events
    fill the room of each machine that all this has touched, and of an idle one in turn
"""

import math
from collections.abc import Sequence
from typing import Any

from ...codec.stored import Changes, Stored
from ...codec.wire_types import UNCHECKED_TYPES
from ...events import (
    Cancel,
    Done,
    Event,
    Heartbeat,
    Job,
    Leave,
    Machine,
    Pause,
    Rejection,
    Resume,
    Tick,
)
from ...settings import PoolSettings
from ..common import Common, unknown_pool
from ..effects import Inputs
from .state import QueueState
from .steps import chores, endings, gate, intake, presence
from .storage import Storage
from .views.view import QueueView

# The most steps of each sort that a tick takes, and that another event takes; and then visits.
_AT_A_TICK, _AT_AN_EVENT = (4096, 64), (256, 1)
_VISIT_EVERY = 0.01  # seconds, at most, between ticks


class Queue:
    def __init__(self, pool: Common) -> None:
        self._pool = pool
        self.state = QueueState(pool)
        self.view = QueueView(self.state)
        self._storage = Storage(self.state)
        for index in range(len(pool.fleet)):
            self.machine_changed(index, is_new=True)

    @property
    def unended(self) -> int:
        return len(self.state.jobs)

    @property
    def wants_ticks(self) -> bool:
        """Whether it has something to wait for: a job's end, or a machine's next heartbeat."""
        state = self.state
        return bool(state.jobs or state.watched or state.limiter.limits)

    @property
    def is_behind(self) -> bool:
        """Whether work is left over that a tick would do, with no time passing."""
        state = self.state
        has_room = bool(state.chores.to_fill and state.waiting.jobs)
        return has_room or chores.are_left(state) or chores.is_due(state)

    @property
    def tick_after(self) -> float:
        """The seconds after the last tick at which the next would be of use, or inf."""
        timers, clock = self.state.timers, self.state.clock
        if timers.uncovered or self.is_behind:
            return 0.0
        deadline = clock.put_off(timers.deadlines.first, self._pool.settings.machine_timeout)
        return min(timers.wakings.first, timers.cooldowns.first, deadline) - clock.tick_time

    @property
    def next_due(self) -> float:
        """The given time at which a tick would next find something to do, or inf."""
        clock = self.state.clock
        return clock.tick_time + self.tick_after + (clock.origin or 0.0)

    def apply(self, inputs: Inputs, places: Sequence[int]) -> None:
        state, pool = self.state, self._pool
        clock, timers, waiting = state.clock, state.timers, state.waiting
        wakings, deadlines, cooldowns = timers.wakings, timers.deadlines, timers.cooldowns
        event_at, offsets = inputs.events.event, inputs.offsets
        is_ticked = state.is_ticked = inputs.is_ticked
        glanced = math.nan
        for place, stamp in zip(places, inputs.times.take(places).tolist(), strict=True):
            event = event_at(place)
            state.place, state.offset = place, offsets[place]
            is_tick = type(event) is Tick
            steps, visits = _AT_A_TICK if is_tick else _AT_AN_EVENT
            if not (state.jobs or self.wants_ticks):
                clock.was_idle = True
            if not is_ticked:
                clock.seen = state.offset
                if not math.isnan(stamp):
                    clock.believe(stamp)
            elif type(event) is Tick and not math.isnan(stamp):
                clock.tick(stamp, state.offset, event.seen, pool.settings.machine_timeout)
            elif stamp != glanced:
                clock.glance(glanced := stamp)
            if is_tick:
                glanced = math.nan
            state.date = clock.date(stamp)
            if timers.uncovered and (is_tick or not is_ticked):
                chores.cover(state, steps)
            if state.chores.unreviewed:
                presence.act_on_changes(state)
            if (
                wakings.next <= clock.now
                or deadlines.next <= clock.tick_time
                or cooldowns.next <= clock.tick_time
            ):
                chores.act_on_timers(state, steps)
            if rejection := self._take(event, inputs):
                pool.reject(rejection, place)
            if is_tick and state.limiter.unused:
                gate.use_unused_limits(state)
            if chores.are_left(state):
                chores.work_on(state, steps)
            if state.chores.to_fill or waiting.shortened:
                chores.fill(state, steps)
            if waiting.jobs and (is_tick or clock.now >= state.chores.visited + _VISIT_EVERY):
                chores.visit_idle(state, visits)
                chores.fill(state, steps)
        pool.recent.catch_up(pool.counts.jobs, pool.settings.dedupe)

    def _take(self, event: Event | Rejection, inputs: Inputs) -> Rejection | None:
        state = self.state
        if type(event) in UNCHECKED_TYPES:
            event = self._pool.checked(event)  # type: ignore[arg-type]
        if isinstance(event, Job):
            if self._pool.is_left_out:
                return unknown_pool(self._pool.name)
            envelope = inputs.envelope(state.place) if inputs.envelope else None
            return intake.accept(state, event, envelope)
        if isinstance(event, Done):
            endings.take_done(state, event)
        elif isinstance(event, Heartbeat):
            presence.take_heartbeat(state, event)
        elif isinstance(event, Machine):
            return presence.declare(state, event)
        elif isinstance(event, Leave):
            presence.take_leave(state, event)
        elif isinstance(event, Cancel):
            if (job := state.jobs.get(event.id)) and event.job_offset in (None, job.offset):
                endings.cancel(state, job)
            else:
                self._pool.counts.ignored_done += 1
        elif isinstance(event, Pause | Resume):
            return gate.take_pause(state, event)
        elif isinstance(event, Rejection):
            if event.reason == "too_large" and inputs.envelope:
                intake.take_oversize(state, inputs.envelope(state.place).value or b"", event)
            return event
        return None

    def settle(self) -> None:
        pass

    def is_idle(self, index: int) -> bool:
        return not self.state.machines[index].has_jobs

    def machine_changed(self, index: int, is_new: bool) -> None:
        presence.follow_fleet(self.state, index, is_new)

    def configured(self, old: PoolSettings) -> None:
        state, new = self.state, self._pool.settings
        state.listed = {machine.name for machine in new.machines}
        if old.limits != new.limits:
            state.limiter.configured()
        if (old.machine_timeout, old.lead) != (new.machine_timeout, new.lead):
            for machine in state.machines:
                presence.follow_timeout(state, machine)

    def save(self, changes: Changes) -> dict[str, Any]:
        return self._storage.save(changes)

    def restore(self, head: dict[str, Any], stored: Stored) -> None:
        self._storage.restore(head, stored)

    def deletions(self) -> Changes:
        return self._storage.deletions()
