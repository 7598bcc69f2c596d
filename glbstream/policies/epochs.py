"""The paper's algorithms know the number of jobs, n. A stream has no end, so it is cut into epochs.

An epoch has `horizon` jobs. With no horizon the first has 1,024, and each is twice the last.
"""

from typing import ClassVar

from ..events import Phase
from ..kernel.order import Rule
from ..settings import PoolSettings
from .base import Policy, Work

FIRST_EPOCH = 1024


class Epochal(Policy):
    """A policy that starts afresh in each epoch, and restarts once within it."""

    STORED: ClassVar[tuple[str, ...]] = (
        *Policy.STORED,
        *("phase", "length", "end", "switch_at", "restart_at"),
    )
    READS = ("p", "epsilon", "horizon", "max_job_load")

    def __init__(self, settings: PoolSettings) -> None:
        super().__init__(settings)
        self.length = 0
        self.end = 0  # the seq of the next epoch's first job

    def begin(self, work: Work) -> None:
        """Set up an epoch that runs from the next job up to `self.end`."""
        raise NotImplementedError

    def advance(self, work: Work) -> Phase | None:
        """As `step`, within the epoch."""
        raise NotImplementedError

    def step(self, work: Work) -> Phase | None:
        if work.seq >= self.end:
            if self.length:
                self.epoch += 1
                work.note("epoch", epoch=self.epoch)
            self.length = self.settings.horizon or 2 * self.length or FIRST_EPOCH
            self.end = work.seq + self.length
            self.switch_at = self.restart_at = None
            work.ledger.reset()
            self.begin(work)
        return self.advance(work)

    def plan_halves(self, work: Work, phase: Phase) -> None:
        """Split what is left of the epoch in two. Halves round down."""
        self.phase = phase
        self.restart_at = work.seq + (self.end - work.seq) // 2

    def follow_halves(self, work: Work, rule: Rule) -> Phase | None:
        """Follow a rule, forgetting the loads between the halves."""
        if work.seq == self.restart_at and self.phase != "restarted":  # Replicas share a seq.
            work.ledger.reset()
            work.note("restart", epoch=self.epoch)
            self.phase = "restarted"
        work.assign(rule, until=self.end if self.phase == "restarted" else self.restart_at)
        return self.phase
