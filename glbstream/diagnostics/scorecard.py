"""One pool's diagnostics, kept up as it runs.

A scorecard hears of each job twice. The pool's journal has its options, for the lower bound and
the shadows. Later its owner shows it the assignment that was published, for the loads. What must
happen between two particular assignments waits in a queue, so that batching changes nothing.

A queue pool's job may run several times, or never. There a scorecard hears of each attempt as it
ends, and counts the jobs that finished.
"""

import dataclasses
import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Literal

import numpy as np
from msgspec import Struct, convert, to_builtins

from .. import limits
from ..codec.stored import FORMAT, Changes, Stored, check_format, pack
from ..engine.effects import Effects
from ..engine.journal import Configured, Fact, MachineChanged, Offered
from ..engine.pool import PoolCore
from ..engine.queue.views.attempts import EndedAttempt
from ..events import Assignment
from ..kernel.fleet import Fleet
from ..kernel.ledger import OPEN_JOBS
from ..numeric.arrays import Floats
from ..policies.base import Batch
from .figures import Diagnostics, Estimation
from .finished_work import FinishedWork
from .flow import FlowMeter
from .guarantee import guarantee
from .hindsight import Hindsight
from .published_loads import PublishedLoads
from .resources import resource_use
from .shadows import Shadow
from .stream_bound import StreamBound
from .timeline import Timeline, next_point

_WAITING = 10 * limits.MACHINES  # past this many, assignments are taken to be lost
_attempt_of = attrgetter("attempt")


class _Join(Struct, array_like=True, tag="join"):
    seq: int
    index: int
    name: str
    replaces: str | None


class _Point(Struct, array_like=True, tag="point"):
    seq: int
    lower_bound: float
    jobs: int | None = None  # None in format 1, where it follows from the seq


class Scorecard:
    def __init__(self, pool: PoolCore, hindsight: Hindsight | None = None) -> None:
        """Score a pool from now on: `read` must be given its journal after each call to it.

        `hindsight` is shown the same jobs, and is never stored.
        """
        self.pool, pool.keeps_journal, pool.lists_moves = pool, True, True
        self._fleet = pool.fleet.copy()  # as it stood at the fact that is being read
        standing = pool.standing(with_open_jobs=True)
        self.since = pool.counts.jobs
        self.timeline = Timeline()
        self._hindsight = hindsight
        self.differences = 0  # published outputs that are not what the pool would have published
        self.changed_at: float | None = None  # by the clock of a monitor, which sets it
        self._bound = StreamBound(pool.settings.p)
        self._published = PublishedLoads(pool.settings)
        for index, name in enumerate(pool.fleet.names):
            self._published.name(index, name)
        self._shadows = {
            name: Shadow.taking_over(name, standing, pool.rules, self._published)
            for name in pool.settings.shadows
        }
        self._waiting: deque[_Join | _Point] = deque()
        self._next_seq = self.since  # of the assignment that should be published next
        self._point_at = next_point(0)
        self._levelled = False
        self._deletions: Changes = {}
        self._finished = FinishedWork(self._fleet)
        self._is_queue = pool.queue is not None
        self.meter = FlowMeter(pool, self._fleet, standing)

    @property
    def hindsight(self) -> Hindsight | None:
        self._count_finished()
        return self._hindsight

    def follow(self, pool: PoolCore) -> None:
        """Go on with a later state of the same queue pool. What came between is not counted."""
        self.pool, pool.keeps_journal = pool, True
        self.meter.follow(pool)
        for index, member in enumerate(pool.fleet.members):
            known = self._fleet.members[index] if index < len(self._fleet) else None
            if member != known:
                is_new = known is None or known.name != member.name
                self.read([MachineChanged(index, member, is_new, None, pool.counts.jobs, pool.now)])
        self.read([pool.standing(with_open_jobs=False)])

    def read(self, journal: Iterable[Fact]) -> None:
        for fact in journal:
            if type(fact) is EndedAttempt:
                if fact.on_machines and self._finished.add(fact):
                    self._count_finished()
            elif type(fact) is Offered:
                self._offered(dataclasses.replace(fact.batch, fleet=self._fleet))
            elif type(fact) is MachineChanged:
                self._machine_changed(fact)
            elif type(fact) is Configured:
                self._configured(fact)
            self.meter.read(fact)

    def _offered(self, batch: Batch) -> None:
        for shadow in self._shadows.values():
            shadow.balancer.assign(batch)
        if not batch.ids:
            return
        for _, stop, is_point in self._bound_in_parts(batch, batch.fleet.speed):
            if is_point:
                self._wait(_Point(batch.first + stop, self._bound.value(), self._bound.jobs))

    def _bound_in_parts(self, batch: Batch, speed: Floats) -> Iterator[tuple[int, int, bool]]:
        """Add jobs to the bound. After each part, say whether it ends at a point of the chart."""
        if self._hindsight:
            self._hindsight.add(batch)
        start, size = 0, len(batch.ids)
        while start < size:
            stop = min(size, start + self._point_at - self._bound.jobs)
            self._bound.add(batch, start, stop, speed)
            if is_point := self._bound.jobs == self._point_at:
                self._point_at = next_point(self._point_at)
            yield start, stop, is_point
            start = stop

    def _count_finished(self) -> None:
        if not self._finished:
            return
        batch, speed, indexes, loads = self._finished.take()
        for start, stop, is_point in self._bound_in_parts(batch, speed):
            ends = np.arange(1, stop - start + 1)
            self._published.add_arrays(ends, indexes[start:stop], loads[start:stop])
            if is_point:
                self._add_point(self._bound.jobs, self._bound.value())

    def _machine_changed(self, change: MachineChanged) -> None:
        self._count_finished()
        fleet, index, is_new = self._fleet, change.index, change.is_new
        replaces = fleet.names[index] if is_new and index < len(fleet) else None
        fleet.put(index, change.member)
        self._levelled |= change.peers is not None
        self._bound.machine_changed(index, is_new, is_reused=replaces is not None)
        if self._hindsight:
            self._hindsight.machine_changed(is_reused=replaces is not None)
        for shadow in self._shadows.values():
            shadow.machine_changed(fleet, change)
        if is_new:
            self._wait(_Join(change.seq, index, change.member.name, replaces))

    def _configured(self, change: Configured) -> None:
        self._count_finished()
        settings, rules = change.settings, self.pool.rules
        if self._is_queue or settings.load == "queue":
            self._is_queue, self._next_seq = settings.load == "queue", change.seq
            self._catch_up()
        if settings.p != self._published.settings.p:
            self._bound.change_p(settings.p)
            self.timeline.clear()
            self._waiting = deque(step for step in self._waiting if isinstance(step, _Join))
        self._published.configure(settings)
        old, self._shadows = self._shadows, {}
        for name in dict.fromkeys(settings.shadows):
            if shadow := old.pop(name, None):
                shadow.configure(name, settings, rules)
            self._shadows[name] = shadow or Shadow.taking_over(name, change, rules, self._published)
        for shadow in old.values():
            self._deletions |= shadow.deletions()

    def published(self, assignments: Sequence[Assignment]) -> None:
        """Count assignments, in the order of their seqs, after the pool has seen their jobs."""
        if any(map(_attempt_of, assignments)):
            assignments = [assignment for assignment in assignments if not assignment.attempt]
        start = 0
        while start < len(assignments):
            stop = len(assignments)
            if self._waiting:
                stop = bisect_left(assignments, self._waiting[0].seq, start, key=attrgetter("seq"))
            if run := assignments[start:stop]:
                self.timeline.follow(run, self._published.jobs)
                self._published.add(run)
            reached = assignments[stop].seq if stop < len(assignments) else run[-1].seq + 1
            self._next_seq = min(max(self._next_seq, reached), self.pool.counts.jobs)
            self._catch_up()
            start = stop

    def _wait(self, step: _Join | _Point) -> None:
        self._waiting.append(step)
        if self._is_queue:
            self._next_seq = step.seq
        elif len(self._waiting) > _WAITING:
            self._next_seq = self._waiting[0].seq
        self._catch_up()

    def _catch_up(self) -> None:
        while self._waiting and self._waiting[0].seq <= self._next_seq:
            step = self._waiting.popleft()
            if isinstance(step, _Join):
                self._published.name(step.index, step.name)
            else:
                self._add_point(step.jobs or step.seq - self.since, step.lower_bound)

    def _add_point(self, jobs: int, lower_bound: float) -> None:
        norm = self._published.norm()
        self.timeline.points.append((jobs, norm, _rounded_to(norm, lower_bound)))

    def lower_bound(self) -> float:
        """The streaming bound on OPT for the jobs that were offered."""
        self._count_finished()
        return self._bound.value()

    def report(self, lower_bound: float = 0.0) -> Diagnostics:
        """The figures as they stand. `lower_bound` is one that is known from elsewhere."""
        self._count_finished()
        pool, published, flow = self.pool, self._published, self.meter.report()
        settings, counts, policy = pool.settings, pool.counts, pool.balancer.policy
        names, ledger, norm = pool.fleet.names, pool.balancer.ledger, published.norm()
        bound = _rounded_to(norm, max(lower_bound, self.lower_bound()))
        ratio = norm / bound if bound else math.inf if norm else 1.0
        held = ledger.table[:, OPEN_JOBS]
        open_jobs = {names[index]: int(held[index]) for index in held.nonzero()[0].tolist()}
        if pool.queue and flow:
            own = flow.machines.items()
            open_jobs = {name: jobs for name, use in own if (jobs := use.running + use.waiting)}
        has_open = settings.load != "total" or bool(open_jobs)
        return Diagnostics(
            pool=pool.name,
            policy=settings.policy,
            p=settings.p if math.isfinite(settings.p) else "inf",
            load=settings.load,
            since=self.since,
            jobs=published.jobs,
            rejected=counts.rejected,
            epoch=policy.epoch,
            phase=policy.phase,
            threshold=pool.threshold,
            switch_at=policy.switch_at,
            restart_at=policy.restart_at,
            loads=dict(zip(published.names, published.loads.tolist(), strict=True)),
            open_loads=pool.open_loads if has_open else {},
            open_jobs=open_jobs,
            open_job_count=pool.mode.unended,
            states=_states(pool.fleet, open_jobs if has_open and not self.differences else None),
            norm=norm,
            makespan=published.makespan(),
            lower_bound=bound,
            regret=norm - bound,
            ratio=ratio if math.isfinite(ratio) else None,
            guarantee=guarantee(pool, bound, self.since, self._levelled),
            olo=published.olo(),
            shadows={name: shadow.norm(settings.p) for name, shadow in self._shadows.items()},
            shadows_since={n: s.since for n, s in self._shadows.items() if s.since != self.since},
            ignored_done=counts.ignored_done,
            timed_out=counts.timed_out,
            unknown_names=counts.unknown_names,
            oversize=counts.oversize,
            unusable_loads=published.unusable,
            differences=self.differences,
            flow=flow,
            estimates=_estimation(pool),
            resources=resource_use(pool),
        )

    def save(self) -> Changes:
        """The records that may have changed since the last call. Each kind starts with "score."."""
        self._count_finished()
        changes, self._deletions = self._deletions, {}
        for shadow in self._shadows.values():
            shadow.save(changes)
        head = {
            "format": FORMAT,
            "since": self.since,
            "differences": self.differences,
            "changed_at": self.changed_at,
            "next_seq": self._next_seq,
            "point_at": self._point_at,
            "levelled": self._levelled,
            "waiting": to_builtins(list(self._waiting)),
            "bound": self._bound.save(changes),
            "published": self._published.save(changes),
            "timeline": self.timeline.save(changes),
            "flow": self.meter.save(changes),
        }
        changes["score.head", 0] = pack(head)
        return changes

    @classmethod
    def restore(cls, pool: PoolCore, stored: Stored) -> "Scorecard":
        """Score a pool that was saved at the same moment, before it takes any new settings."""
        head = stored.one("score.head")
        check_format(head["format"])
        card = cls(pool)
        card.since, card._next_seq = head["since"], head["next_seq"]
        card._point_at, card._levelled = head["point_at"], head["levelled"]
        card.differences, card.changed_at = head.get("differences", 0), head.get("changed_at")
        card._waiting = deque(convert(head["waiting"], list[_Join | _Point]))
        names = list(pool.fleet.names)
        for step in reversed(card._waiting):
            if isinstance(step, _Join) and step.replaces is not None:
                names[step.index] = step.replaces
        card._bound.restore(head["bound"], stored)
        card._published.restore(head["published"], stored, names)
        card.timeline.restore(head["timeline"], stored)
        card.meter.restore(head.get("flow"), stored)
        for shadow in card._shadows.values():
            shadow.restore(stored, pool.fleet)
        return card


class Scorecards(dict[str, Scorecard]):
    """The scorecards of some pools, by name."""

    def add(self, pool: PoolCore) -> None:
        self[pool.name] = Scorecard(pool)

    def read(self, effects: Effects) -> Effects:
        """Give each its pool's journal. Do so after every call, before the next."""
        for name, journal in effects.journal.items():
            if name in self:
                self[name].read(journal)
        return effects


def _estimation(pool: PoolCore) -> Estimation | None:
    if pool.queue is None:
        return None
    found = pool.queue.view.estimates(most=0)
    return Estimation(pool.settings.learn, found.samples, found.error)


def _rounded_to(norm: float, bound: float) -> float:
    """A bound that passes the norm by more than rounding could is left to show."""
    return norm if norm < bound <= norm * (1 + 1e-9) else bound


def _states(
    fleet: Fleet, open_jobs: dict[str, int] | None
) -> dict[str, Literal["draining", "drained", "removed"]]:
    """Only open jobs that agree with what was published can show that a machine has drained."""
    return {
        member.name: "drained"
        if member.state == "draining" and open_jobs is not None and member.name not in open_jobs
        else member.state
        for member in (fleet.members if fleet.active < len(fleet) else ())
        if member.state != "active"
    }
