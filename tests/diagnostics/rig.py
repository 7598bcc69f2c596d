"""A pool with a scorecard and a store, driven as the monitor drives them."""

import heapq
import itertools
import math
import random

import numpy as np

from glbstream.codec.stored import Stored
from glbstream.diagnostics.scorecard import Scorecard, Scorecards
from glbstream.engine.effects import Effects, Inputs
from glbstream.engine.pools import Pools
from glbstream.events import Assignment, Done, Job, Machine, Result
from glbstream.offline.replay import TOPICS
from glbstream.settings import PoolSettings


class Rig:
    def __init__(self, scored=True, **settings):
        self.settings = PoolSettings.parse({"policy": "greedy"} | settings)
        self.cards, effects = Scorecards(), Effects()
        self.pools = Pools({"default": self.settings}, TOPICS, self.cards.add if scored else None)
        self.pools.open("default", effects)
        self.cards.read(effects)
        self.assignments = []
        self.store, self.offset = {}, 0

    @property
    def card(self):
        return self.cards.get("default")

    def apply(self, events, times=None):
        offsets = range(self.offset, self.offset + len(events))
        self.offset = offsets.stop
        effects = self.cards.read(self.pools.apply(Inputs.of(events, offsets, times)))
        outcomes = self.outcomes = effects.bodies()
        assignments = [outcome for outcome in outcomes if isinstance(outcome, Assignment)]
        self.assignments += assignments
        return assignments

    def at(self, time, *events):
        return self.feed(events, [time] * len(events))

    def feed(self, events, times=None):
        assignments = self.apply(list(events), times)
        if self.card:
            self.card.published(assignments)
        return self

    def configure(self, **changes):
        self.settings = self.settings.replace(**changes)
        self.cards.read(self.pools.configure({"default": self.settings}))

    def save(self):
        """Returns the bytes of the scorecard's records that changed."""
        own, scores = self.pools["default"].save(), self.card.save()
        assert not own.keys() & scores.keys()
        written = sum(
            len(data or b"") for key, data in scores.items() if self.store.get(key) != data
        )
        self.store = {key: data for key, data in (self.store | own | scores).items() if data}
        return written

    def restart(self):
        self.save()
        stored = Stored(self.store.items())
        self.pools = Pools({"default": self.settings}, TOPICS)
        self.pools.restore({"default": stored})
        self.cards["default"] = Scorecard.restore(self.pools["default"], stored)


def queue_rig(**settings):
    """A queue pool whose machines need send no heartbeats."""
    plain = {"load": "queue", "policy": "auto", "machine_timeout": 0, "lead": 0, "retry_delay": 0}
    return Rig(**plain | settings)


def working(rig, jobs, gap, failing=0.0, seconds=None, kinds=("k",), until=math.inf):
    """Simulate a queue pool's machines. Returns the arrivals, and each result with its time."""
    rng, now, results = random.Random(0), 0.0, []
    arrivals = [now := now + rng.expovariate(1 / gap) for _ in range(jobs)]
    order = itertools.count()
    coming = [(at, next(order), Job(n, kind=rng.choice(kinds))) for n, at in enumerate(arrivals)]
    while coming and coming[0][0] < until:
        now, _, event = heapq.heappop(coming)
        for body in rig.at(now, event).outcomes:
            if isinstance(body, Result):
                results.append((now, body))
            elif isinstance(body, Assignment):
                takes = (seconds(body) if seconds else 2 * gap) * rng.lognormvariate(0, 0.2)
                error = "exit status 1: out of memory" if rng.random() < failing else None
                done = Done(body.id, seq=body.seq, error=error, result="a secret result")
                heapq.heappush(coming, (now + takes, next(order), done))
    return arrivals, results


def totals(vectors):
    loads = {}
    for vector in vectors:
        for name, load in vector.items():
            loads[name] = loads.get(name, 0) + load
    return loads


def plain_norm(vectors, p):
    loads = np.array([0, *totals(vectors).values()], float)
    return loads.max() and loads.max() * np.linalg.norm(loads / loads.max(), p)


def optimum(jobs, p):
    """By trying every assignment."""
    return min(plain_norm(choice, p) for choice in itertools.product(*jobs))


def busy_log(jobs, seed=0):
    """Every kind of event: all job shapes, a fleet that changes, and jobs that finish."""
    rng, names = random.Random(seed), ["m0", "m1"]
    events = [Machine("m0", group="a"), Machine("m1", group="b", speed=2)]
    for job in range(jobs):
        if rng.random() < 6 / jobs:
            names.append(f"m{len(names)}")
            events.append(Machine(names[-1], group=rng.choice("ab"), speed=rng.uniform(1, 3)))
        if rng.random() < 6 / jobs:
            state = rng.choice(["active", "draining", "removed"])
            events.append(Machine(rng.choice(names[1:]), state=state, speed=rng.uniform(1, 3)))
        cost, drift = rng.uniform(1, 9), 1 + 5 * job / jobs
        gangs = [dict.fromkeys(rng.sample(names, 2), cost / 2), {"m0": cost * 2}]
        shapes = [{"cost": cost}, {"costs": {"a": cost * drift, "b": 9}}, {"options": gangs}]
        events.append(Job(job, **rng.choice(shapes)))
        if rng.random() < 0.05:
            events.append(Done(rng.randrange(job + 1)))
    return events
