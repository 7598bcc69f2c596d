"""The default: the paper's smoothed greedy with its b measured, prices learned, and a guard.

    for each job:
        L = a machine's mean load, had every job so far been like the recent ones
        u = Σa² / Σa over the loads chosen recently, and at most L/2
        R = the load still to come to a machine: L·(jobs left / jobs so far), else u + L/32
        b = 2(p − 1)·sqrt(u·R)
        choose the option with the least Σ wᵢ·[(Sᵢ + b + aᵢ)^p − (Sᵢ + b)^p]
        if that takes a machine above 3p times a lower bound on OPT / m^(1/p):
            choose as `greedy` does instead, until the next review
    at a review, each time the jobs seen have grown by an eighth:
        update the prices y, and set wᵢ = yᵢ^(b / (L + b)), or yᵢ for makespan
        halve the say that past jobs have in L and u

sqrt(u·R) is how far chance will still move a machine's load, so a smaller imbalance is not worth
paying for. On any input the norm is at most 4p·OPT; docs/reference/auto.md has the proof.
Where jobs finish,
it follows the rule of priced.py at p = 2, and is `greedy` at any other p.
"""

import math
from typing import Any

import numpy as np

from ..kernel.choice import Choices, part, pick, take
from ..kernel.fleet import Fleet
from ..kernel.ledger import LEVEL, PRICE, WEIGHT, Books, Ledger, reweigh
from ..kernel.offers import TARGET, WIDTH, Offers
from ..kernel.order import RISE, Rule
from ..numeric.arrays import Floats
from ..numeric.compiled import jit, jit_inline
from ..rules import FIRST_RULES
from ..settings import PoolSettings
from . import priced
from .base import Policy, Work
from .market import reprice, sell

RATIO_PER_P = 4  # what the proof gives for _CAP_PER_P
_CAP_PER_P = 3
_SMOOTHING = 2.0
_LOOKAHEAD = 1 / 32
_LARGEST_SIZE = 1 / 2
_FADE = 1 / 2
_REVIEW_GROWTH = 1 / 8
_MOST_SALES_PER_MACHINE = 8  # between reviews, so that an old pool still follows a new mix
_MEMBERS_PER_JOB = 16  # of groups, that learning may visit on average

# The entries of the policy's memory, which are part of the stored format.
_RECENT = 0  # jobs, of which the older count for less...
_LOAD = 1  # ...Σa over their chosen loads...
_SQUARES = 2  # ...and Σa²
_JOBS = 3
_LEAST = 4  # the sum of each job's least total load
_PEAK = 5  # the highest load that some job must put on a machine
_TRIPPED = 6  # whether the guard has refused a choice since the last review
_SALES = 7  # jobs that the prices have learned from
_NEXT_SALE = 8  # in _JOBS
_NEXT_REVIEW = 9  # in _SALES


class Auto(Policy):
    READS = ("p", "horizon")

    def __init__(self, settings: PoolSettings) -> None:
        super().__init__(settings)
        self.memory: Floats = np.zeros(_NEXT_REVIEW + 1)

    def step(self, work: Work) -> None:
        settings, machines = self.settings, work.batch.fleet.active
        p = self.working_p(machines)
        offers, choices, speed = work.batch.offers, work.choices, work.batch.fleet.speed
        if self._is_priced:
            priced.run(
                offers, work.books(math.inf), choices, self.memory, speed, work.done, work.size
            )
        elif settings.load == "total":
            aim = (float(p), float(settings.p), float(settings.horizon or 0), float(machines))
            _run(offers, work.books(p), choices, self.memory, *aim)
        else:
            work.assign(Rule(RISE, p))
        work.done = work.size

    @property
    def _is_priced(self) -> bool:
        return self.settings.load != "total" and self.settings.p == 2 and self.rules > FIRST_RULES

    def fleet_changed(self, fleet: Fleet, ledger: Ledger) -> None:
        if self._is_priced:
            self.memory[priced.NEXT_REVIEW] = 0

    def take_over(self, old: Policy, ledger: Ledger) -> None:
        """Keep a bound on OPT, or the guard would take the loads so far for a fault of ours."""
        memory, levels = self.memory, ledger.table[:, LEVEL]
        if isinstance(old, Auto) and old.settings.load == self.settings.load:
            memory[[_LEAST, _PEAK]] = old.memory[[_LEAST, _PEAK]]
        else:  # Those loads cannot be moved, so they count as jobs that had no choice.
            memory[[_LEAST, _PEAK]] = math.fsum(levels), levels.max(initial=0)

    def save(self) -> dict[str, Any]:
        return super().save() | {"memory": self.memory.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.memory = np.array(state["memory"], np.float64)


@jit
def _run(
    offers: Offers,
    books: Books,
    choices: Choices,
    memory: Floats,
    p: float,
    true_p: float,
    horizon: float,
    machines: float,
) -> None:
    """Assign a batch. `p` is what decisions use, and `true_p` what the pool asked for."""
    spread = math.pow(machines, -1 / p)
    for job in range(len(offers.unit)):
        mean = memory[_LOAD] / memory[_RECENT] * memory[_JOBS] / machines if memory[_JOBS] else 0.0
        b = _smoothing(memory, p, horizon, mean)
        if memory[_SALES] > memory[_NEXT_REVIEW]:
            _review(books, memory, true_p, b / (mean + b) if b else 0.0)

        least, peak = _least_loads(offers, books, job)
        memory[_LEAST] += least
        memory[_PEAK] = max(memory[_PEAK], peak)
        cap = _CAP_PER_P * p * max(memory[_LEAST] / machines, memory[_PEAK] * spread)
        while True:
            rule = Rule(RISE, p, 0.0 if memory[_TRIPPED] else b, 0.0)
            term, machine = pick(rule, offers, books, job)
            if memory[_TRIPPED] or _highest_after(offers, books, term, machine) <= cap:
                break
            memory[_TRIPPED] = True
            _set_weights(books, 0.0)
        take(offers, books, choices, job, term, machine)

        for i in range(offers.terms[term, WIDTH]):
            load = part(offers, books, term, machine, i)[1]
            memory[_LOAD] += load
            memory[_SQUARES] += load * load
        if least > 0 and memory[_JOBS] >= memory[_NEXT_SALE]:
            memory[_NEXT_SALE] = memory[_JOBS] + sell(offers, books, job, least) / _MEMBERS_PER_JOB
            memory[_SALES] += 1
        memory[_JOBS] += 1
        memory[_RECENT] += 1


@jit_inline
def _smoothing(memory: Floats, p: float, horizon: float, mean: float) -> float:
    if mean == 0:
        return 0.0
    size, jobs = min(memory[_SQUARES] / memory[_LOAD], _LARGEST_SIZE * mean), memory[_JOBS]
    ahead = mean * ((horizon - jobs - 1) / jobs) if jobs < horizon else size + _LOOKAHEAD * mean
    return _SMOOTHING * (p - 1) * math.sqrt(size * ahead)


@jit
def _review(books: Books, memory: Floats, p: float, trust: float) -> None:
    # For finite p the levels already show the prices, in the share of S + b that is not b.
    reprice(books.table, p)
    _set_weights(books, trust if p < math.inf else 1.0)
    wait = min(1 + _REVIEW_GROWTH * memory[_SALES], _MOST_SALES_PER_MACHINE * len(books.table))
    memory[_NEXT_REVIEW] = memory[_SALES] + wait
    memory[_TRIPPED] = False
    for entry in (_RECENT, _LOAD, _SQUARES):
        memory[entry] *= _FADE


@jit
def _set_weights(books: Books, trust: float) -> None:
    for row in books.table:
        row[WEIGHT] = math.pow(row[PRICE], trust)
    reweigh(books)


@jit_inline
def _least_loads(offers: Offers, books: Books, job: int) -> tuple[float, float]:
    """The least total load of any of the job's options, and the least highest load of any."""
    groups, first = books.groups, offers.starts[job]
    least = peak = math.inf
    while first < offers.starts[job + 1]:
        target, stop = offers.terms[first, TARGET], first + offers.terms[first, WIDTH]
        total = highest = offers.load[first]
        if target < 0:
            fastest = groups.by_speed[groups.starts[~target + 1] - 1]
            total = highest = total / groups.speed[fastest]
        for term in range(first + 1, stop):
            total, highest = total + offers.load[term], max(highest, offers.load[term])
        least, peak, first = min(least, total), min(peak, highest), stop
    return least, peak


@jit_inline
def _highest_after(offers: Offers, books: Books, term: int, machine: int) -> float:
    """The highest level that a picked option would raise a machine to."""
    highest = 0.0
    for i in range(offers.terms[term, WIDTH]):
        target, load = part(offers, books, term, machine, i)
        if load > 0:
            highest = max(highest, books.table[target, LEVEL] + load)
    return highest
