"""Several policies on one log, ranked."""

import itertools
import math
import random
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from .. import codec, limits
from ..codec.wire_types import UNCHECKED_TYPES
from ..diagnostics.figures import Diagnostics
from ..diagnostics.scorecard import Scorecard
from ..errors import InputError
from ..events import Done, Event, Job, Machine, Rejection
from ..numeric.norms import norm
from ..settings import PoolSettings, settings_of
from ..settings.pool import Load
from ..settings.topic_names import Topics
from ..traces import Entry
from . import SHARED_QUEUE
from .replay import TOPICS, Run, batches, best_bound, costs_in
from .simulation import Response, Simulation

_HELD_COSTS = 20_000_000  # about 2 GB, where an entry counts as 5 costs besides its own
# Wraps one pass over entries that are in memory, to show its progress.
Track = Callable[[Sequence[Entry], str], Iterable[Entry]]


class Spread(Struct, frozen=True):
    """A policy's norm over random orders of the jobs."""

    runs: int
    mean: float
    stdev: float
    min: float
    max: float


class Aimed(Struct, frozen=True):
    """How `auto` does with p = inf, which aims at the makespan. `norm` is for the pool's own p."""

    makespan: float
    norm: float


@dataclass
class Result:
    """How one policy did in one pool."""

    card: Scorecard
    diagnostics: Diagnostics
    response: Response | None = None
    shuffled: Spread | None = None
    ran: int | None = None  # how many jobs ended, in a simulation
    aimed: Aimed | None = None  # on the best result, for total loads and a finite p

    @property
    def policy(self) -> str:
        return self.diagnostics.policy

    @property
    def placed(self) -> int:
        """How many jobs found room under hard limits. To refuse a job is no way to a low norm."""
        return self.card.pool.counts.limited

    @property
    def score(self) -> float:
        """What policies are ranked by. Less is better."""
        return self.response.mean if self.response else self.diagnostics.norm

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better. The score has no rounding errors, so that equal ones tie."""
        return -self.placed, float(f"{self.score:.11e}")

    def as_json(self) -> dict[str, Any]:
        extras = {"response": self.response, "shuffled": self.shuffled}
        fields = msgspec.structs.asdict(self.diagnostics) | {k: v for k, v in extras.items() if v}
        plain: dict[str, Any] = msgspec.to_builtins(fields)
        return plain


class Comparison:
    """Call `replay` or `simulate`, then `shuffle` if wanted, and then `ranked`."""

    def __init__(
        self, settings: Mapping[str, PoolSettings], policies: Sequence[str], topics: Topics = TOPICS
    ) -> None:
        self._settings, self._topics = settings, topics
        self._policies = policies
        self._runs: dict[str, Run] = {}
        self._aimed: Run | None = None
        self._responses: dict[tuple[str, str], tuple[Response, int]] = {}
        self._shuffled: defaultdict[tuple[str, str], list[float]] = defaultdict(list)

    @property
    def first(self) -> Run:
        """The lower bound is the same for all, so only this run keeps the jobs for it."""
        return self._runs[self._policies[0]]

    def _run(self, policy: str, shadows: tuple[str, ...], hindsight: bool) -> Run:
        settings = {
            name: replace(own, policy=policy, shadows=shadows)
            for name, own in self._settings.items()
        }
        return Run(settings, self._topics, hindsight)

    def replay(self, entries: Iterable[Entry], is_searched: bool = True) -> None:
        """Unless `is_searched`, no work goes into the best lower bound, or the least makespan."""
        for policy in self._policies:
            self._runs[policy] = self._run(policy, (), hindsight=is_searched and not self._runs)
        runs = list(self._runs.values())
        if is_searched and any(map(_may_aim, self._settings.values())):
            aimed = {
                name: replace(own, policy="auto", p=math.inf, shadows=())
                for name, own in self._settings.items()
            }
            runs.append(Run(aimed, self._topics, hindsight=False, scored=False))
            self._aimed = runs[-1]
        for batch in batches(entries):
            for run in runs:
                run.apply(batch)

    def simulate(self, simulation: Simulation, track: Track, latency: float = 0.0) -> None:
        """`latency` is added to each job's response time, and keeps no machine busy."""
        for policy in self._policies:
            self._runs[policy], timings = simulation.run(
                *(self._settings, policy, self._topics),
                hindsight=not self._runs,
                track=lambda entries: track(entries, policy),  # noqa: B023
            )
            for pool, own in timings.items():
                times = own.response()
                times = replace(times, mean=times.mean + latency, p99=times.p99 + latency)
                self._responses[pool, policy] = times, len(own.jobs)

    def shuffle(self, entries: Sequence[Entry], times: int, seed: int, track: Track) -> None:
        rng, (first, *others) = random.Random(seed), self._runs
        for number in range(1, times + 1):
            run = self._run(first, tuple(others), hindsight=False)
            for batch in batches(track(list(_shuffled(entries, rng)), f"shuffle {number}/{times}")):
                run.apply(batch)
            for pool, card in run.cards().items():
                report = card.report()
                for policy, reached in {first: report.norm, **report.shadows}.items():
                    self._shuffled[pool, policy].append(reached)

    def ranked(self) -> dict[str, list[Result]]:
        """Each pool's results, best first. Ties keep the order in which the policies were given."""
        bounds = {pool: best_bound(card) for pool, card in self.first.cards().items()}
        results: dict[str, list[Result]] = {pool: [] for pool in bounds}
        for policy, run in self._runs.items():
            for pool, card in run.cards().items():
                if pool not in results:
                    continue
                # A queue pool's loads are estimates, which differ from run to run.
                first = self.first.pools[pool]
                same = card.pool.counts.jobs == first.counts.jobs and first.queue is None
                same &= not (first.counts.limited and first.counts.rejected)
                figures = card.report(bounds[pool] if same else 0.0)
                if policy == SHARED_QUEUE:
                    figures = replace(figures, policy=policy, load=self._load_of(pool))
                response, ran = self._responses.get((pool, policy), (None, None))
                spread = _spread(self._shuffled[pool, policy])
                results[pool].append(Result(card, figures, response, spread, ran))
        for pool, own in results.items():
            own.sort(key=lambda result: result.rank)
            if self._aimed and self._aimed.pools[pool].counts.limited >= own[0].placed:
                own[0].aimed = self._aimed_at_makespan(pool)
        return results

    def _aimed_at_makespan(self, name: str) -> Aimed | None:
        settings = self.first.pools[name].settings
        if self._aimed is None or not _may_aim(settings):
            return None
        loads = np.array(list(self._aimed.pools[name].loads.values()))
        if len(loads) >= limits.MACHINES:  # It may have forgotten some machines, with their loads.
            return None
        return Aimed(float(loads.max(initial=0.0)), norm(loads, settings.p))

    def _load_of(self, pool: str) -> Load:
        own = settings_of(self._settings, pool)
        return own.load if own else "open"


def _may_aim(settings: PoolSettings) -> bool:
    return settings.load == "total" and math.isfinite(settings.p)


def held(entries: Iterable[Entry], purpose: str, is_queue: bool = False) -> list[Entry]:
    """A log in memory, without its payloads, or a refusal if it is too large for that.

    Fields that its pool would ignore for their type are left out.
    """
    kept, costs = [], 0
    for event, line, time in entries:
        costs += 5
        if type(event) in UNCHECKED_TYPES and not isinstance(event, Rejection):
            read = codec.checked(event)[0]
            event = read if is_queue or not isinstance(read, Rejection) else _plain(event)
        if isinstance(event, Job):
            costs += costs_in(event)
            event = replace(event, payload=None)
        elif isinstance(event, Done):
            event = replace(event, result=None)
        if costs > _HELD_COSTS:
            raise InputError(
                f"{purpose} holds the log in memory, and it passes the limit at line {line:,}. "
                "Use a shorter part of the log."
            )
        kept.append(Entry(event, line, time))
    return kept


def _plain(event: Event) -> Event:
    """Without the fields of a queue pool, which any other ignores, whatever they hold."""
    if isinstance(event, Job):
        return Job(event.id, event.cost, event.costs, event.options, event.pool)
    if isinstance(event, Machine):
        return Machine(event.name, event.group, event.speed, event.state, event.topic, event.pool)
    return Done(event.id, event.pool) if isinstance(event, Done) else event


def by_arrival(entries: Sequence[Entry]) -> list[Entry]:
    """The entries in order of time. One that has none stays behind the entry before it."""
    times, last = [], -math.inf
    for entry in entries:
        times.append(last := last if entry.time is None else entry.time)
    return [entries[i] for i in sorted(range(len(entries)), key=times.__getitem__)]


def _shuffled(entries: Sequence[Entry], rng: random.Random) -> Iterator[Entry]:
    """No job crosses a machine event, so each keeps the options that it had."""
    for is_machine, run in itertools.groupby(entries, lambda e: isinstance(e.event, Machine)):
        part = list(run)
        if not is_machine:
            rng.shuffle(part)
        yield from part


def _spread(norms: list[float]) -> Spread | None:
    if not norms:
        return None
    stdev = statistics.stdev(norms) if len(norms) > 1 else 0.0
    return Spread(len(norms), statistics.fmean(norms), stdev, min(norms), max(norms))
