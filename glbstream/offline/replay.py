"""Running a log through pools, with no broker, and scoring the result."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from msgspec import Raw
from msgspec.structs import replace

from ..diagnostics.hindsight import Budget, Hindsight
from ..diagnostics.scorecard import Scorecard, Scorecards
from ..engine.effects import Effects, Inputs, Output
from ..engine.pool import PoolCore
from ..engine.pools import Pools
from ..errors import InputError
from ..events import Assignment, Event, Job, Rejection, Tick
from ..settings import TEMPLATE, PoolSettings, Settings
from ..settings.topic_names import Topics
from ..traces import Entry

_BATCH_EVENTS = 2048
_POOL_EVENTS = 32
_BATCH_COSTS = 1 << 18
REJECTIONS_SHOWN = 5
TOPICS = Topics(Settings.name)


def costs_in(job: Job) -> int:
    return sum(map(len, job.options)) if job.options else len(job.costs or ()) or 1


def batches(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """A log in pieces that are worth a call, and small however large its jobs are."""
    batch, costs, size = [], 0, _BATCH_EVENTS
    for entry in entries:
        batch.append(entry)
        if isinstance(job := entry[0], Job):
            costs += costs_in(job)
            if type(job.payload) is Raw:
                costs += len(job.payload) // 64
        if costs >= _BATCH_COSTS or len(batch) >= size:
            yield batch
            # Each pool in a batch pays for its own calls.
            size = max(_BATCH_EVENTS, _POOL_EVENTS * len({entry[0].pool for entry in batch}))
            batch, costs = [], 0
    if batch:
        yield batch


class Batch(NamedTuple):
    """The arguments of `Run.apply`. A topic and its dump are ticked, as the live pool was."""

    entries: list[Entry]
    offsets: Sequence[int]
    is_ticked: bool


class Run:
    """One pass of a log through pools, each with a scorecard.

    With `hindsight`, the jobs are also kept, while they are few enough, for the best lower bound.
    `prepare` sees each pool before its first event. Unless `scored`, there are no scorecards.
    `decide` reads the effects of each call, and assigns the jobs of pools that leave that to it.
    """

    def __init__(
        self,
        settings: Mapping[str, PoolSettings],
        topics: Topics = TOPICS,
        hindsight: bool = True,
        scored: bool = True,
        prepare: Callable[[PoolCore], object] | None = None,
        decide: Callable[[Effects], list[Assignment]] | None = None,
    ) -> None:
        self._scored, self._prepare, self._decide = scored, prepare, decide
        self.pools = Pools(settings, topics, self._observe)
        self.rejected = 0
        self.homeless = 0  # of those, jobs with one `cost` that found no machine
        self.first_rejections: list[tuple[int, Rejection]] = []  # each with its line
        self.first_notices: dict[str, dict[str, Any]] = {}  # the details of one of each kind
        self._cards = Scorecards()
        self._budget = Budget() if hindsight else None
        self._offset = 0
        self._unscored: list[Assignment] = []
        self._event: list[Event | Rejection] = [Tick()]
        self._one = Inputs.of(self._event)

    def _observe(self, pool: PoolCore) -> None:
        if self._prepare:
            self._prepare(pool)
        if self._scored:
            hindsight = Hindsight(self._budget) if self._budget else None
            self._cards[pool.name] = Scorecard(pool, hindsight)

    def apply(
        self, batch: Sequence[Entry], offsets: Sequence[int] = (), is_ticked: bool = False
    ) -> list[Output]:
        """What the entries lead to. With no `offsets`, they are numbered from 0."""
        events, _, times = zip(*batch, strict=True)
        numbers = range(self._offset, self._offset + len(batch))
        effects = self.pools.apply(Inputs.of(events, offsets or numbers, times, is_ticked))
        return self._account(batch, effects)

    def apply_one(self, entry: Entry) -> list[Output]:
        """As `apply`. A queue pool reads no columns, so for one that exists none are built."""
        pool = self.pools.get(entry[0].pool)
        if pool is None or pool.settings.load != "queue":
            return self.apply([entry])
        inputs, effects = self._one, Effects()
        self._event[0], inputs.offsets = entry[0], (self._offset,)
        inputs.times[0] = math.nan if entry[2] is None else entry[2]
        pool.apply(inputs, (0,), effects)
        return self._account((entry,), effects)

    def _account(self, batch: Sequence[Entry], effects: Effects) -> list[Output]:
        self._offset += len(batch)
        if effects.journal:
            self._unscored += self._decide(effects) if self._decide else ()
            self._cards.read(effects)
        for _, notice in effects.notices:
            self.first_notices.setdefault(notice.event, notice.details)
        for output in effects.outputs:
            if type(body := output.body) is Assignment:
                self._unscored.append(body)
            elif type(body) is Rejection and body.reason != "failed":
                self.reject(batch[output.cause], body)
        if len(batch) > 16 or len(self._unscored) >= _BATCH_EVENTS:
            self._score()
        return effects.outputs

    def reject(self, entry: Entry, rejection: Rejection) -> None:
        self.rejected += 1
        if rejection.reason == "no_machine" and isinstance(entry.event, Job):
            self.homeless += entry.event.cost is not None
        if len(self.first_rejections) < REJECTIONS_SHOWN:
            self.first_rejections.append((entry.line, rejection))

    def _score(self) -> None:
        by_pool: dict[str, list[Assignment]] = {}
        for assignment in self._unscored if self._scored else ():
            by_pool.setdefault(assignment.pool, []).append(assignment)
        for name, assignments in by_pool.items():
            self._cards[name].published(assignments)
        self._unscored = []

    def cards(self) -> dict[str, Scorecard]:
        """The scorecards of the pools that have assigned a job."""
        self._score()
        return {name: card for name, card in self._cards.items() if card.pool.counts.jobs}


def best_bound(card: Scorecard) -> float:
    """The lower bound with the whole log in view or, if it was too large, the streaming one."""
    pool = card.pool
    whole = card.hindsight and card.hindsight.lower_bound(pool.settings.p, pool.fleet.speed)
    return max(whole or 0.0, card.lower_bound())


class Measurement(NamedTuple):
    lower_bound: float
    norms: dict[str, float]  # by policy


def measure(
    events: Iterable[Event], settings: PoolSettings, policies: Iterable[str] = ()
) -> Measurement:
    """One pool's lower bound, and the norms of its own policy and of `policies`.

    Nothing is counted first: give `settings` a horizon if the policies should know it.
    """
    others = tuple(name for name in policies if name != settings.policy)
    run = Run({TEMPLATE: replace(settings, shadows=others)})
    for batch in batches(Entry(event, line, None) for line, event in enumerate(events, 1)):
        run.apply(batch)
    if len(cards := list(run.cards().values())) != 1:
        raise InputError(f"The events have usable jobs in {len(cards)} pools. Give one pool's.")
    report = cards[0].report()
    return Measurement(best_bound(cards[0]), {settings.policy: report.norm, **report.shadows})
