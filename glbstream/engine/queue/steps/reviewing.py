"""Planning a batch to end early as a whole.

    rank = the job's arrival + twice the batch's work over the fleet's speed − the job's path

A job's path is the longest chain of work from its start to the batch's end. So a small batch goes
ahead of a large one, and within a batch the critical path goes first. A bag of independent jobs on
unlike machines is also placed as a whole, by planning/bags.py.

A batch is reviewed soon after it has grown, and again as its times are learned. A review is a few
passes over its jobs, spread over events.
"""

import math

import numpy as np

from ..model.batches import Batch
from ..model.bounded import spread
from ..model.job import WAITING, QueueJob
from ..planning import bags
from ..planning.planner import PATIENCE
from ..state import QueueState
from . import handing_out

_AT_ONCE = 16  # jobs
_BAG_JOBS, _BAG_MACHINES, _BAG_SAMPLE = 1024, 64, 16
_WRONG = 1.5  # times, by which an estimate may miss with no review


def job_came(state: QueueState, job: QueueJob, batch: Batch) -> None:
    is_awaited = job.id in state.graph.awaited
    batch.has_graph |= is_awaited or bool(job.event.after)
    batch.is_backwards |= is_awaited
    state.batches.ask_for_review(batch, 1, state.clock.now)


def job_ended(state: QueueState, job: QueueJob, batch: Batch, seconds: float | None) -> None:
    """A placed bag drifts from its plan, and any batch may have been planned on wrong times."""
    batch.ends += 1
    if seconds is None:
        return
    estimate, left = job.past[-1].estimate, len(batch.numbers)
    was_wrong = 16 * batch.ends >= left and not estimate / _WRONG <= seconds <= estimate * _WRONG
    has_doubled = 2 * batch.ends >= sum(batch.ended.values())
    if ((batch.has_guesses or was_wrong) and has_doubled) or (
        batch.is_placed and 2 * batch.ends >= left
    ):
        state.batches.ask_for_review(batch, batch.ends, state.clock.now)


def begin(state: QueueState, batch: Batch) -> None:
    """A review that is under way is finished first."""
    if batch.stages:
        state.batches.set_due(batch, state.clock.now + 1.0)
        return
    batch.reviews, batch.reviewed = batch.reviews + 1, state.clock.now
    batch.changes = batch.ends = 0
    batch.work, batch.longest, batch.has_guesses = 0.0, 0.0, False
    batch.stages = ["down", "rank", "place"]
    if batch.is_backwards:
        batch.stages.insert(0, "up")
    batch.cursor.ask_for_pass()
    state.batches.under_review.add(batch.record)
    state.batches.set_due(batch, math.inf)


def go_on(state: QueueState) -> int:
    """Take the next few steps of the first review. Returns how many."""
    batch = state.batches.records[state.batches.under_review[0]]
    state.batches.changed(batch)
    stage, steps = batch.stages[0], 1
    if stage == "place":
        batch.stages, batch.cursor.passes = [], 0
        state.batches.under_review.remove(batch.record)
        return _place(state, batch)
    numbers = batch.cursor.take(batch.numbers, _AT_ONCE, backwards=stage == "down")
    for job in map(state.numbered.__getitem__, numbers):
        if stage == "rank":
            steps += _rank(state, job)
        else:
            _measure(state, job, batch, is_counted=stage == "down")
            steps += len(job.parents) // 16
    if not batch.cursor.passes:
        batch.stages = batch.stages[1:]
        batch.cursor.ask_for_pass()
        slots = max(state.machines.total_slots, 1)
        if stage == "down":
            batch.patience = PATIENCE * batch.work * state.learner.pace / slots
    return steps + len(numbers) // 4


def _measure(state: QueueState, job: QueueJob, batch: Batch, is_counted: bool) -> None:
    """Tell a job's parents of the work that follows them."""
    work = state.learner.work(job)
    if is_counted:
        batch.work, batch.longest = batch.work + work, max(batch.longest, work)
        batch.has_guesses |= not state.learner.is_known(job)
    path = work + (job.path if job.path_review == batch.reviews else 0.0)
    for node in job.parents if job.pending else ():
        parent = None if node.ending else state.jobs.get(node.id)
        if not parent or parent.batch is not batch:
            continue
        if parent.path_review != batch.reviews or parent.path < path:
            parent.path, parent.path_review = path, batch.reviews
            state.job_pages.changed.add(parent.number)


def _rank(state: QueueState, job: QueueJob) -> int:
    if job.state != WAITING or job.past:
        return 0
    handing_out.rank_again(state, job)
    return 2


def _place(state: QueueState, batch: Batch) -> int:
    machines, learner = state.machines.open, state.learner
    batch.is_placed = False
    if batch.has_graph or len(batch.numbers) > _BAG_JOBS or not 1 < len(machines) <= _BAG_MACHINES:
        return 1
    if state.pool.settings.policy != "auto":
        return 1
    jobs = [job for job in map(state.numbered.__getitem__, batch.numbers) if _is_loose(state, job)]
    slots = np.array([machine.slots for machine in machines], np.float64)

    def lengths_of(some: list[QueueJob]) -> np.ndarray:
        return np.array([learner.means(job, machines, state.planner.may_run) for job in some])

    if len(jobs) < 2 or bags.are_alike(lengths_of([*spread(jobs, _BAG_SAMPLE)]), learner.noise):
        return len(jobs) // 16
    for job in jobs:
        handing_out.put_in_plan(state, job, None)
    ahead = np.array([state.planner.seconds_ahead(machine) for machine in machines])
    if not all(map(learner.is_known, jobs)):  # Their costs may be in any unit.
        ahead[:] = 0.0
    lengths = lengths_of(jobs)
    for job, column in zip(jobs, bags.place(lengths / slots, ahead, lengths).tolist(), strict=True):
        handing_out.put_in_plan(state, job, state.planner.choices(job, machines[column])[0])
        job.is_placed = True
    batch.is_placed = True
    return 4 * len(jobs)


def _is_loose(state: QueueState, job: QueueJob) -> bool:
    """Whether it waits, needs only a slot, and could run now."""
    if job.state != WAITING or job.job_class.ways or job.past or job.event.affinity is not None:
        return False
    return any(state.planner.may_run(job, machine) for machine in state.machines.open)
