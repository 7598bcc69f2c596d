"""What a policy is, and the batch that it works through."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..events import Job, JobId, Notice, Phase
from ..kernel import choice
from ..kernel.fleet import Fleet
from ..kernel.ledger import Books, Ledger
from ..kernel.offers import Groups, Offers
from ..kernel.order import RISE, Rule
from ..numeric.arrays import Floats
from ..rules import RULES
from ..settings import PoolSettings


@dataclass(slots=True)
class Batch:
    """Jobs that were admitted in a row, and those that ended meanwhile. The fleet stood still."""

    ids: Sequence[JobId]
    job: Callable[[int], Job]  # by its place in the batch, for the policies that look at it
    times: Sequence[float]  # on the pool's clock; kept only where loads are open
    offers: Offers
    groups: Groups  # empty unless a job names a group
    fleet: Fleet
    first: int  # the first job's seq
    # Two numbers for each job that ended, in order: how many of the batch came before its end,
    # and its place in the batch or, as ~k, in `older`.
    ended: Sequence[int] = ()
    older: Sequence[JobId] = ()
    is_partial: bool = False  # It is one replica of a job, and the next batch has another.


class Work:
    """A policy's progress through a batch."""

    def __init__(self, batch: Batch, ledger: Ledger, releases: Floats) -> None:
        self.batch = batch
        self.ledger = ledger
        self.size = len(batch.offers.unit)  # A simulation lowers this, to go job by job.
        self.done = 0
        picks = np.empty((self.size, 3), np.int32)
        self.choices = choice.Choices(picks, np.empty(self.size), releases)
        self.notices: list[Notice] = []
        if len(releases):
            after = releases[:, choice.AFTER_JOBS]
            picks[:, choice.RELEASES] = after.searchsorted(np.arange(1, self.size + 1))
            if after[0] == 0:
                choice.release_after(batch.offers, ledger.books, self.choices, 0, 0)

    @property
    def seq(self) -> int:
        """The next job's number in its pool."""
        return self.batch.first + self.done

    def books(self, p: float) -> Books:
        """The ledger for compiled code, with up-to-date trees if the batch needs them.

        A finite `p` makes them fit only for a rule that minimises the rise at that p.
        """
        self.ledger.index(self.batch.groups, float(p))
        return self.ledger.books

    def assign(self, rule: Rule, until: int | None = None) -> None:
        """Follow a rule to the end of the batch, or up to the job whose seq is `until`."""
        self.assign_below(rule, until, 0.0, -1.0)

    def assign_below(
        self, rule: Rule, until: int | None, norm: float, threshold: float
    ) -> tuple[float, bool]:
        """As `assign`, but end after the job that takes the levels' norm above `threshold` units.

        Returns the new norm, and whether it passed.
        """
        stop = self.size if until is None else min(self.size, until - self.batch.first)
        offers, books = self.batch.offers, self.books(rule.p if rule.measure == RISE else math.inf)
        self.done, norm, passed = choice.run(
            rule, offers, books, self.choices, self.done, stop, norm, threshold
        )
        return norm, passed

    def note(self, event: str, **details: Any) -> None:
        self.notices.append(Notice(event, {"seq": self.seq, **details}))


class Policy:
    """Chooses among each job's options. All that it remembers is in `STORED` and the ledger."""

    STORED: ClassVar[tuple[str, ...]] = ("epoch", "rules")
    READS: ClassVar[tuple[str, ...]] = ()  # the settings that its choices depend on
    SEES_LOADS: ClassVar[bool] = True  # whether a job's end can change a later choice

    def __init__(self, settings: PoolSettings) -> None:
        self.settings = settings
        self.epoch = 0
        self.rules = RULES  # the version that it began under, and follows until it is replaced
        self.phase: Phase | None = None
        self.switch_at: int | None = None  # the seq of the first job after the switch
        self.restart_at: int | None = None  # and after the restart

    def step(self, work: Work) -> Phase | None:
        """Assign one or more of the next jobs, all in one epoch and phase. Returns that phase."""
        raise NotImplementedError

    def is_upset_by(self, new: PoolSettings) -> bool:
        """Whether it must start afresh under these settings."""
        old = self.settings
        keys = {"load", *self.READS}
        if "p" in keys and math.isinf(old.p):
            keys.add("epsilon")  # See `working_p`.
        return any(getattr(old, key) != getattr(new, key) for key in keys)

    def take_over(self, old: "Policy", ledger: Ledger) -> None:
        """Called when it replaces another policy, with the loads as they stand."""

    def fleet_changed(self, fleet: Fleet, ledger: Ledger) -> None:
        """Called between batches, when a machine has joined, changed or left."""

    def threshold(self, machines: int) -> float | None:
        """The norm, in units, past which the policy switches."""
        return None

    def save(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.STORED}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self.STORED:
            setattr(self, name, state[name])

    def working_p(self, machines: int) -> float:
        return working_p(self.settings.p, self.settings.epsilon, machines)


def working_p(p: float, epsilon: float, machines: int) -> float:
    """The p that the paper's rules run with: for makespan, one whose norm is within e^ε of it."""
    return p if math.isfinite(p) else max(2.0, math.log(max(machines, 1)) / epsilon)


def smoothing_error(p: float, epsilon: float, machines: int) -> float:
    """The paper's R for a unit of 1: the most by which ψ exceeds the norm."""
    return p * math.expm1(math.log(max(machines, 1)) / p) / epsilon
