"""When a batch, or all that a pool holds, should end if no more jobs come.

    find how long the fleet takes over a unit of these jobs' work, by the machines' prices
    for each job: all those with a longer path after them must be done, and then its path
    the forecast is a little past the latest of those ends, and of what a limit or a delay allows

Work that goes first, and other owners' shares, count as well. A large set of jobs is judged by a
sample. The range comes from the doubts about each kind's mean and growth, noise and that sampling.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....status import Forecast
from ...learning.model import LEAST_SECONDS, LEAST_SIZE
from ..model.batches import Batch
from ..model.bounded import spread
from ..model.job import BLOCKED, QueueJob
from ..planning import bags, packing
from ..planning.learner import LONGEST
from ..planning.waiting import least_cost
from ..state import SPAN, QueueState

_JOBS_SEEN, _ROWS, _COLUMNS = 512, 24, 16
_MOST_GUESSED = 0.1  # the share of the jobs whose kinds have never run
_FOUR_IN_FIVE = 1.2816  # standard deviations
_LN2 = math.log(2)
# Deviations of the logarithm that nothing measured explains: of any forecast, and of a chain's.
_SLACK, _CHAIN_SLACK = 0.035, 0.38
_MOST_SAMPLES = 8  # A kind drifts, so its mean is never surer than so many samples would make it.
_FAR = 0.1  # how much the doubt counts about sizes that are far from those that have run
_OVERRUN = 0.5  # A running job has at least this share left of the time that it has run.
_NOT_THE_BEST = 0.3  # how far the machine of a chain's job is from the best towards the usual


class _Left(NamedTuple):
    """What is left of a job."""

    job: QueueJob
    work: float
    width: float
    seconds: float | None  # where it runs, if it does


class Forecaster:
    """It is good until the pool's next event."""

    def __init__(self, state: QueueState) -> None:
        self._state = state
        spans = spread(state.spans, _JOBS_SEEN // 8)
        numbers = (number for span in spans for number in range(span * SPAN, (span + 1) * SPAN))
        jobs = list(filter(None, map(state.numbered.get, numbers)))
        self._everyone = list(map(self._left_of, spread(jobs, _JOBS_SEEN)))

    def of(self, batch: Batch | None) -> Forecast | None:
        state, own, count = self._state, self._everyone, len(self._state.jobs)
        if batch:
            own = [self._left_of(state.numbered[n]) for n in spread(batch.numbers, _JOBS_SEEN)]
            count = len(batch.numbers)
        if not own:
            return Forecast(0.0, 0.0, 0.0)
        guessed = sum(not state.learner.is_known(left.job) for left in own) / len(own)
        if guessed > _MOST_GUESSED or any(self._may_never_start(left.job) for left in own):
            return None
        if (rates := self._rates(own)) is None:
            return None
        seconds, serial = self._seconds(own, count / len(own), *rates, is_all=batch is None)
        variance = self._variance(own, count / len(own)) + guessed**2 + _CHAIN_SLACK**2 * serial**3
        factor = math.exp(min(_FOUR_IN_FIVE * math.sqrt(variance), 5.0))
        return Forecast(*(float(f"{x:.3g}") for x in (seconds, seconds / factor, seconds * factor)))

    def _seconds(
        self, own: list[_Left], weight: float, together: float, alone: float, is_all: bool
    ) -> tuple[float, float]:
        """The forecast, and the longest chain's share of it."""
        total = weight * math.fsum(left.work * left.width for left in own)
        done, busy, chain = 0.0 if is_all else self._work_ahead(own, total), 0.0, 0.0
        for job, work, width, seconds in sorted(own, key=lambda left: -left.job.path):
            done += weight * work * width
            busy = max(busy, done * together + job.path * alone)
            delay = max(job.not_before - self._state.clock.now, 0.0)
            chain = max(chain, delay + (seconds or work * alone) + job.path * alone)
        # Machines stand idle at the end, and wherever a chain holds the other jobs back.
        both = (min(done * together, LONGEST) ** 3 + min(chain, LONGEST) ** 3) ** (1 / 3)
        last = alone * total / weight / len(own) * (1 - 1 / self._state.machines.total_slots)
        seconds = max(both, busy + last, self._by_limits(own, weight))
        return seconds, chain / (seconds or 1.0)

    def _may_never_start(self, job: QueueJob) -> bool:
        state = self._state
        if job.state == BLOCKED and (block := job.block):
            limit = state.limiter.limits.get(block.limit)
            if block.reason == "pause" or (limit and not limit.at_once):
                return True
        awaited = job.parents[:8] if job.pending else ()
        return any(not node.ending and node.id not in state.jobs for node in awaited)

    def _left_of(self, job: QueueJob) -> _Left:
        state, learner, attempt = self._state, self._state.learner, job.attempt
        demand = attempt.demand if attempt else job.demand
        if demand is None and job.job_class.ways and (able := state.machines.able(job)):
            demand = state.planner.choices(job, able[0])[0].demand
        width, likelier = packing.width(state.machines, demand), learner.likeliest_factor(job)
        work = self._work(job) * likelier
        if attempt is None or attempt.start is None:
            return _Left(job, work, width, None)
        machine, whole = state.machines[job.machine], learner.mean_seconds or attempt.estimate
        if learner.is_known(job) and job.job_class.fits(machine):
            whole = learner.mean_on(job, machine, demand.option if demand else 0) * likelier
        ran = state.clock.now - attempt.start
        seconds = max(whole - ran, _OVERRUN * ran)
        return _Left(job, work * seconds / max(whole, LEAST_SECONDS), width, seconds)

    def _work(self, job: QueueJob) -> float:
        """Times are divided by this, and even a job that costs nothing takes a moment."""
        return max(self._state.learner.work(job), LEAST_SIZE)

    def _rates(self, own: Sequence[_Left]) -> tuple[float, float] | None:
        """The seconds for a unit of work: of the whole fleet, and of one better machine."""
        state, learner = self._state, self._state.learner
        examples = {left.job.job_class: left.job for left in own if not left.job.attempt}
        if not (state.machines.open and all(map(state.machines.able, examples.values()))):
            return None
        columns, slots = spread(state.machines.open, _COLUMNS), state.machines.total_slots
        # Jobs are drawn in proportion to their work, and each then counts for the same.
        sums = np.cumsum([left.work for left in own])
        places = sums.searchsorted((np.arange(_ROWS) + 0.5) / _ROWS * sums[-1])
        drawn = [own[place].job for place in places]
        rows = {job: learner.means(job, columns, state.planner.may_run) for job in set(drawn)}
        usable = [job for job in drawn if learner.is_known(job) and min(rows[job]) < math.inf]
        if not usable:
            return learner.pace / slots, learner.pace
        times = np.array([np.array(rows[job]) / self._work(job) for job in usable])
        widths = np.array([machine.slots for machine in columns], np.float64)
        costs = times / widths * widths.sum() / slots
        if bags.are_alike(costs, learner.noise):
            bound = 1 / float((1 / costs.sum(axis=0)).sum())
        else:
            bound = bags.priced(costs, np.zeros(len(columns)))[1]
        together, best = bound / len(usable), float(times.min(axis=1).mean())
        return together, best + _NOT_THE_BEST * max(min(together * slots, 2 * best) - best, 0.0)

    def _work_ahead(self, own: Sequence[_Left], total: float) -> float:
        """Of the other jobs, what should be done before the last of these."""
        state, first = self._state, own[0].job
        orders = (self._order(left.job) for left in own if not left.job.attempt)
        if len(state.jobs) == len(own) or (last := max(orders, default=None)) is None:
            return 0.0
        by_owner: defaultdict[str, float] = defaultdict(float)
        for job, work, width, _ in self._everyone:
            if job.batch is first.batch or self._may_never_start(job):
                continue
            if job.owner != first.owner or job.attempt or self._order(job) < last:
                by_owner[job.owner] += work * width
        weight, shares = len(state.jobs) / len(self._everyone), state.pool.settings.shares
        ahead = weight * by_owner.pop(first.owner, 0.0)
        each = (ahead + total) / shares.get(first.owner, 1.0)
        others = (min(weight * x, each * shares.get(name, 1.0)) for name, x in by_owner.items())
        return ahead + math.fsum(others)

    def _order(self, job: QueueJob) -> tuple[int, float]:
        return -job.event.priority, self._state.planner.rank(job)

    def _by_limits(self, own: Sequence[_Left], weight: float) -> float:
        state = self._state
        seconds: defaultdict[str, float] = defaultdict(float)
        starts: defaultdict[str, float] = defaultdict(float)
        for job, work, *_ in own:
            for name in job.event.uses or ():
                if limit := state.pool.settings.limit_for(name):
                    # A name that the sample has only once may be on no other job.
                    scale = weight if name in seconds else 1.0
                    seconds[name] += scale * work * state.learner.pace / (limit.at_once or math.inf)
                    starts[name] += scale * (not job.attempt) / (limit.per_second or math.inf)
        return max([*seconds.values(), *starts.values()], default=0.0)

    def _variance(self, own: Sequence[_Left], weight: float) -> float:
        """Of the natural logarithm of the jobs' work."""
        model, total = self._state.learner.model, math.fsum(left.work for left in own) or 1.0
        # For each kind: its share of the work, and that times its sizes' distance and their bow.
        kinds: defaultdict[str, list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0])
        variance, squares = _SLACK**2, 0.0  # The latter is of logarithms to base 2.
        for job, work, *_ in own:
            name, share = job.job_class.kinds[0], work / total
            variance += (share - 1 / len(own)) ** 2 * (1 - 1 / weight)
            if kind := model.kinds.get(name):
                squares += share * share * (model.spread(name) or 0.0) / weight
                for at, term in enumerate((1.0, *kind.growth.terms(least_cost(job)))):
                    kinds[name][at] += share * term
        # What is wrong about a kind is wrong about all of its jobs, so it does not average out.
        for name, (share, distance, bow) in kinds.items():
            kind = model.kinds[name]
            squares += share * share * kind.noise / min(kind.samples, _MOST_SAMPLES)
            squares += _FAR * max(kind.growth.doubt(distance, bow), kind.noise * distance**2)
        return variance + squares * _LN2**2
