"""Replaying a queue pool's log whose reports answer other choices than the replay's.

A `done` names its attempt by `seq`. Under another policy or other rules the pool hands out jobs in
another order, so it would ignore the reports, and its machines would stay busy for ever.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping

from msgspec.structs import replace

from ..engine.effects import Output
from ..events import Assignment, Cancel, Done, Heartbeat, Job, Leave, Machine, Rejection, Tick
from ..events import Result as Ending
from ..settings import PoolSettings, settings_of
from ..settings.topic_names import Topics
from ..traces import Entry
from .history.logged import Key, LoggedJobs
from .replay import Batch, Run

_LAST_TICKS = 700  # a second each, which outlasts the longest rest of a machine


class Rehearsal:
    """Runs a log as it stands, to find the queue pools whose reports do not fit."""

    def __init__(
        self, batches: Iterable[Batch], settings: Mapping[str, PoolSettings], topics: Topics
    ) -> None:
        self.moved: set[str] = set()  # pools in which a report names another machine than ours
        self._missed: set[Key] = set()
        self._given: defaultdict[Key, dict[int, str | None]] = defaultdict(dict)
        self.unended: set[tuple[str, int]] = set()  # the pool and offset of each such job
        run, jobs = Run(settings, topics, hindsight=False, scored=False), LoggedJobs(settings)
        for batch in batches:
            outputs = deque(run.apply(*batch))
            for place, (entry, offset) in enumerate(zip(batch.entries, batch.offsets, strict=True)):
                own = settings_of(settings, entry.event.pool)
                if own and own.load == "queue" and (logged := jobs.take(entry.event, offset)):
                    key = logged.job.pool, logged.job.id
                    self.unended.add((key[0], logged.offset))
                    if isinstance(entry.event, Done):
                        self._check(key, entry.event)
                    if logged.has_ended:
                        self.unended.remove((key[0], logged.offset))
                        self._given.pop(key, None)
                while outputs and outputs[0].cause == place:
                    self._follow(outputs.popleft().body)
        self.unfit = {pool for pool, _ in self._missed}

    def _check(self, key: Key, report: Done) -> None:
        given = self._given[key]
        if not given or report.seq not in (None, *given):
            self._missed.add(key)
        elif report.machine and report.machine not in given.values():
            self.moved.add(report.pool)

    def _follow(self, body: object) -> None:
        if isinstance(body, Assignment) and body.attempt:
            self._given[body.pool, body.id][body.seq] = body.machine
        elif isinstance(body, Ending) and body.status == "finished":
            self._missed.discard((body.pool, body.id))


def without_clocks(
    settings: Mapping[str, PoolSettings], pools: Collection[str]
) -> dict[str, PoolSettings]:
    """The settings for `OwnChoices`. The log's times do not fit either, so nothing may time out."""
    changed = dict(settings)
    for name in pools:
        own = settings_of(settings, name)
        assert own
        changed[name] = replace(
            own, machine_timeout=0.0, retry_delay=0.0, lead=0.0, job_timeout=None
        )
    return changed


class OwnChoices:
    """Gives each job its logged reports in order, each once the replay has handed the job out."""

    def __init__(self, run: Run, rehearsal: Rehearsal) -> None:
        self._run, self._pools, self._unended = run, rehearsal.unfit, rehearsal.unended
        self._jobs = LoggedJobs(run.pools.settings)
        self._pending: dict[Key, deque[tuple[Entry, int]]] = {}
        self._seqs: dict[Key, int | None] = {}  # of each job in the pool; None while it waits
        # A job that never ends would keep its slot from those that do, so it comes last.
        self._last: list[tuple[Entry, int]] = []
        self._time, self._offset, self._is_ticked = 0.0, 0, False

    def outputs(self, batches: Iterable[Batch]) -> Iterator[Output]:
        for batch in batches:
            self._is_ticked = batch.is_ticked
            for entry, self._offset in zip(batch.entries, batch.offsets, strict=True):
                self._time = max(self._time, entry.time or 0.0)
                yield from self._take(entry, self._offset)
        for _ in range(_LAST_TICKS):
            self._time += 1
            for pool in sorted({pool for pool, _ in self._pending}):
                yield from self._settle(Entry(Tick(pool), 0, self._time), self._offset)
        for entry, offset in self._last:
            yield from self._queue(entry, offset)

    def _take(self, entry: Entry, offset: int) -> Iterator[Output]:
        event = entry.event
        if event.pool not in self._pools:
            yield from self._run.apply([entry], [offset], self._is_ticked)
        elif isinstance(event, Heartbeat | Leave):
            pool = self._run.pools.get(event.pool)
            if pool is None or event.name not in pool.fleet.index:
                declared = Machine(event.name, pool=event.pool)
                yield from self._settle(Entry(declared, entry.line, entry.time), offset)
        elif not isinstance(event, Job | Done | Cancel):
            yield from self._settle(entry, offset)
        elif (logged := self._jobs.take(event, offset)) or isinstance(event, Job):
            logged = logged or self._jobs.open.get((event.pool, event.id))
            if logged and (event.pool, logged.offset) in self._unended:
                self._last.append((entry, offset))
            else:
                yield from self._queue(entry, offset)

    def _queue(self, entry: Entry, offset: int) -> Iterator[Output]:
        assert isinstance(entry.event, Job | Done | Cancel)
        key = entry.event.pool, entry.event.id
        self._pending.setdefault(key, deque()).append((entry, offset))
        yield from self._release(deque([key]))

    def _settle(self, entry: Entry, offset: int) -> Iterator[Output]:
        touched: deque[Key] = deque()
        yield from self._tell(entry, offset, touched)
        yield from self._release(touched)

    def _release(self, touched: deque[Key]) -> Iterator[Output]:
        while touched:
            key = touched.popleft()
            while events := self._pending.get(key):
                (event, line, time), offset = events[0]
                if isinstance(event, Done) and key in self._seqs:
                    if self._seqs[key] is None:
                        break
                    event = replace(event, seq=self._seqs[key], machine=None)
                    self._seqs[key] = None
                elif isinstance(event, Job):
                    event = replace(event, delay=None, expires=None, timeout=None)
                    self._seqs.setdefault(key, None)
                events.popleft()
                if not events:
                    del self._pending[key]
                yield from self._tell(Entry(event, line, time), offset, touched)

    def _tell(self, entry: Entry, offset: int, touched: deque[Key]) -> list[Output]:
        event, outputs = entry.event, self._run.apply([entry], [offset], self._is_ticked)
        for output in outputs:
            if isinstance(body := output.body, Assignment):
                self._seqs[body.pool, body.id] = body.seq
                touched.append((body.pool, body.id))
            elif isinstance(body, Ending):
                self._seqs.pop((body.pool, body.id), None)
                touched.append((body.pool, body.id))
            elif (
                isinstance(body, Rejection)
                and isinstance(event, Job)
                and body.reason not in ("duplicate", "failed")
            ):
                self._seqs.pop((event.pool, event.id), None)
        return outputs
