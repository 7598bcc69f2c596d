"""How long a queue pool's job will take on a machine. engine/learning/model.py has the method.

    seconds(job, machine) = the job's work there × the machine's pace
        work: its cost there, times its kind's rate at its size, and the factors of pair and warmth
        pace: the factors of the machine and of its group, over its speed

`cautious_seconds` is the estimate, multiplied by the worst recent overrun on that machine.
With `learn = false` every factor is 1, and what was learned is kept for later.

What the queue promises the learner:
- It asks only about a machine where the job may run.
- `started` is called as an attempt is handed out, and `ended` once for each such call.
- `machine_changed` is called before a machine is first asked about, but not after `restore`.

What the learner promises the queue:
- Asking changes nothing. Estimates are finite and above 0.
- Each call does a bounded amount of work, and uses only arithmetic and `sqrt`.
- After `restore` it gives the same answers as before `save`. Its records' kinds start "queue-".
"""

import math
from collections.abc import Callable, Container, Sequence
from typing import Any

from msgspec import convert, to_builtins
from msgspec.structs import replace

from .... import limits
from ....codec.paged import Pages
from ....codec.stored import Changes, Stored
from ...common import Common
from ...learning import estimates
from ...learning.effects import Effect, Overall, Pair
from ...learning.model import LEAST_SECONDS, CostModel
from ...learning.warmth import Warmth, hashed
from ..model.job import Attempt, QueueJob
from ..model.machine import QueueMachine

_FADE = 0.9  # of the worst recent overrun, with each job
_QUICK, _SETTLED = 0.01, 256  # seconds, and samples
_FIRST_MEAN = 0.09  # by which the noise that a new kind is assumed to have raises its mean
# A young pool has seen too few long jobs, which are rare and end last. So its means are low, by
# about this share for each unit of noise, and by half as much after so many samples.
_TAIL, _YOUTH = 0.4, 96
LONGEST = 1e30  # seconds
_UNLEARNED = CostModel(), [Effect()] * limits.MACHINES
_NO_PAIRS: dict[str, Pair] = {}


class Learner:
    def __init__(self, pool: Common) -> None:
        self._pool = pool  # Its `settings` may be replaced between events.
        self.model, self._warmth = CostModel(), Warmth()
        self._names: list[str] = []
        self._hosts: list[Effect] = []  # each machine's own, by index
        self._usual = 0.0  # the mean of measured seconds over a job's least work; 0 until known
        self.mean_seconds = 0.0  # of the latest jobs of any kind; 0 until known
        self._overruns: list[float] = []  # measured over estimated seconds; inf until it is known
        self._pages = Pages("queue-overruns", 32)

    def times(
        self,
        job: QueueJob,
        machines: Sequence[QueueMachine],
        option: int = 0,
        is_cold: bool = False,
    ) -> list[tuple[QueueMachine, float, float]]:
        """Each machine, with the job's seconds there and its work there."""
        is_learning, event = self._pool.settings.learn, job.event
        model, hosts = (self.model, self._hosts) if is_learning else _UNLEARNED
        kind, overall = model.kinds.get(job.job_class.kinds[option]), model.overall
        factor, pairs = overall.new_kind, _NO_PAIRS
        if kind:
            factor, pairs = kind.rate(job.cost, job.costs), kind.pairs
        key = hashed(event.affinity) if event.affinity and is_learning and not is_cold else None
        cost, costs, groups, found = job.cost, job.costs, model.groups, []
        for machine in machines:
            place, pace = machine.group or machine.name, hosts[machine.index].factor
            if machine.group:
                pace *= groups[place].factor if place in groups else overall.new_group
            if costs is not None:
                cost = costs[machine.name] if machine.name in costs else costs.get(place, 0.0)
            work = cost * (factor * (pairs[place].factor if place in pairs else overall.new_pair))
            if key is not None and (band := self._warmth.band(key, machine.index)) is not None:
                work *= model.warm_factor(kind, band)
            if not LEAST_SECONDS < (seconds := work * pace / machine.speed) < LONGEST:
                seconds = min(max(seconds, LEAST_SECONDS), LONGEST)
                work = seconds * machine.speed / pace
            found.append((machine, seconds, work))
        return found

    def usual_seconds(self, job: QueueJob) -> float:
        """Its time wherever it is likely to run, or 0 while that is a mere guess.

        Only a job's end changes this, so like jobs that come together keep their order.
        """
        return min(self._least_work(job) * self.pace, LONGEST)

    @property
    def pace(self) -> float:
        """The seconds that jobs have lately taken for each unit of their `work`."""
        return self._usual or (1 / self._pool.fleet.members[0].speed if self._names else 1.0)

    def work(self, job: QueueJob) -> float:
        """Its size, in one unit for all kinds. One that has not run counts as the usual job."""
        return min(self._least_work(job) or self.mean_seconds / self.pace, LONGEST)

    def _least_work(self, job: QueueJob) -> float:
        cost = job.cost if job.costs is None else min(job.costs.values())
        if not self._pool.settings.learn:
            return cost
        least = 0.0
        for name in job.job_class.kinds:
            if (kind := self.model.kinds.get(name)) is not None:
                work = cost * kind.rate(cost)
                least = least if 0 < least < work else work
        return least

    def mean_on(self, job: QueueJob, machine: QueueMachine, option: int) -> float:
        """As `times`, with no hope in it."""
        if not self._pool.settings.learn:
            return job.cost_on(machine) / machine.speed
        kind, cost = job.job_class.kinds[option], job.cost_on(machine)
        return self.model.seconds(kind, cost, machine.name, machine.group, machine.speed)

    def likeliest_factor(self, job: QueueJob) -> float:
        """What undoes the planner's first assumptions, of noise and proportion, and adds a tail."""
        kind = self.model.kinds.get(job.job_class.kinds[0]) if self._pool.settings.learn else None
        size = job.cost if job.costs is None else min(job.costs.values())
        if kind is None:
            return 1.0
        assumed = 1 + _FIRST_MEAN * 32 / (32 + kind.samples)
        tail = _TAIL * min(kind.noise, 1.0) * _YOUTH / (_YOUTH + self.model.overall.samples)
        return kind.growth.unsure_factor(size) * (1 + tail) / assumed

    def means(
        self,
        job: QueueJob,
        machines: Sequence[QueueMachine],
        may_run: Callable[[QueueJob, QueueMachine], bool],
    ) -> list[float]:
        """Its mean seconds on each machine in its quickest way, or inf where it may not run."""
        options = range(len(job.job_class.kinds))
        return [
            min(max(min(self.mean_on(job, own, n) for n in options), LEAST_SECONDS), LONGEST)
            if may_run(job, own)
            else math.inf
            for own in machines
        ]

    @property
    def noise(self) -> float:
        """The variance of log₂ of the times, that nothing explains."""
        return self.model.overall.noise if self._pool.settings.learn else 0.0

    def is_known(self, job: QueueJob, option: int = 0) -> bool:
        """Whether its estimates are in seconds. Until its kind has run, they may be in any unit."""
        return not self._pool.settings.learn or job.job_class.kinds[option] in self.model.kinds

    def has_timed(self, job: QueueJob, machine: QueueMachine) -> bool:
        """Whether its estimate on a machine rests on a run of its kind there, and not on hope."""
        kinds = filter(None, map(self.model.kinds.get, job.job_class.kinds))
        return not self._pool.settings.learn or any(machine.place in own.pairs for own in kinds)

    def warm_for(self, job: QueueJob) -> Sequence[int]:
        """The indexes of the machines that have run its key lately, in order."""
        key = job.event.affinity
        return () if key is None else self._warmth.holders.get(hashed(key), ())

    def cautious_seconds(self, job: QueueJob, machine: QueueMachine, seconds: float) -> float:
        """The time that a job with this estimate should not pass; inf if there are no real ones."""
        if not self.is_known(job):
            return math.inf
        return seconds * self._overruns[machine.index]

    def estimates(
        self, most: int = 10_000, failing: Container[tuple[str, str]] = ()
    ) -> estimates.Estimates:
        """All that has been learned, in up to `most` rows. With none, it costs next to nothing."""
        members = (member for member in self._pool.fleet.members if member.state != "removed")
        found = estimates.summary(self.model, members, most)
        rows = [replace(r, is_failing=(r.kind or "", r.on) in failing) for r in found.rows]
        return replace(found, rows=rows)

    def started(self, job: QueueJob, machine: QueueMachine, seq: int) -> None:
        self.model.begin_trial(machine.name)
        if job.event.affinity is not None:
            self._warmth.start(hashed(job.event.affinity), machine.index, seq)

    def ended(
        self, job: QueueJob, machine: QueueMachine, attempt: Attempt, seconds: float | None
    ) -> None:
        """`seconds` is None unless the attempt succeeded, on a machine that may still run it."""
        index, event = machine.index, job.event
        band = None if event.affinity is None else self._warmth.end(index, attempt.seq)
        if seconds is None:
            return
        estimate, old = attempt.estimate, self._overruns[index]
        option = attempt.demand.option if attempt.demand else 0
        kind = job.job_class.kinds[option]
        is_passed_over = (attempt.seq * 0x9E3779B1 >> 20) % _stride(machine, estimate, seconds)
        if is_passed_over and self._is_settled(kind, index):
            return
        if self._pool.settings.learn:
            cost, name, group = job.cost_on(machine), machine.name, machine.group
            self.model.learn(kind, cost, name, seconds, group, machine.speed, band, job.costs)
            # The estimate at the start may have been a mere guess.
            if not estimate / 4 < seconds < estimate * 4:
                estimate = self.times(job, (machine,), option)[0][1]
        if seconds > 0 and (work := self._least_work(job)) > 1e-30:
            usual = self._usual or seconds / work
            self._usual = usual + (min(seconds / work, 8 * usual) - usual) / 32
        self.mean_seconds += (seconds - self.mean_seconds) / 32 if self.mean_seconds else seconds
        overrun = seconds / estimate
        self._overruns[index] = _FADE * old if overrun < _FADE * old < math.inf else overrun
        self._pages.changed.add(index)

    def _is_settled(self, name: str, index: int) -> bool:
        kind, samples = self.model.kinds.get(name), self._hosts[index].samples
        return kind is not None and kind.samples >= _SETTLED and samples >= _SETTLED // 4

    def machine_changed(self, machine: QueueMachine, is_new: bool) -> None:
        """A new machine may have the index of one that was forgotten."""
        if is_new:
            index = machine.index
            if index < len(self._names):
                self.model.machines.forget(self._names[index])
            self._hosts[index : index + 1] = [
                self.model.meet(machine.member.name, machine.member.group)
            ]
            self._names[index : index + 1] = [machine.member.name]
            self._overruns[index : index + 1] = [math.inf]
            self._warmth.forget(index)
            self._pages.changed.add(index)

    def save(self, changes: Changes) -> dict[str, Any]:
        """Add the pages that have changed. Returns what is to go in the pool's head record."""
        self._pages.save(changes, lambda rows: {"overruns": self._overruns[rows.start : rows.stop]})
        self.model.save(changes)
        self._warmth.save(changes)
        bands = {n: band for n, band in enumerate(self.model.bands) if band.samples}
        head: dict[str, Any] = to_builtins({"overall": self.model.overall, "bands": bands})
        return head | {"usual": self._usual, "mean_seconds": self.mean_seconds}

    def restore(self, head: dict[str, Any], stored: Stored) -> None:
        self._overruns = [x for _, page in self._pages.restore(stored) for x in page["overruns"]]
        self._names, self._usual = list(self._pool.fleet.names), head["usual"]
        self.mean_seconds = head.get("mean_seconds", 0.0)
        self.model.restore(convert(head["overall"], Overall), stored)
        self._hosts = [self.model.machines[name] for name in self._names]
        self._warmth.restore(stored)
        for number, band in head["bands"].items():
            self.model.bands[number] = convert(band, Effect)


def _stride(machine: QueueMachine, estimate: float, seconds: float) -> int:
    """Where a machine ends many jobs a second, one in so many is enough, unless it is far off."""
    if estimate < _QUICK and seconds < 2 * _QUICK:
        return 16
    return 4 if estimate < machine.slots and estimate / 3 < seconds < estimate * 3 else 1
