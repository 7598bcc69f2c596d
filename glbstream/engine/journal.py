"""What happened inside a pool, in order, as plain values.

A pool whose `keeps_journal` is set lists these in `Effects.journal`. They are read after the call
that made them, when the pool has moved on, so each carries all that its reader needs of that
moment. A reader that needs the fleet keeps its own, and follows `MachineChanged`.
"""

from collections.abc import Sequence

from msgspec import Struct

from ..events import JobId
from ..kernel.fleet import Member
from ..numeric.arrays import Floats, Longs
from ..policies.base import Batch
from ..settings import PoolSettings
from .open_jobs import Loads


class Fact(Struct, frozen=True, gc=False):
    """One entry of a journal. Times are seconds on the pool's clock."""


class Offered(Fact, frozen=True):
    """A total or open pool admitted these jobs. The reader replaces the batch's `fleet`."""

    batch: Batch


class OpenedAndEnded(Fact, frozen=True):
    """What became of an open pool's jobs during a batch."""

    batch: Batch
    machines: list[int]  # the first machine of each job that opened...
    loads: list[float]  # ...and its load there
    ends: list[float]  # when each job of `batch.ended` did
    timed_out: int  # So many of those, which are the first, had no `done` event.


class MachineChanged(Fact, frozen=True):
    index: int
    member: Member
    is_new: bool  # It may have the index of a machine that was forgotten.
    peers: Longs | None  # the active machines, if it has just been made level with them
    seq: int  # of the next assignment
    now: float


class Configured(Fact, frozen=True):
    """The pool took new settings. This also says how it stood then."""

    settings: PoolSettings
    seq: int  # of the next assignment
    now: float
    table: Floats  # a copy of its ledger's
    open_jobs: Sequence[tuple[JobId, float, Loads]]  # listed only if `load` has just become "open"
