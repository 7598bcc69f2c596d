"""Three plain schedulers for jobs that need cores, memory and cards, written apart from the engine.

First fit goes down the queue in order of arrival, and starts every job that has room, on the
quickest machine or on the tightest. EASY backfilling does so on the quickest, but the first job
with no room reserves the machine where it should start soonest. Later jobs go there only if they
should end by then, or use what it leaves. All three are given the costs that the pool is given.
"""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from glbstream.amounts import GPU, ONE, Way, read_has, read_needs
from glbstream.kernel.fleet import Member
from glbstream.numeric.arrays import Floats
from glbstream.offline.simulation.script import Script, plain_seconds

from ..public_traces import MachineTable


class Running(NamedTuple):
    due: float  # by its estimate
    needs: Way
    cards: list[int]


class Box:
    """A fraction of a card goes on the fullest card that can take it."""

    def __init__(self, table: MachineTable) -> None:
        self.table, self.has = table, read_has(table["has"])
        self.member = Member(table["name"], table.get("group"), table.get("speed", 1))
        self.free, self.cards = dict(self.has), [ONE] * (self.has.get(GPU, 0) // ONE)
        self.running: dict[int, Running] = {}

    def cards_for(self, needs: Way) -> list[int] | None:
        """None if there is no room."""
        if any(amount > self.free.get(name, 0) for name, amount in needs):
            return None
        amount = dict(needs).get(GPU, 0)
        able = [card for card, free in enumerate(self.cards) if free >= min(amount, ONE)]
        count = -(-amount // ONE)
        return sorted(able, key=self.cards.__getitem__)[:count] if len(able) >= count else None

    def count(self, needs: Way, cards: list[int], sign: int) -> None:
        for name, amount in needs:
            self.free[name] -= sign * amount
        for card in cards:
            self.cards[card] -= sign * min(dict(needs)[GPU], ONE)
        assert min([*self.free.values(), *self.cards]) >= 0, f"{self.member.name} is overfilled"

    def slack(self, needs: Way) -> float:
        return sum((self.free[name] - amount) / self.has[name] for name, amount in needs)

    def reserved_for(self, needs: Way, now: float) -> tuple[float, "Box"]:
        """When a job should start here, and what it would then leave."""
        then, when = Box(self.table), now
        then.free, then.cards = dict(self.free), list(self.cards)
        for other in sorted(self.running.values()):
            then.count(other.needs, other.cards, -1)
            if (cards := then.cards_for(needs)) is not None:
                then.count(needs, cards, 1)
                return max(when, other.due), then
        raise AssertionError("The job has room already, or never will.")


class Waiting(NamedTuple):
    number: int
    needs: Way
    seconds: dict[Box, float]  # its estimate on each machine that could hold it


Preference = Callable[[Waiting, Box], tuple[float, float]]


def _quickest(job: Waiting, box: Box) -> tuple[float, float]:
    return job.seconds[box], box.slack(job.needs)


def _tightest(job: Waiting, box: Box) -> tuple[float, float]:
    return box.slack(job.needs), job.seconds[box]


RIVALS: dict[str, tuple[Preference, bool]] = {
    "quickest": (_quickest, False),
    "tightest": (_tightest, False),
    "EASY": (_quickest, True),
}


def responses(script: Script, machines: list[MachineTable], rival: str) -> Floats:
    """Each job's seconds from its arrival to its end."""
    prefer, reserves = RIVALS[rival]
    boxes, empty = list(map(Box, machines)), list(map(Box, machines))
    ends, found = [], np.zeros(len(script.jobs))

    def go_down(queue: list[Waiting], now: float) -> list[Waiting]:
        left, reserved, when, spare = [], None, math.inf, None
        full: set[tuple[Box, Way]] = set()
        for job in queue:
            able = []
            for box, seconds in job.seconds.items():
                if (box, job.needs) in full or box.cards_for(job.needs) is None:
                    full.add((box, job.needs))
                elif (
                    box is not reserved
                    or now + seconds <= when
                    or (spare and spare.cards_for(job.needs) is not None)
                ):
                    able.append(box)
            if able:
                box = min(able, key=lambda box: prefer(job, box))
                cards, due = box.cards_for(job.needs) or [], now + job.seconds[box]
                box.count(job.needs, cards, 1)
                box.running[job.number] = Running(due, job.needs, cards)
                if box is reserved and due > when and spare:
                    spare.count(job.needs, spare.cards_for(job.needs) or [], 1)
                end = now + script.seconds(job.number, box.member, now)
                heappush(ends, (end, job.number, box))
                found[job.number] = end - script.arrivals[job.number]
                continue
            left.append(job)
            if reserves and reserved is None:
                offers = {box: box.reserved_for(job.needs, now) for box in job.seconds}
                reserved = min(offers, key=lambda box: (offers[box][0], job.seconds[box]))
                when, spare = offers[reserved]
        return left

    queue: list[Waiting] = []
    for number, now in enumerate([*script.arrivals, math.inf]):
        while ends and ends[0][0] <= now:
            end, ended, box = heappop(ends)
            box.count(*box.running.pop(ended)[1:], -1)
            queue = go_down(queue, end)
        if now < math.inf:
            job = script.jobs[number]
            needs = read_needs(job.needs)[0]
            seconds = {
                box: plain_seconds(job, box.member, now)
                for box, unused in zip(boxes, empty, strict=True)
                if (job.costs is None or box.member.group in job.costs)
                and unused.cards_for(needs) is not None
            }
            queue = go_down([*queue, Waiting(number, needs, seconds)], now)
    assert not queue
    return found
