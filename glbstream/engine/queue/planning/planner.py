"""Where a job should wait, and which job a machine with room should start.

    score(job, machine) = (y·c)^1.5 · (L + 0.8·c)
        c is the job's time there, and y the machine's price: how fast it is for the usual job
        L is the work ahead for each slot, or in the job's scarcest resource
        y is multiplied by the job's width, which counts for little while no other job waits
        where the job has failed, or in the way in which it has, c is multiplied by a penalty

    when a job comes to the front of its line: plan it on the machine with the least score
    order each plan by priority, and then by arrival + twice the time that the job should take
    when a machine has room, for each owner from the least served:
        start the first job of its plan, or an earlier one from another plan, if that job suits
            it about as well and would end sooner here, or is stuck behind one that overruns
        if its plan is empty, take over the job whose score falls most by moving, if any does
        if the first job has no room yet, start one that can pass it without delaying it

So machines that are alike share one queue, and those that differ keep the jobs that suit them.
The planner only answers, and handing_out.py moves the jobs. Asking changes nothing, except that
`choose` learns the prices, and `next_for` notes for whom a machine is kept.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from math import sqrt
from typing import TYPE_CHECKING

from msgspec import Struct

from ..model.bounded import window
from ..model.job import NOWHERE, UNITS, QueueJob
from ..model.machine import QueueMachine
from ..model.machines import SMALL_FLEET
from ..model.room import Demand, demand_of
from . import packing
from .failures import FAILED
from .packing import Reservation
from .prices import Prices

if TYPE_CHECKING:
    from ..state import QueueState

_OWN_SHARE = 0.8
PATIENCE = 2.0
_PACKING = 4.0  # in place of that for a job with `needs`, which may keep several others waiting
_AS_WELL = 1.1
_EAGERNESS = 0.7  # A move also helps the jobs behind, so it is worth a somewhat higher score.
_LENIENCE = 0.15  # for each unit of noise, since machines then seem to differ more than they do
_RISEN, _FALLEN = 1.25, 0.25
_UNTRIED, _SAME_WAY = 2.0, 4.0  # times as slow: a way that has not been timed, and one that failed
_TRIALS = 2  # times that each way is to be timed
OVERDUE = 100  # A job that has waited this many times its own time is taken, whatever its score.
_STUCK = 4
_JOBS_SEEN, _EARLIER_SEEN, _WARM_SEEN, _OWNERS_SEEN, _PASSERS_SEEN = 6, 3, 4, 4, 12


class Choice(Struct, gc=False):
    """A job on a machine, in one way. `work` is its `seconds` on a machine of the usual speed."""

    job: QueueJob
    machine: QueueMachine
    seconds: float
    work: float
    demand: Demand | None = None


class Planner:
    def __init__(self, state: "QueueState") -> None:
        self._state = state
        self._machines, self._waiting, self._learner = state.machines, state.waiting, state.learner
        self.prices = Prices()

    def choose(self, job: QueueJob) -> Choice | None:
        """Where to plan a job, if any open machine may run it."""
        state, learner = self._state, self._learner
        if not (candidates := state.failures.candidates(job, state.clock.now)):
            return None
        if self.prices.wants(job):
            self.prices.learn(learner.times(job, candidates, is_cold=True))
        if job.event.affinity is not None and len(self._machines.open) > SMALL_FLEET:
            candidates = [*candidates, *self._warm(job)]
        if job.job_class.ways and len(self._machines.open) > SMALL_FLEET:
            candidates = [*candidates, *self._with_room(job)]
        if job.job_class.ways or job.error or job.batch or len(state.shares.owners) > 1:
            found = [choice for machine in candidates for choice in self.choices(job, machine)]
            return min(self._trials(job, found) or found, key=self._score)
        # The same scores, without working out L where it cannot matter.
        best, least, premiums = None, math.inf, self.prices.premiums
        for machine, seconds, work in learner.times(job, candidates):
            bill = premiums[machine.index] * work
            bill *= sqrt(bill)
            own = _OWN_SHARE * seconds
            if bill * (machine.planned / UNITS / machine.slots + own) < least:
                score = bill * (self._ahead(machine, None, 1.0) + own)
                if score < least:
                    best, least = (machine, seconds, work), score
        return Choice(job, *best) if best else self.choices(job, candidates[0])[0]

    def choices(self, job: QueueJob, machine: QueueMachine) -> list[Choice]:
        """Each way in which a job could run on a machine that it fits."""
        if not (ways := job.job_class.ways):
            return [Choice(job, *self._learner.times(job, (machine,))[0])]
        found = []
        for option, way in enumerate(ways):
            memory = self._state.memory.grant(job, option, machine)
            if demand := demand_of(way, option, machine.shape.has, memory):
                like = self._timed_like(job, option) if len(ways) > 1 else option
                _, seconds, work = self._learner.times(job, (machine,), like)[0]
                factor = 1.0 if like == option else _UNTRIED
                found.append(Choice(job, machine, factor * seconds, factor * work, demand))
        return found

    def _timed_like(self, job: QueueJob, option: int) -> int:
        """The way by whose times to estimate this one, which is itself once it has been timed."""
        options = option, *range(len(job.job_class.ways))
        return next((own for own in options if self._learner.is_known(job, own)), option)

    def _trials(self, job: QueueJob, found: list[Choice]) -> list[Choice]:
        """Those that could start at once, in a way that has hardly been timed.

        A trial is due when the kind has run a power of two times, since the way may always fail.
        """
        if len(job.job_class.ways) < 2 or job.error or not self._state.pool.settings.learn:
            return []
        kinds = map(self._learner.model.kinds.get, job.job_class.kinds)
        samples = [kind.samples if kind else 0 for kind in kinds]
        if sum(samples).bit_count() != 1:
            return []
        free = [own for own in found if not own.machine.plan and own.machine.room.holds(own.demand)]
        fewest = min([samples[_option(own.demand)] for own in found] + [_TRIALS - 1])
        return [own for own in free if samples[_option(own.demand)] <= fewest]

    def rank(self, job: QueueJob) -> float:
        """Its place in any plan. It is never 0, and is given once, so moving loses no seniority."""
        if job.rank:
            return job.rank
        learner = self._learner
        if job.batch and job.batch.reviews and learner.is_known(job):
            offset = job.batch.patience - (learner.work(job) + job.path) * learner.pace
        elif job.batch and job.batch.reviews:  # It may be long, and running it will tell.
            offset = job.batch.patience - (job.batch.longest + job.path) * learner.pace
        else:
            offset = (_PACKING if job.job_class.ways else PATIENCE) * learner.usual_seconds(job)
        return job.arrived + offset or 5e-324

    def may_run(self, job: QueueJob, machine: QueueMachine) -> bool:
        state = self._state
        return job.job_class.fits(machine) and not state.failures.should_avoid(
            job, machine, state.clock.now
        )

    def seconds_ahead(self, machine: QueueMachine) -> float:
        return self._ahead(machine, None, 1.0)

    def is_stale(self, choice: Choice) -> bool:
        """Whether to plan a job again, since its estimate on its own machine has moved so far."""
        job = choice.job
        if job.machine != choice.machine.index or job.is_placed:
            return False
        if choice.demand and _option(choice.demand) != _option(job.demand):
            return False
        if job.batch and self._is_better_elsewhere(choice):
            return True
        return not _FALLEN * job.seconds <= choice.seconds <= _RISEN * job.seconds

    def _is_better_elsewhere(self, choice: Choice) -> bool:
        job, score = choice.job, self._score(choice, 0.0)
        others = self._state.failures.candidates(job, self._state.clock.now)
        return any(
            self._score(own) < score / 1.02
            for machine in others
            if machine is not choice.machine
            for own in self.choices(job, machine)
        )

    def next_for(self, machine: QueueMachine, draw: int) -> Choice | QueueJob | None:
        """What an open machine should get, or a job in its plan that it can no longer run."""
        waiting, owners = self._waiting, self._owners_for(machine, draw)
        kept = None if machine.kept_for is None else self._kept_for(machine, machine.kept_for)
        for owner in [kept.owner] if kept else owners:
            plan, start, stop = waiting.stretch_of(machine.plan, owner)
            if start == stop:
                if found := self._taken_over(machine, owner, draw):
                    return found
                continue
            first = waiting.job_at(plan[start])
            if not kept and (earlier := self._earlier(machine, first, draw)):
                return earlier
            if (own := self._as_planned(first)) is None:
                return first
            if own.demand is None or machine.room.holds(own.demand):
                return own
            if machine.room.slots <= 0:
                return None
            if len(owners) > 1 and not kept:  # Or each change of turn would give its room away.
                machine.kept_for = first.number
                self._machines.pages.changed.add(machine.index)
            return self._passing(own, owners, draw)
        return None

    def overdue_for(self, machine: QueueMachine, draw: int) -> Choice | None:
        """Whatever the scores, an idle machine takes a job that it could have run many times.

        A few times are enough if the job is stuck behind an overrun.
        """
        for owner in self._owners_for(machine, draw) if not machine.plan else ():
            for job in self._waiting.sample(machine, owner, draw, 1):
                if (here := self._here(job, machine)) is None:
                    continue
                times = (self._state.clock.now - job.since) / here.seconds
                there = self._as_planned(job) if times > self._overdue(here, _STUCK) else None
                wait = self._ahead(there.machine, there.demand, 0.0) if there else 0.0
                if times > OVERDUE or (there and wait > here.seconds and self._is_stuck(there)):
                    return here
        return None

    def _kept_for(self, machine: QueueMachine, number: int) -> QueueJob | None:
        """The job, for as long as it is the first of its owner's in the machine's plan."""
        job = self._waiting.jobs.get(number)
        if job is None or job.machine != machine.index:
            return None
        plan, start, _ = self._waiting.stretch_of(machine.plan, job.owner)
        return job if plan[start] == job.turn else None

    def _owners_for(self, machine: QueueMachine, draw: int) -> list[str]:
        shares = self._state.shares
        if len(shares.owners) == 1:
            return list(shares.owners)
        names = [name for _, name in shares.order.islice(0, _OWNERS_SEEN)]
        if len(shares.order) > _OWNERS_SEEN:
            names += [shares.order[draw % len(shares.order)][1]]
            names += shares.least_served(machine.plan, draw)
        return sorted(set(names), key=shares.place_of)

    def _taken_over(
        self, machine: QueueMachine, owner: str, draw: int, reserved: Reservation | None = None
    ) -> Choice | None:
        best, most = None, (-math.inf, 0.0)
        enough = _EAGERNESS / (1 + _LENIENCE * self._learner.noise)
        last = None
        for job in self._waiting.sample(machine, owner, draw, _JOBS_SEEN):
            if last and _is_like(job, last):
                continue
            if here := self._here(last := job, machine, reserved):
                gain = self._gain(here)
                if gain > (enough if machine.room.slots > 0 else 1.0) and (
                    (job.event.priority, gain) > most
                ):
                    best, most = here, (job.event.priority, gain)
        return best

    def _gain(self, here: Choice) -> float:
        """The job's score where it is planned, over its score if it moved."""
        job = here.job
        if (there := self._as_planned(job)) is None:
            return math.inf
        if job.is_placed:  # Its batch ends with its last machine, whatever that wastes.
            return 2.0 if here.seconds < self.seconds_ahead(there.machine) else 0.0
        machine, share = there.machine, self._share_ahead(job, there.machine)
        if (line := job.line).rest:  # Its line's rest will need that machine as its front does.
            share *= 1 + len(line.rest) / len(line.front)
        wait = self._ahead(machine, there.demand, share)
        if share:
            wait = max(wait - job.seconds * _part(machine, job.demand), 0.0)
        return self._score(there, wait) / self._score(here, self._ahead(here.machine, None, 0.0))

    def _earlier(self, machine: QueueMachine, first: QueueJob, draw: int) -> Choice | None:
        """A job from another plan that should start here before the first of this one."""
        best, turn, waiting = None, first.turn, self._waiting
        for turns, start, stop in waiting.lists_for(machine, turn[0], draw):
            if start == stop or turns[start] >= turn:
                continue
            seen = turns[start : min(start + _EARLIER_SEEN, stop)]
            if start + _EARLIER_SEEN < stop and seen[-1] < turn and not first.job_class.is_plain:
                seen.append(turns[start + draw % (stop - start)])
            last = None
            for other in seen:
                if other >= turn:
                    break
                job = waiting.jobs[other[3]]
                if last and _is_like(job, last):
                    continue
                if here := self._before(last := job, first, machine):
                    best, turn = here, other
                    break
        return best

    def _before(self, job: QueueJob, first: QueueJob, machine: QueueMachine) -> Choice | None:
        if (here := self._here(job, machine)) is None:
            return None
        if (there := self._as_planned(job)) is None:
            return here
        ratio = self._bill(here) / self._bill(there)
        is_urgent, is_stuck = job.event.priority > first.event.priority, self._is_stuck(there)
        suits = not job.is_placed and ratio <= _AS_WELL + _LENIENCE * self._learner.noise
        if not (suits or is_urgent or is_stuck):
            return None
        wait = self._ahead(there.machine, there.demand, 0.0)
        if is_stuck and wait > here.seconds * self._overdue(here, 4 * ratio * sqrt(ratio)):
            return here
        if not (suits or is_urgent):
            return None
        return here if here.seconds <= wait + there.seconds * (2 if is_urgent else 1) else None

    def _overdue(self, here: Choice, times: float) -> float:
        """After how many times its estimate here a stuck job moves. A hope is not worth much."""
        return min(times, OVERDUE) if self._learner.has_timed(here.job, here.machine) else OVERDUE

    def _is_stuck(self, there: Choice) -> bool:
        """Whether the job has itself waited for longer than anything there should have taken."""
        process = there.machine.process
        assert process
        waited = self._state.clock.now - there.job.since
        return waited > 4 * (process.work / UNITS / there.machine.slots + there.seconds)

    def _passing(self, first: Choice, owners: Sequence[str], draw: int) -> Choice | None:
        """A job that may start while the first of the plan waits for room."""
        machine, waiting = first.machine, self._waiting
        now, noise = self._state.clock.now, self._learner.noise
        reserved = packing.reserve(machine, first.job, first.demand, now, noise)
        for owner in owners:
            plan, start, stop = waiting.stretch_of(machine.plan, owner)
            for job in map(waiting.job_at, plan[start : min(start + _PASSERS_SEEN, stop)]):
                here = self._here(job, machine, reserved)
                if here and (_option(here.demand) == _option(job.demand) or self._gain(here) > 1):
                    return here
            if found := self._taken_over(machine, owner, draw, reserved):
                return found
        return None

    def _here(
        self, job: QueueJob, machine: QueueMachine, reserved: Reservation | None = None
    ) -> Choice | None:
        """The best way to start a job now on a machine, if there is one."""
        if not self.may_run(job, machine):
            return None
        found = self.choices(job, machine)
        if job.job_class.ways:
            found = [choice for choice in found if machine.room.holds(choice.demand)]
        if reserved:
            found = [c for c in found if reserved.allows(c.demand, self._if_known(c))]
        if len(found) > 1:
            return min(found, key=lambda choice: self._score(choice, 0.0))
        return found[0] if found else None

    def _if_known(self, choice: Choice) -> float | None:
        return (
            choice.seconds if self._learner.is_known(choice.job, _option(choice.demand)) else None
        )

    def _as_planned(self, job: QueueJob) -> Choice | None:
        """With its estimate as it is now. None if its machine is not going to run it."""
        if job.machine == NOWHERE or not (machine := self._machines[job.machine]).is_open:
            return None
        if not self.may_run(job, machine):
            return None
        for own in self.choices(job, machine):
            if own.demand is job.demand or _option(own.demand) == _option(job.demand):
                return own
        return None

    def _bill(self, choice: Choice) -> float:
        """y·c."""
        bill = self.prices.premiums[choice.machine.index] * choice.work
        if choice.demand:
            width = packing.width(self._machines, choice.demand)
            bill *= width if len(self._waiting.jobs) > 1 else sqrt(sqrt(sqrt(width)))
        return bill * self._penalty(choice) if choice.job.error else bill

    def _penalty(self, choice: Choice) -> float:
        if not (job := choice.job).error:
            return 1.0
        penalty = self._state.failures.penalty(job, choice.machine)
        for attempt in job.past if len(job.job_class.ways) > 1 else ():
            if attempt.outcome in FAILED and _option(attempt.demand) == _option(choice.demand):
                penalty *= _SAME_WAY
        return penalty

    def _score(self, choice: Choice, wait: float | None = None) -> float:
        if wait is None:
            share = self._share_ahead(choice.job, choice.machine)
            wait = self._ahead(choice.machine, choice.demand, share)
        bill = self._bill(choice)
        return bill * sqrt(bill) * (wait + _OWN_SHARE * choice.seconds * self._penalty(choice))

    def _share_ahead(self, job: QueueJob, machine: QueueMachine) -> float:
        """How much of a plan a job would wait behind. One that has failed goes first."""
        if job.error:
            return 0.0
        shares = self._state.shares
        if not machine.planned:
            return 1.0
        if len(shares.owners) == 1:
            return self._share_before(job, machine) if job.batch else 1.0
        own = shares.owners[job.owner].planned.get(machine.index, 0)
        return min(own * len(shares.order) / machine.planned, 1.0)

    def _share_before(self, job: QueueJob, machine: QueueMachine) -> float:
        """A batch's jobs come in any order of rank, so only those that go first are counted."""
        plan = machine.plan
        if not (count := bisect_right(plan, job.turn)):
            return 0.0
        seen = [self._waiting.job_at(turn).seconds for turn in plan[: min(count, _JOBS_SEEN)]]
        share = math.fsum(seen) * UNITS / machine.planned
        if count > len(seen):
            share += (1 - share) * (count - len(seen)) / (len(plan) - len(seen))
        return share

    def _ahead(self, machine: QueueMachine, demand: Demand | None, share: float) -> float:
        """L, with a share of the plan. With a slot free, the running jobs only break ties."""
        now, noise, process = self._state.clock.now, self._learner.noise, machine.process
        if demand:
            return packing.wait_for(machine, demand, share, now, noise)
        assert process
        running, work = process.running, share * machine.planned / UNITS
        if machine.room.slots > 0:
            return (work + 1e-9 * len(running)) / machine.slots
        work += packing.left_of(
            process.work / UNITS, len(running) * now - process.starts / UNITS, noise
        )
        if process.written_off:  # What was written off may run on for any time.
            work += len(process.written_off) * (1.0 + now - process.blocked)
        return (work if work > 1e-6 else 1e-6) / machine.slots

    def _with_room(self, job: QueueJob) -> Iterator[QueueMachine]:
        """The least busy machines are the loosest fits, and the ones that wide jobs will need."""
        for index in window(self._machines.idle(), job.number * SMALL_FLEET, SMALL_FLEET):
            machine = self._machines[index]
            if any(map(machine.room.may_hold, job.job_class.ways)) and self.may_run(job, machine):
                yield machine

    def _warm(self, job: QueueJob) -> Iterator[QueueMachine]:
        """In a large fleet, the likeliest machines may not include any that has run the key."""
        for index in window(self._learner.warm_for(job), job.number * _WARM_SEEN, _WARM_SEEN):
            machine = self._machines[index]
            if machine.is_open and self.may_run(job, machine):
                yield machine


def _is_like(job: QueueJob, other: QueueJob) -> bool:
    """Whether a job would fare no better than an earlier one that has just been weighed."""
    return (
        job.line is other.line
        and (job.machine, job.cost, job.costs) == (other.machine, other.cost, other.costs)
        and not (job.batch or job.error or other.error or job.demand)
        and job.event.affinity == other.event.affinity
    )


def _option(demand: Demand | None) -> int:
    return demand.option if demand else 0


def _part(machine: QueueMachine, demand: Demand | None) -> float:
    """The share of a machine that a job takes, in its scarcest resource."""
    shares = (n / machine.room.has.get(name, n) for name, n in (demand.amounts if demand else ()))
    return max(1 / machine.slots, max(shares, default=0.0))
