"""Machines that are given each job as it comes, and work through theirs first in, first out.

A call to the engine costs far more than a decision, so jobs go in by the batch, and the pool only
admits them. Its journal says what each offered. They are then taken to the pool's balancer one by
one, and before each decision the jobs that have ended by then are released. That is what their
`done` events would have done. A job on several machines queues on each by itself, and ends when its
last part does.

A shared queue is the same machines with another measure of load. The oldest job takes the first
slot that falls free, which is `least-loaded` with that time as each machine's level.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable
from heapq import heappop, heappush, heapreplace

import numpy as np

from ...engine.balancer import parts
from ...engine.effects import Effects
from ...engine.journal import MachineChanged, Offered
from ...engine.open_jobs import Loads
from ...engine.pool import PoolCore
from ...events import Assignment, Notice
from ...kernel.choice import MACHINE
from ...kernel.ledger import COUNT, LEVEL, Books, charge, release
from ...kernel.offers import WIDTH
from ...numeric.compiled import jit
from ...policies.base import Batch, Work
from ...traces import Entry
from ..replay import Run, batches
from .script import Script
from .timings import Row

_NO_RELEASES = np.zeros((0, 4))


class PlacedMachines:
    def __init__(self, script: Script, is_shared: bool) -> None:
        self._script, self._is_shared = script, is_shared
        self._paced: dict[str, _Paced] = {}

    def attach(self, pool: PoolCore) -> None:
        """Put a new pool on these machines, unless it is a queue."""
        if pool.settings.load != "queue":
            pool.is_deciding, pool.keeps_journal = False, True
            self._paced[pool.name] = _Paced(pool, self._script, self._is_shared)

    def decide(self, effects: Effects) -> list[Assignment]:
        """Place and run the jobs that the pools have just admitted."""
        made: list[Assignment] = []
        for name in [name for name in effects.journal if name in self._paced]:
            for fact in effects.journal[name]:
                if isinstance(fact, MachineChanged):
                    self._paced[name].machine_changed(fact)
                elif isinstance(fact, Offered):
                    notices = self._paced[name].assign(fact.batch, made)
                    effects.notices += [(name, notice) for notice in notices]
        return made

    def drive(self, run: Run, entries: Iterable[Entry]) -> None:
        for batch in batches(entries):
            run.apply(batch)

    def finish(self) -> dict[str, list[Row]]:
        for paced in self._paced.values():
            paced.release_until(math.inf)
        return {name: paced.ran for name, paced in self._paced.items()}


class _Paced:
    def __init__(self, pool: PoolCore, script: Script, is_shared: bool) -> None:
        self._name, self._balancer, self._ledger = pool.name, pool.balancer, pool.balancer.ledger
        self.ran: list[Row] = []
        self._script, self._fleet, self._is_shared = script, pool.fleet.copy(), is_shared
        self._timeout = pool.settings.job_timeout or math.inf
        self._releasing = pool.settings.load == "open" and not is_shared
        self._free_at: defaultdict[int, list[float]] = defaultdict(list)  # a heap of its slots'
        self._ends: list[tuple[float, int, Loads]] = [(math.inf, 0, ())]  # a heap
        if is_shared:
            self._ledger.rebase(is_open=False)

    def machine_changed(self, change: MachineChanged) -> None:
        index, slots = change.index, change.member.slots
        self._fleet.put(index, change.member)
        self._balancer.machine_changed(self._fleet, index, change.is_new, change.peers)
        kept = [] if change.is_new else self._free_at[index]
        self._free_at[index] = sorted(kept + [0.0] * slots)[-slots:]
        if self._is_shared:
            self._ledger.table[index, LEVEL] = self._free_at[index][0]
            self._ledger.changed()

    def assign(self, batch: Batch, made: list[Assignment]) -> list[Notice]:
        batch, names = dataclasses.replace(batch, fleet=self._fleet), self._fleet.names
        work, policy = Work(batch, self._ledger, _NO_RELEASES), self._balancer.policy
        size, arrivals, ends = work.size, self._script.arrivals, self._ends
        machines, loads = work.choices.picks[:, MACHINE].data, work.choices.load.data
        has_gangs = batch.offers.terms[:, WIDTH].max(initial=0) > 1
        is_paced = self._is_shared or (self._releasing and policy.SEES_LOADS)
        for job in range(size):
            number = batch.job(job).payload
            if ends[0][0] <= arrivals[number]:
                self.release_until(arrivals[number])
            if job == work.done:
                work.size = job + 1 if is_paced else size
                phase = policy.step(work)
                work.size = size
            if has_gangs:
                own = parts(work, [job])[0]
                named = {names[i]: load for i, load in zip(own[::2], own[1::2], strict=True)}
            else:
                own, named = (machines[job], loads[job]), {names[machines[job]]: loads[job]}
            self._serve(number, own)
            seq = batch.first + job
            made.append(
                Assignment(
                    batch.ids[job], self._name, seq, number, named, policy.epoch, phase=phase
                )
            )
        return work.notices

    def _serve(self, number: int, loads: Loads) -> None:
        script, now = self._script, self._script.arrivals[number]
        last, work = (-1.0, 0.0, 0), 0.0
        for at in range(0, len(loads), 2):
            index = loads[at]
            free_at = self._free_at[index]
            start = max(free_at[0], now)
            if script.is_as_told or script.jobs[number].options:
                seconds = loads[at + 1] * script.stretches[number]
            else:
                seconds = script.seconds(number, self._fleet.members[index], start)
            heapreplace(free_at, start + seconds)
            last, work = max(last, (start + seconds, start, index)), work + seconds
            if self._is_shared:
                _set_level(self._ledger.books, index, free_at[0])
        end, start, index = last
        self.ran.append((number, index, start, end, work))
        if self._releasing:
            heappush(self._ends, (min(end, now + self._timeout), number, loads))

    def release_until(self, now: float) -> None:
        ends, books = self._ends, self._ledger.books
        while ends[0][0] <= now and len(ends) > 1:
            loads = heappop(ends)[2]
            for at in range(0, len(loads), 2):
                _release(books, loads[at], loads[at + 1])


@jit
def _release(books: Books, machine: int, load: float) -> None:
    release(books, machine, load)


@jit
def _set_level(books: Books, machine: int, level: float) -> None:
    """Charging nothing brings the trees up to date."""
    books.table[machine, LEVEL] = level
    books.table[machine, COUNT] -= 1
    charge(books, machine, 0.0)
