"""A pool whose `load` is "total" or "open": it assigns each job as it comes.

Jobs are admitted one by one and decided in batches, with the releases that fall between them.
Whatever else could change a decision (a machine event, a newly learnt name, a timeout) first
settles the jobs before it, so the way in which a log is cut into batches changes nothing.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any, cast

from .. import limits
from ..codec.decoding import lacks_cost
from ..codec.error_messages import no_cost
from ..codec.stored import Changes, Stored
from ..codec.table import Names
from ..events import Done, Event, Job, JobId, Machine, Rejection, Tick
from ..kernel.choice import MACHINE
from ..kernel.ledger import OPEN_JOBS
from ..kernel.offers import NO_GROUPS, scale
from ..kernel.targets import TargetCache, Targets, flat, offers_of
from ..policies.base import Batch, Work
from ..settings import PoolSettings
from ..text import quoted
from . import needs, roster
from .clock import Clock
from .common import Common
from .effects import Inputs, Output
from .journal import Offered, OpenedAndEnded
from .undecided import Undecided, picked

_DEFAULT_TOLERANCE = 3600.0
_TERMS_IN_BATCH = 1 << 20
_NO_INPUTS = Inputs.of([])


def placer_fault(event: Event) -> Rejection | None:
    """Why only a queue pool could use an event. A tick is let pass: it may follow such a pool."""
    if lacks_cost(event):
        return no_cost(event.pool)
    if isinstance(event, Job | Done | Machine | Tick):
        return None
    kind = type(event).__name__.lower()
    return Rejection(
        "invalid",
        f'The pool {quoted(event.pool)} is not a queue, so it takes no "{kind}" events. '
        'Set load = "queue" for it, as with: glbstream worker --load queue',
        event.pool,
    )


class Placer:
    def __init__(self, pool: Common) -> None:
        self._pool = pool
        self._clock = Clock()
        self.now = 0.0  # The clock reads a whole batch ahead, and this is the time of the event.
        self._targets = TargetCache()
        self._undecided = Undecided()
        self._inputs = _NO_INPUTS  # those that are being applied
        self._oldest = -math.inf  # No open job is older than this.

    @property
    def unended(self) -> int:
        return len(self._pool.balancer.open)

    def apply(self, inputs: Inputs, places: Sequence[int]) -> None:
        self._inputs, taken = inputs, 0
        is_open = self._pool.settings.load == "open"
        # After a change to "total", the clock runs until the last open job has ended.
        while not is_open and self.unended and taken < len(places):
            self._take(places[taken : (taken := taken + 1)], is_timed=True)
        self._take(places[taken:], is_timed=is_open)
        self._inputs, self.now = _NO_INPUTS, self._clock.now

    def _take(self, places: Sequence[int], is_timed: bool) -> None:
        """Admit each job, and note each end. It runs for every event, so it calls little."""
        pool, inputs, batch = self._pool, self._inputs, self._undecided
        forms, ids, stamps = inputs.events.forms, inputs.events.ids, inputs.times
        timeout = pool.settings.job_timeout if is_timed else None
        is_open, seq = pool.settings.load == "open", pool.counts.jobs
        seq_of, older, newer = pool.recent.seq_of, pool.balancer.open.page_of, batch.open
        may_fill = len(older) + len(places) > limits.OPEN_JOBS
        known, compose = self._targets.get, self._targets.compose
        admitted, ended, terms = batch.places, batch.ended, 0
        last: Names | None = None  # the names that `targets` is for, while the fleet stands still
        reads_needs = self._reads_needs
        for place, now in zip(places, self._times(places, is_timed), strict=False):
            if timeout and now - self._oldest >= timeout and not math.isnan(stamps[place]):
                self._time_out(now, timeout)
            form, job_id = forms[place], ids[place]
            if reads_needs and form != "done" and self._take_by_needs(place, now):
                last, seq = None, pool.counts.jobs + len(admitted)
                continue
            if form is None:
                self.now = now if is_timed else self._clock.now
                self._take_other(place)
                last, reads_needs = None, self._reads_needs
                continue
            if form == "done":
                if job_id in newer:
                    ended += len(admitted), newer.pop(job_id)
                    batch.ends.append(now)
                else:
                    self._finish_older(job_id, now)
                continue
            if (job_id in seq_of or (is_open and (job_id in older or may_fill))) and (
                refusal := self._refusal(job_id, seq, is_open)
            ):
                pool.reject(refusal, place)
                continue
            if form is not last:
                found = known(form) or compose(form) or self._resolve(form, seq, place)
                if found is None or (found.is_wanting and not self._can_run(found, form, place)):
                    last = None
                    continue
                targets, last = found, None if found.is_wanting else form
            if is_open:
                newer[job_id] = len(admitted)
                batch.times.append(now)
            seq_of[job_id], seq = seq, seq + 1
            admitted.append(place)
            batch.targets.append(targets)
            if (terms := terms + targets.size) > _TERMS_IN_BATCH:
                self.settle()
                terms = 0
        self.settle()

    @property
    def _reads_needs(self) -> bool:
        """No machine has resources under older rules. A simulation keeps no account of them."""
        return self._pool.fleet.with_resources > 0 and self._pool.is_deciding

    def _take_by_needs(self, place: int, now: float) -> bool:
        """Returns whether the event is a job with `needs` or `replicas`, which its form hides.

        Its options depend on every choice before it, so it is decided by itself.
        """
        pool, inputs = self._pool, self._inputs
        request = needs.request_in(inputs.events.event(place), pool)
        if not isinstance(request, needs.Request):
            rejection = request
        else:
            self.settle()
            rejection = self._refusal(
                request.job.id, pool.counts.jobs, pool.settings.load == "open"
            )
            rejection = rejection or needs.place(pool, request, inputs, place, now)
        if rejection:
            pool.reject(rejection, place)
        return request is not None

    def _times(self, places: Sequence[int], is_timed: bool) -> Iterable[float]:
        if not is_timed:
            return repeat(0.0)
        stamps, timeout = self._inputs.times, self._pool.settings.job_timeout
        own = stamps if len(places) == len(stamps) else stamps.take(places)
        times: list[float] = self._clock.follow(own, timeout or _DEFAULT_TOLERANCE).tolist()
        return times

    def _take_other(self, place: int) -> None:
        event, rejection = self._inputs.events.event(place), None
        if isinstance(event, Machine):
            rejection = self._pool.declare(event)
        else:
            rejection = event if isinstance(event, Rejection) else placer_fault(event)
        if rejection:
            self._pool.reject(rejection, place)

    def _refusal(self, job_id: JobId, seq: int, is_open: bool) -> Rejection | None:
        pool, batch = self._pool, self._undecided
        older = pool.balancer.open.page_of
        is_unended = job_id in batch.open or (job_id in older and job_id not in batch.older)
        if (is_unended or job_id in pool.recent.seq_of) and (
            duplicate := pool.duplicate(job_id, seq, is_open and is_unended)
        ):
            return duplicate
        if is_open and len(older) - len(batch.older) + len(batch.open) >= limits.OPEN_JOBS:
            return Rejection(
                "pool_full",
                f"The pool has {limits.OPEN_JOBS:,} open jobs, which is the limit. "
                'Send "done" for those that finished, or set job_timeout.',
            )
        return None

    def _resolve(self, names: Names, seq: int, place: int) -> Targets | None:
        pool = self._pool
        if rejection := pool.roster.meet(flat(names), seq):
            pool.reject(rejection, place)
            return None
        targets = self._targets.resolve(names, pool.fleet)
        if targets.unknown:
            pool.note_once("unknown machine", names=list(targets.unknown[:5]))
        return targets

    def _can_run(self, targets: Targets, names: Names, place: int) -> bool:
        self._pool.counts.unknown_names += len(targets.unknown)
        if not targets.size:
            self._pool.reject(roster.no_machine(targets.unknown, named=bool(names)), place)
        return targets.size > 0

    def _finish_older(self, job_id: JobId, now: float) -> None:
        if job_id in self._pool.balancer.open.page_of and job_id not in self._undecided.older:
            self._undecided.end_older(job_id, now)
        else:
            self._pool.counts.ignored_done += 1

    def _time_out(self, now: float, timeout: float) -> None:
        """Release the jobs whose time is up."""
        self.settle()
        pool, self._oldest = self._pool, now
        for job_id, opened, loads in pool.balancer.open:
            if now - opened < timeout:
                self._oldest = opened
                break
            self._undecided.end_older(job_id, now)
            self._undecided.timed_out.append(job_id)
            pool.counts.timed_out += 1
            pool.note_once("jobs timed out", example=job_id, machine=pool.fleet.names[loads[0]])

    def settle(self) -> None:
        """Decide the jobs that were admitted, and release those that have ended."""
        undecided, pool, inputs = self._undecided, self._pool, self._inputs
        if not (undecided.places or undecided.ended):
            return
        counts, fleet = pool.counts, pool.fleet
        places, events = list(undecided.places), inputs.events
        offers, has_group = offers_of(undecided.targets, events.costs, events.starts.take(places))
        groups = fleet.groups()[1] if has_group else NO_GROUPS
        unit = pool.settings.max_job_load or 0.0
        counts.largest, oversize = scale(offers, fleet.speed, groups, counts.largest, unit)
        batch = Batch(
            ids=picked(events.ids, places),
            job=lambda job: cast(Job, events.event(places[job])),
            times=list(undecided.times),
            offers=offers,
            groups=groups,
            fleet=fleet,
            first=counts.jobs,
            ended=list(undecided.ended),
            older=list(undecided.older),
        )
        if pool.keeps_journal:
            pool.record(Offered(batch))
        if pool.is_deciding:
            self._decide(batch)
        pool.recent.record(counts.jobs, batch.ids, pool.settings.dedupe)
        counts.jobs += len(places)
        counts.oversize += oversize
        undecided.clear()

    def _decide(self, batch: Batch) -> None:
        undecided, pool, inputs = self._undecided, self._pool, self._inputs
        places, events = undecided.places, inputs.events
        work, spans = pool.balancer.assign(batch)
        for job_id in batch.older if pool.claims else ():
            pool.room.give_back(pool.claims.pop(job_id))
        pool.effects.notices += [(pool.name, notice) for notice in work.notices]
        made = undecided.assignments(pool.name, inputs, work, spans)
        to: Iterable[tuple[str, ...]] = repeat((pool.topics.assignments,))
        if pool.delivers:
            to = (pool.destinations(list(assignment.loads)) for assignment in made)
        pool.effects.outputs += map(Output, made, to, places, picked(events.packed, places))
        self._record_open_jobs(work)

    def _record_open_jobs(self, work: Work) -> None:
        pool, undecided = self._pool, self._undecided
        if pool.keeps_journal and pool.settings.load == "open":
            machines, loads = work.choices.picks[:, MACHINE].tolist(), work.choices.load.tolist()
            ends, timed_out = list(undecided.ends), len(undecided.timed_out)
            pool.record(OpenedAndEnded(work.batch, machines, loads, ends, timed_out))

    def is_idle(self, index: int) -> bool:
        """A simulation's ledger lags behind the fleet, and may have no row for the machine yet."""
        self.settle()
        return not self._pool.balancer.ledger.table[index : index + 1, OPEN_JOBS].any()

    def machine_changed(self, index: int, is_new: bool) -> None:
        self._targets.clear()

    def configured(self, old: PoolSettings) -> None:
        pass

    def save(self, changes: Changes) -> dict[str, Any]:
        return {"clock": self._clock.save()}

    def restore(self, head: dict[str, Any], stored: Stored) -> None:
        self._clock.restore(head["clock"])
        self.now = self._clock.now

    def deletions(self) -> Changes:
        return {}
