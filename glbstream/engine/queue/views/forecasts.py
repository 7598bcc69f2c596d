"""When a batch, or all that a pool holds, should end if no more jobs come.

    rate = how long the fleet takes over a unit of these jobs' work, by the machines' prices
    for each length of path: the jobs with at least that much after them must be done, and then it
    the forecast is a little past the latest of those ends, and of what a limit or a delay allows

Work that goes first, and other owners' shares, count as well. A large set of jobs is judged by a
sample. The range comes from the doubt about each kind's mean, the noise and that sampling.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ....status import Forecast
from ..model.batches import Batch
from ..model.bounded import spread
from ..model.job import BLOCKED, QueueJob
from ..planning import bags, packing
from ..state import SPAN, QueueState

_JOBS_SEEN, _ROWS, _COLUMNS = 512, 24, 16
_MOST_GUESSED = 0.1  # the share of the jobs whose kinds have never run
_FOUR_IN_FIVE = 1.2816  # standard deviations
_SLACK = 0.03  # the deviation of what the pool's own choices add
_LN2 = math.log(2)


class Forecaster:
    """It is good until the pool's next event."""

    def __init__(self, state: QueueState) -> None:
        self._state = state
        spans = spread(state.spans, _JOBS_SEEN // 8)
        jobs = [job for span in spans for job in _in_span(state, span)]
        self._everyone = spread(jobs, _JOBS_SEEN)
        self._works = {job: self._work_left(job) for job in self._everyone}

    def of(self, batch: Batch | None) -> Forecast | None:
        state, jobs, count = self._state, self._everyone, len(self._state.jobs)
        if batch:
            jobs = [state.numbered[number] for number in spread(batch.numbers, _JOBS_SEEN)]
            count = len(batch.numbers)
        if not jobs:
            return Forecast(0.0, 0.0, 0.0)
        guessed = sum(not state.learner.is_known(job) for job in jobs) / len(jobs)
        if guessed > _MOST_GUESSED or any(map(self._may_never_start, jobs)):
            return None
        works, weight = [self._work_left(job) for job in jobs], count / len(jobs)
        if (rates := self._rates(jobs, works)) is None:
            return None
        together, alone = rates
        total = weight * math.fsum(
            work * self._width(job) for job, work in zip(jobs, works, strict=True)
        )
        ahead = self._work_ahead(jobs, total) if batch else 0.0
        busy, path, done = 0.0, 0.0, ahead
        for job, work in sorted(zip(jobs, works, strict=True), key=lambda own: -own[0].path):
            done += weight * work * self._width(job)
            busy = max(busy, done * together + job.path * alone)
            delay = max(job.not_before - state.clock.now, 0.0)
            path = max(path, delay + self._seconds_left(job, work, alone) + job.path * alone)
        both = ((done * together) ** 4 + path**4) ** 0.25
        seconds = max(both, busy, self._by_limits(jobs, works, weight))
        factor = math.exp(
            _FOUR_IN_FIVE * self._deviation(jobs, works, weight, guessed, path / (seconds or 1.0))
        )
        return Forecast(*(float(f"{x:.3g}") for x in (seconds, seconds / factor, seconds * factor)))

    def _may_never_start(self, job: QueueJob) -> bool:
        state = self._state
        if job.state == BLOCKED and (block := job.block):
            limit = state.limiter.limits.get(block.limit)
            if block.reason == "pause" or (limit and not limit.at_once):
                return True
        awaited = job.parents[:8] if job.pending else ()
        return any(not node.ending and node.id not in state.jobs for node in awaited)

    def _work_left(self, job: QueueJob) -> float:
        work, attempt = self._state.learner.work(job), job.attempt
        if attempt is None or attempt.start is None:
            return work
        seconds = self._mean_where_it_runs(job)
        return work * self._left_of(job, seconds) / seconds

    def _mean_where_it_runs(self, job: QueueJob) -> float:
        state, attempt = self._state, job.attempt
        assert attempt
        machine = state.machines[job.machine]
        if not (state.learner.is_known(job) and job.job_class.fits(machine)):
            return state.learner.mean_seconds or attempt.estimate
        return state.learner.mean_on(job, machine, attempt.demand.option if attempt.demand else 0)

    def _left_of(self, job: QueueJob, seconds: float) -> float:
        assert job.attempt and job.attempt.start is not None
        ran = self._state.clock.now - job.attempt.start
        return max(seconds - ran, 0.1 * ran)

    def _seconds_left(self, job: QueueJob, work: float, alone: float) -> float:
        if job.attempt is None or job.attempt.start is None:
            return work * alone
        return self._left_of(job, self._mean_where_it_runs(job))

    def _width(self, job: QueueJob) -> float:
        demand = job.attempt.demand if job.attempt else job.demand
        if demand is None and job.job_class.ways and (able := self._state.machines.able(job)):
            demand = self._state.planner.choices(job, able[0])[0].demand
        return packing.width(self._state.machines, demand)

    def _rates(self, jobs: Sequence[QueueJob], works: list[float]) -> tuple[float, float] | None:
        """The seconds for a unit of work: of the whole fleet, and of one good machine."""
        state, learner = self._state, self._state.learner
        examples = {job.job_class: job for job in jobs if not job.attempt}.values()
        if not state.machines.open or not all(map(state.machines.able, list(examples)[:_ROWS])):
            return None
        columns = spread(state.machines.open, _COLUMNS)
        # Jobs are drawn in proportion to their work, and each then counts for the same.
        marks = (np.arange(_ROWS) + 0.5) / _ROWS * math.fsum(works)
        drawn = [jobs[min(at, len(jobs) - 1)] for at in np.cumsum(works).searchsorted(marks)]
        rows = {job: learner.means(job, columns, state.planner.may_run) for job in set(drawn)}
        usable = [job for job in drawn if learner.is_known(job) and min(rows[job]) < math.inf]
        if not usable:
            return learner.pace / state.machines.total_slots, learner.pace
        times = np.array([np.array(rows[job]) / (learner.work(job) or 1.0) for job in usable])
        slots = np.array([machine.slots for machine in columns], np.float64)
        slots *= state.machines.total_slots / slots.sum()
        _, bound = bags.priced(times / slots, np.zeros(len(columns)))
        return bound / len(usable), float(times.min(axis=1).mean())

    def _work_ahead(self, own: Sequence[QueueJob], total: float) -> float:
        """Of the other jobs, what should be done before the last of these."""
        state, first = self._state, own[0]
        if not first.batch or len(first.batch.numbers) == len(state.jobs):
            return 0.0
        if (last := max((self._order(j) for j in own if not j.attempt), default=None)) is None:
            return 0.0
        by_owner: defaultdict[str, float] = defaultdict(float)
        for job, work in self._works.items():
            if job.batch is first.batch or self._may_never_start(job):
                continue
            if job.owner != first.owner or job.attempt or self._order(job) < last:
                by_owner[job.owner] += work * self._width(job)
        weight, shares = len(state.jobs) / len(self._works), state.pool.settings.shares
        ahead = weight * by_owner.pop(first.owner, 0.0)
        each = (ahead + total) / shares.get(first.owner, 1.0)
        others = (min(weight * x, each * shares.get(name, 1.0)) for name, x in by_owner.items())
        return ahead + math.fsum(others)

    def _order(self, job: QueueJob) -> tuple[int, float]:
        return -job.event.priority, self._state.planner.rank(job)

    def _by_limits(self, jobs: Sequence[QueueJob], works: list[float], weight: float) -> float:
        state = self._state
        seconds: defaultdict[str, float] = defaultdict(float)
        starts: defaultdict[str, float] = defaultdict(float)
        for job, work in zip(jobs, works, strict=True):
            for name in job.event.uses or ():
                if limit := state.pool.settings.limit_for(name):
                    # A name that the sample has only once may be on no other job.
                    scale = weight if name in seconds else 1.0
                    seconds[name] += scale * work * state.learner.pace / (limit.at_once or math.inf)
                    starts[name] += scale * (not job.attempt) / (limit.per_second or math.inf)
        return max([*seconds.values(), *starts.values()], default=0.0)

    def _deviation(
        self,
        jobs: Sequence[QueueJob],
        works: list[float],
        weight: float,
        guessed: float,
        serial: float,
    ) -> float:
        """Of the natural logarithm of the time. `serial` is the longest path's share of it."""
        model, total = self._state.learner.model, math.fsum(works) or 1.0
        kinds: defaultdict[str, float] = defaultdict(float)
        variance = _SLACK**2 + guessed**2
        for job, work in zip(jobs, works, strict=True):
            name, share = job.job_class.kinds[0], work / total
            kinds[name] += share
            noise = model.kinds[name].noise * _LN2**2 if name in model.kinds else 1.0
            variance += share * share * noise / weight
            variance += (share - 1 / len(jobs)) ** 2 * (1 - 1 / weight)
        for name, share in kinds.items():
            if kind := model.kinds.get(name):
                variance += share * share * kind.noise * _LN2**2 / min(kind.samples, 200)
        return math.sqrt(variance + (0.2 * serial**2) ** 2)


def _in_span(state: QueueState, span: int) -> list[QueueJob]:
    return list(filter(None, map(state.numbered.get, range(span * SPAN, (span + 1) * SPAN))))
