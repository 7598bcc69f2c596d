"""A pool whose `load` is "queue": it keeps each job until it has ended.

for each event:
    move the clock, and act on what has come due
    take the event
    plan a few of the jobs that have no machine
    fill the room of each machine that all this has touched, and of an idle one in turn
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Raw, Struct

from ... import codec, limits
from ...codec.nesting import is_msgpack
from ...codec.stored import Changes, Stored
from ...codec.wire_types import UNCHECKED_TYPES
from ...events import Cancel, Done, Event, Heartbeat, Job, JobId, Leave, Machine, Rejection, Tick
from ...settings import PoolSettings
from ..common import Common
from ..effects import Envelope, Inputs
from . import endings, handing_out, presence
from .clock import has_come
from .job import QueueJob
from .state import QueueState
from .storage import Storage
from .view import QueueView

# The most that a tick does, and that another event does, of: timers, plans and visits.
_AT_A_TICK = 4096, 512, 64
_AT_AN_EVENT = 256, 8, 1
_VISIT_EVERY = 0.01  # seconds, at most, between ticks


def queue_fault(event: Event) -> Rejection | None:
    """Why no queue pool could use an event."""
    if isinstance(event, Job) and event.options is not None:
        message = 'A queue pool runs a job on one machine. For "options", use load = "open".'
        return Rejection("invalid", message, event.pool)
    return codec.queue_fault(event)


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
        return bool(self.state.jobs or self.state.watched)

    @property
    def next_due(self) -> float:
        """The given time at which a tick would next find something due, or inf."""
        state = self.state
        return min(state.wakings.first, state.deadlines.first) + (state.clock.origin or 0.0)

    def apply(self, inputs: Inputs, places: Sequence[int]) -> None:
        state, pool = self.state, self._pool
        clock, rounds, waiting = state.clock, state.rounds, state.waiting.jobs
        wakings, deadlines = state.wakings, state.deadlines
        event_at, offsets, is_ticked = inputs.events.event, inputs.offsets, inputs.is_ticked
        for place, stamp in zip(places, inputs.times.take(places).tolist(), strict=True):
            event = event_at(place)
            state.place, state.offset = place, offsets[place]
            is_tick = type(event) is Tick
            timers, plans, visits = _AT_A_TICK if is_tick else _AT_AN_EVENT
            if not (state.jobs or state.watched):
                clock.was_idle = True
            if stamp != stamp:  # It has none.
                pass
            elif not is_ticked:
                clock.believe(stamp)
            elif is_tick:
                clock.tick(stamp, pool.settings.machine_timeout)
            else:
                clock.glance(stamp)
            if rounds.unreviewed:
                presence.act_on_changes(state)
            if wakings.next <= clock.now or deadlines.next <= clock.now:
                self._act_on_timers(timers)
            if rejection := self._take(event, inputs):
                pool.reject(rejection, place)
            if waiting:
                if (state.closed or rounds.passes) and state.machines.open:
                    handing_out.plan_stranded(state, plans)
                if state.hungry:
                    self._fill()
                if waiting and (is_tick or clock.now >= rounds.visited + _VISIT_EVERY):
                    handing_out.visit_idle(state, visits)
                    self._fill(is_visit=True)
            state.hungry.clear()
        pool.recent.catch_up(pool.counts.jobs, pool.settings.dedupe)

    def _act_on_timers(self, most: int) -> None:
        state, now = self.state, self.state.clock.now
        for _ in range(most):
            if now >= state.clock.grace and state.deadlines.next <= now:
                if (key := state.deadlines.pop()) < 0:
                    presence.pass_silence(state, state.machines[~key])
                else:
                    endings.pass_deadline(state, state.numbered[key])
            elif state.wakings.next > now:
                return
            elif (key := state.wakings.pop()) < 0:
                presence.end_rest(state, state.machines[~key])
            else:
                endings.wake(state, state.numbered[key])

    def _take(self, event: Event | Rejection, inputs: Inputs) -> Rejection | None:
        state = self.state
        if type(event) in UNCHECKED_TYPES:
            event = self._pool.checked(event)  # type: ignore[arg-type]
        if isinstance(event, Job):
            return self._accept(event, inputs.envelope(state.place) if inputs.envelope else None)
        if isinstance(event, Done):
            endings.take_done(state, event)
        elif isinstance(event, Heartbeat):
            presence.take_heartbeat(state, event)
        elif isinstance(event, Machine):
            return presence.declare(state, event)
        elif isinstance(event, Leave):
            presence.take_leave(state, event)
        elif isinstance(event, Cancel):
            if job := state.jobs.get(event.id):
                endings.cancel(state, job)
            else:
                self._pool.counts.ignored_done += 1
        elif isinstance(event, Rejection):
            if event.reason == "too_large" and inputs.envelope:
                self._take_oversize(inputs.envelope(state.place).value or b"", event)
            return event
        return None

    def _accept(self, event: Job, envelope: Envelope | None) -> Rejection | None:
        state, pool, job_id = self.state, self._pool, event.id
        settings, size = pool.settings, _size(event, envelope)
        if event.options is not None:
            return queue_fault(event)
        if (job_id in state.jobs or job_id in pool.recent.seq_of) and (
            duplicate := pool.duplicate(job_id, pool.counts.jobs, job_id in state.jobs)
        ):
            return duplicate
        if (
            len(state.waiting.jobs) + state.delayed >= settings.max_waiting
            or state.bytes + size > settings.max_waiting_bytes
            or (envelope and size > limits.QUEUED_RECORD_BYTES)
        ):
            return self._no_room(size)
        now, number = state.clock.now, state.counts.accepted
        cost = 1.0 if event.cost is None else event.cost
        job = state.jobs[job_id] = state.numbered[number] = QueueJob(
            job_id,
            event,
            envelope,
            codec.came_packed(event),
            cost,
            event.costs,
            number,
            state.offset,
            size,
            now,
            now,
        )
        state.counts.accepted += 1
        state.bytes += size
        endings.enqueue(state, job, event.delay or 0.0, may_start=not state.hungry)
        return None

    def _no_room(self, size: int) -> Rejection:
        state, settings = self.state, self._pool.settings
        if len(state.waiting.jobs) + state.delayed >= settings.max_waiting:
            full, setting = f"{settings.max_waiting:,} jobs are waiting", "max_waiting"
        elif state.bytes + size > settings.max_waiting_bytes:
            full = f"This job has {size:,} bytes, and the pool's unended jobs have {state.bytes:,}"
            setting = "max_waiting_bytes"
        else:
            return Rejection(
                "too_large",
                f"With its key and headers the job has {size:,} bytes, and a queue pool takes "
                f"{limits.QUEUED_RECORD_BYTES:,}. Store a large payload elsewhere.",
            )
        return Rejection(
            "pool_full", f"{full}. Send the job again later, add machines, or raise {setting}."
        )

    def _take_oversize(self, value: bytes, refusal: Rejection) -> None:
        """A `done` that is too large to be an event still fails its attempt."""
        form: Any = msgspec.msgpack if is_msgpack(value) else msgspec.json
        with contextlib.suppress(ValueError, RecursionError, msgspec.MsgspecError):
            done = form.decode(value, type=_DoneHead)
            if done.type == "done" and done.pool == self._pool.name:
                error = f"Its report was refused. {refusal.message}"
                endings.take_done(self.state, Done(done.id, seq=done.seq, error=error))

    def _fill(self, is_visit: bool = False) -> None:
        state, hungry, clock = self.state, self.state.hungry, self.state.clock
        while hungry:
            machine = hungry.pop(next(iter(hungry)))
            while state.waiting.jobs and (
                found := handing_out.next_job(state, machine)
                or (is_visit and handing_out.overdue_job(state, machine))
            ):
                job, seconds = found
                # Its timer may be among those that one event had no time for.
                if job.event.expires and has_come(max(job.expiry, clock.grace), clock.now):
                    endings.pass_deadline(state, job)
                else:
                    state.waiting.remove(job)
                    handing_out.hand_out(state, job, machine, seconds)

    def settle(self) -> None:
        pass

    def is_idle(self, index: int) -> bool:
        return not self.state.machines[index].has_jobs

    def machine_changed(self, index: int, is_new: bool) -> None:
        presence.follow_fleet(self.state, index, is_new)

    def configured(self, old: PoolSettings) -> None:
        new = self._pool.settings
        self.state.listed = {machine.name for machine in new.machines}
        if (old.machine_timeout, old.lead) != (new.machine_timeout, new.lead):
            for machine in self.state.machines:
                presence.follow_timeout(self.state, machine)

    def save(self, changes: Changes) -> dict[str, Any]:
        return self._storage.save(changes)

    def restore(self, head: dict[str, Any], stored: Stored) -> None:
        self._storage.restore(head, stored)

    def deletions(self) -> Changes:
        return self._storage.deletions()


class _DoneHead(Struct):
    type: str
    id: JobId
    pool: str = "default"
    seq: int | None = None


def _size(event: Job, envelope: Envelope | None) -> int:
    """The bytes of a job's record or, where there is none, about as many."""
    if envelope:
        return len(envelope.value or b"") + endings.header_bytes(envelope)
    payload = event.payload
    size = len(payload) if isinstance(payload, Raw | bytes | str) else 0
    return size + 32 + 16 * len(event.costs or ())
