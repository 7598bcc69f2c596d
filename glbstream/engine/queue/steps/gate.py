"""What keeps a job from waiting for a machine: other jobs, a delay, a pause or a limit.

A blocked job is in no plan. Each cause wakes its own jobs, which then come to the gate again.
"""

from itertools import product

from ....events import Pause, Rejection, Resume
from ..model.bounded import window
from ..model.clock import has_come
from ..model.job import BLOCKED, NEW, WAITING, Block, QueueJob
from ..state import SPAN, Paused, QueueState
from ..transitions import move
from .handing_out import offer

_AFTER, _DELAY, _PAUSE = Block("after"), Block("delay"), Block("pause")
_PAUSES = 1000
_LIMITS_SEEN = _MOST_WOKEN = 64


def admit(state: QueueState, job: QueueJob, may_start: bool = False, woken: bool = False) -> None:
    """Take a job in the state NEW. One that a limit has `woken` need not queue for it again."""
    block: Block | None
    if job.pending:
        block = _AFTER
    elif not has_come(job.not_before, state.clock.now):
        block = _DELAY
    else:
        block = stop_for(state, job)
    if not block and job.event.uses and not woken:
        crowded = state.limiter.crowded(job.event.uses)
        block = None if crowded is None else Block("limit", crowded)
    job.block = block
    if not block:
        offer(state, job, may_start)
        return
    if block.reason == "limit":
        job.rank = state.planner.rank(job)
    move(state, job, BLOCKED)


def stop_for(state: QueueState, job: QueueJob) -> Block | None:
    """Why a job that was let through may not be handed out now."""
    if state.pauses and is_paused(state, job):
        return _PAUSE
    if job.event.uses and (full := state.limiter.full(job.event.uses)) is not None:
        return Block("limit", full)
    return None


def review(state: QueueState, job: QueueJob, woken: bool = False) -> None:
    """Bring a blocked or a waiting job to the gate again."""
    move(state, job, NEW)
    admit(state, job, woken=woken)


def is_paused(state: QueueState, job: QueueJob) -> bool:
    event = job.event
    matches = product((None, event.kind), (None, event.owner), (None, event.batch))
    return any(match in state.pauses for match in matches)


def take_pause(state: QueueState, event: Pause | Resume) -> Rejection | None:
    given: Paused = event.kind, event.owner, event.batch
    before = len(state.pauses)
    if isinstance(event, Resume):
        state.pauses = dict.fromkeys(own for own in state.pauses if not _is_among(own, given))
    elif before < _PAUSES or given in state.pauses:
        state.pauses[given] = None
    else:
        return Rejection("pool_full", f"A pool has at most {_PAUSES:,} pauses. Resume some first.")
    if len(state.pauses) != before:
        state.pause_pages.changed.add(0)
        state.chores.jobs.ask_for_pass()
        fields = {name: x for name, x in zip(("kind", "owner", "batch"), given, strict=True) if x}
        state.pool.note("resumed" if isinstance(event, Resume) else "paused", **fields)
    return None


def _is_among(pause: Paused, given: Paused) -> bool:
    return all(wanted in (None, own) for own, wanted in zip(pause, given, strict=True))


def follow_pauses(state: QueueState) -> int:
    """Block or wake the next few jobs of a pass. Returns the steps that it took."""
    steps = 1
    for span in state.chores.jobs.take(state.spans, 1):
        for job in filter(None, map(state.numbered.get, range(span * SPAN, (span + 1) * SPAN))):
            was_paused = job.block == _PAUSE
            if (was_paused or job.state == WAITING) and is_paused(state, job) != was_paused:
                review(state, job)
                steps += 1
    return steps + SPAN // 8


def wake_for_limit(state: QueueState, name: str) -> None:
    """Let through the first job of the owner that has had least."""
    turns = state.limiter[name].blocked
    owner = state.shares.least_served(turns, state.pool.counts.jobs)[0]
    review(state, state.numbered[turns[turns.bisect_left((owner,))][3]], woken=True)


def use_unused_limits(state: QueueState) -> None:
    """The jobs that a limit has let through may be unable to start, so let more.

    It is twice as many beside an idle machine, and otherwise one, so none is passed for ever.
    """
    unused, most = state.limiter.unused, _MOST_WOKEN if state.machines.idle() else 1
    for name in list(window(unused, state.chores.visits * _LIMITS_SEEN, _LIMITS_SEEN)):
        for _ in range(min(state.limiter[name].waiting, most) if name in unused else 0):
            if name in unused:
                wake_for_limit(state, name)
