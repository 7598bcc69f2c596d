"""A machine as a queue pool sees it, and its states."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from ....amounts import ONE
from ....events import JobId
from ....kernel.fleet import Member
from .clock import Countdown
from .job import UNITS, QueueJob, Turn
from .reports import Audit
from .room import APART, Demand, Room

INPUTS_PROTOCOL = 2


class Shape(NamedTuple):
    """All that decides which jobs a machine can run, apart from its name and its group."""

    key: str
    has: Mapping[str, int]
    kinds: frozenset[str] | None
    reads_inputs: bool

    @classmethod
    def of(cls, member: Member, reads_inputs: bool) -> "Shape":
        has = {**(member.has or {}), APART: ONE}
        kinds = None if member.kinds is None else frozenset(member.kinds)
        key = ascii((sorted(has.items()), kinds and sorted(kinds), reads_inputs))
        return cls(key, has, kinds, reads_inputs)


class WrittenOff(Struct, omit_defaults=True):
    """An attempt that the pool has given up on, and that may still be running."""

    id: JobId | None = None  # None if only a heartbeat has told of it
    demand: Demand | None = None
    cards: tuple[int, ...] = ()
    uses: tuple[str, ...] = ()
    offset: int = -1  # of the event that handed it out
    was_stopped: bool = False  # whether its machine has been told to stop it
    absent: float | None = None  # since when its machine's heartbeats have left it out


@dataclass(slots=True, eq=False)
class Process:
    """One start of a machine's program. Each has the machine's slots to itself."""

    instance: str | None  # None until a heartbeat names it, where heartbeats are off
    heard: float
    protocol: int = 1
    timeout: float = 0.0  # the silence after which it is lost...
    welcome: Countdown | None = None  # ...once it has had time to hear of that
    told: float | None = None  # the `machine_timeout` that it was welcomed with
    is_lost: bool = False
    has_left: bool = False
    is_declared: bool = True  # If not, what is known of the machine came from another process.
    newest_held: int | None = None  # the highest seq that it has shown; None if it has no `holding`
    written_off: dict[int, WrittenOff] = field(default_factory=dict)  # by seq; they take its room
    blocked: float = 0.0  # since when there have been any
    missing: dict[int, float] = field(default_factory=dict)  # seqs not in `holding`, and since when
    stall: Countdown | None = None  # By then, the held jobs up to `stall_seq` should have started.
    stall_seq: int = -1
    # These follow from the jobs. Both are by seq, and in that order.
    running: dict[int, QueueJob] = field(default_factory=dict)
    held: dict[int, QueueJob] = field(default_factory=dict)
    work: int = 0  # the estimates of both, in units
    starts: int = 0  # the sum of the running jobs' starts, in units
    lead: int = 0  # the cautious seconds of those held, in units

    def jobs(self) -> list[QueueJob]:
        return [*self.running.values(), *self.held.values()]

    @property
    def is_starting(self) -> bool:
        return not (self.is_declared or self.is_lost or self.has_left)


@dataclass(slots=True, eq=False)
class QueueMachine:
    index: int
    member: Member
    # Stored:
    since: float = 0.0  # when it was declared, or last had a live process
    process: Process | None = None  # the newest
    older: list[Process] = field(default_factory=list)  # those replaced that still have jobs
    retired: list[str] = field(default_factory=list)  # the latest instances that may not return
    is_forgotten: bool = False
    failures: int = 0  # in a row, of kinds that other machines can run
    failed_kinds: list[str] = field(default_factory=list)  # up to two of those
    is_deaf: bool = False  # Its last rest was for missing its orders.
    rests: int = 0  # since its last success
    rests_until: float | None = None
    audit: Audit = field(default_factory=Audit)
    kept_for: int | None = None  # the number of a job that lacked room here in its owner's turn
    # These follow from the rest.
    name: str = ""
    group: str | None = None
    speed: float = 1.0
    shape: Shape = Shape("", {}, None, True)  # noqa: RUF009 (it is immutable)
    shaped_from: object = None
    state: str = "silent"
    slots: int = 1  # that it may use in this state
    is_open: bool = False  # whether it takes jobs
    room: Room = field(default_factory=Room)
    plan: list[Turn] = field(default_factory=list)  # of the jobs planned on it, in order
    planned: int = 0  # their estimates, in units...
    planned_use: dict[str, int] = field(default_factory=dict)  # ...times each amount that they need

    @property
    def place(self) -> str:
        """What the pool learns of: a group, or a machine that is in none."""
        return self.group or self.name

    def processes(self) -> list[Process]:
        return [*self.older, self.process] if self.process else self.older

    def process_of(self, instance: str | None) -> Process | None:
        if (process := self.process) and process.instance == instance:
            return process
        return next((old for old in self.older if old.instance == instance), None)

    @property
    def is_alive(self) -> bool:
        return bool(self.older or (self.process and not self.process.is_lost))

    @property
    def open_seconds(self) -> float:
        """The estimates of all that it has, or is planned to get."""
        return (self.planned + sum(process.work for process in self.processes())) / UNITS

    @property
    def has_jobs(self) -> bool:
        return any(process.running or process.held for process in self.processes())


_ALL, _ONE, _NONE = math.inf, 1, 0

# A machine is in the first state whose test it meets, and takes jobs in so many of its slots.
MACHINE_STATES: tuple[tuple[str, float, Callable[[QueueMachine], object]], ...] = (
    # Long gone. If it beats again, it is asked to declare itself.
    ("forgotten", _NONE, lambda m: m.is_forgotten),
    # By a machine event. Its attempts have failed.
    ("removed", _NONE, lambda m: m.member.state == "removed"),
    # Yet to send a heartbeat, or to say what it now has.
    ("silent", _NONE, lambda m: m.process is None or m.process.is_starting),
    # Stopping or stopped in good order. Only a new instance brings it back.
    ("left", _NONE, lambda m: m.process and m.process.has_left),
    # Unheard for `machine_timeout`. Its attempts have failed. A heartbeat brings it back.
    ("lost", _NONE, lambda m: m.process and m.process.is_lost),
    # By a machine event or the settings. It finishes what it has.
    ("draining", _NONE, lambda m: m.member.state == "draining"),
    # It failed job after job while others succeeded, or it missed its orders.
    ("resting", _NONE, lambda m: m.rests_until is not None),
    # Back from a rest. A success makes it ready, and a failure doubles the rest.
    ("on trial", _ONE, lambda m: m.rests),
    ("ready", _ALL, lambda m: True),
)
