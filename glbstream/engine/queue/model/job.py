"""A job that a queue pool looks after, its states, and its attempts."""

import math
from typing import TYPE_CHECKING, Literal

from msgspec import Struct

from ....events import Job, JobId
from ....status import JobStatus, Outcome
from ...effects import Envelope
from .clock import Countdown
from .room import Demand

if TYPE_CHECKING:
    from ..planning.waiting import Line
    from .batches import Batch
    from .classes import JobClass
    from .graph import Node
    from .machine import QueueMachine

NEW, BLOCKED, WAITING = "new", "blocked", "waiting"
HELD, RUNNING, ENDED = "held", "running", "ended"

# Each state, with those that may follow it.
JOB_STATES = {
    # Between two other states. It leaves this one within the same event.
    NEW: (BLOCKED, WAITING, HELD, RUNNING, ENDED),
    # At the gate, for the reason in its `block`. It may expire.
    BLOCKED: (NEW,),
    # It needs only a machine with room. It may expire.
    WAITING: (HELD, RUNNING, NEW),
    # Handed to a machine ahead of its turn, under `lead`. Coming back costs no attempt.
    HELD: (RUNNING, NEW),
    # In a slot. It comes back if it fails, times out, loses its machine or is handed back.
    RUNNING: (NEW,),
    # It has its one result.
    ENDED: (),
}

# Sums of work are kept in whole units, so that they are the same in any order of adding.
UNITS = float(2**30)  # in a second
NOWHERE = -1  # in place of a machine's index
# A waiting job's owner, minus its priority, its rank and its number. An owner's least goes first.
Turn = tuple[str, int, float, int]


class Block(Struct, frozen=True, array_like=True, gc=False):
    reason: Literal["after", "delay", "pause", "limit"]
    limit: str = ""


class Attempt(Struct, omit_defaults=True, gc=False):
    """One assignment of a job. `start` and `end` are on the pool's clock."""

    seq: int
    machine: str
    instance: str | None = None
    offset: int = 0  # of the event that handed it out
    estimate: float = 0.0
    cautious_seconds: float = math.inf  # which it should not pass. Only `lead` uses this.
    demand: Demand | None = None
    cards: tuple[int, ...] = ()
    charge_rate: float = 0.0  # the work that its owner is charged for each second...
    charged: float = 0.0  # ...and what was charged beforehand
    start: float | None = None
    start_tick: float | None = None  # the time of the last tick before that
    start_date: float | None = None  # the same moment in the world's time, only for people
    timeout: Countdown | None = None
    is_recalled: bool = False  # Its machine has been asked to drop it, unless it has started.
    end_date: float | None = None
    outcome: Outcome | None = None
    error: str | None = None


class QueueJob(Struct, gc=False, eq=False, kw_only=True):
    """The fields from `number` on are stored. Times are on the pool's clock."""

    id: JobId
    event: Job
    envelope: Envelope | None
    packed: bool
    owner: str  # "" if it names none
    cost: float  # where it has no `costs`
    costs: dict[str, float] | None
    job_class: "JobClass" = None  # type: ignore[assignment]  # It is set as the job is added.
    turn: Turn = ("", 0, 0.0, 0)  # while it waits...
    line: "Line" = None  # type: ignore[assignment]  # ...here
    parents: "tuple[Node, ...]" = ()  # in the order of its `after`
    pending: int = 0  # how many of them it has yet to be told have ended
    batch: "Batch | None" = None
    input_bytes: int = 0  # of the results of the others
    ending: JobStatus | None = None

    number: int  # counts the jobs that the pool has accepted
    offset: int
    size: int  # in bytes
    arrived: float
    date: float | None = None  # of its arrival, only for people
    state: str = NEW
    block: Block | None = None
    not_before: float = 0.0  # the end of its delay
    expiry: Countdown | None = None
    since: float = 0.0  # when it last began to wait
    waited: float = 0.0  # before that
    rank: float = 0.0  # its place among its owner's jobs of its priority
    machine: int = NOWHERE  # that it is planned on, or was handed to
    seconds: float = 0.0  # its estimate where it is planned
    demand: Demand | None = None  # what it would take there
    attempt: Attempt | None = None  # the one in hand
    past: tuple[Attempt, ...] = ()  # the latest few that have ended
    attempts: int = 0
    excused: int = 0  # attempts that do not count towards `max_attempts`
    returns: int = 0  # how often a machine has given it back for no good reason
    error: str | None = None  # of the last attempt that failed
    is_suspect: bool = False  # A machine was lost while it ran there with others.
    least_memory: int = 0  # to grant it, once it has run out
    has_inputs: bool = False  # whether a job in its `after` gave a result
    may_be_in_circle: bool = False
    path: float = 0.0  # the longest chain of work that follows it in its batch...
    path_review: int = 0  # ...as of this review
    is_placed: bool = False  # Its machine was chosen for its batch as a whole.
    is_from_format_2: bool = False  # The fields that came later are ignored, as they were then.

    def cost_on(self, machine: "QueueMachine") -> float:
        """A machine's own entry beats its group's."""
        if (costs := self.costs) is None:
            return self.cost
        return costs[machine.name] if machine.name in costs else costs.get(machine.group or "", 0.0)
