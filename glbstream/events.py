"""What goes into a pool and what comes out of it.

The annotations are the contract: `codec` validates against them, and the published JSON Schemas
are generated from them.
"""

import math
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from . import limits, listeners
from .errors import InputError

TextId = Annotated[str, Meta(min_length=1, max_length=limits.ID_CHARS)]
JobId = TextId | int
Name = Annotated[str, Meta(min_length=1, max_length=limits.NAME_CHARS)]
Cost = Annotated[float, Meta(ge=0, le=limits.MAX_COST)]
Speed = Annotated[float, Meta(ge=limits.MIN_SPEED, le=limits.MAX_SPEED)]
Seconds = Annotated[float, Meta(ge=0, le=limits.MAX_SECONDS)]
Seq = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Slots = Annotated[int, Meta(ge=1, le=limits.SLOTS)]
Costs = Annotated[dict[str, Cost], Meta(min_length=1)]
Amounts = dict[str, float | str]  # `amounts.py` reads and checks them
MachineState = Literal["active", "draining", "removed"]
Phase = Literal["greedy", "smooth", "restarted"]
Reason = Literal[
    "undecodable",
    "invalid",
    "too_large",
    "unknown_pool",
    "no_machine",
    "no_room",
    "duplicate",
    "pool_full",
    "undeliverable",
    "failed",
]


class Job(Struct, frozen=True, omit_defaults=True, gc=False):
    """Work to place. It has one of `cost`, `costs` and `options`; in a queue pool it needs none.

    `cost` runs on any one active machine. `costs` runs on one of the machines or groups that it
    names. Each of `options` loads all the machines that it names. `payload` is passed through.
    Only a queue pool reads the fields from `kind` on, except for `needs` and `replicas`.
    `retry_of` is the offset of an ended job that this one runs again, which is done only once.
    """

    id: JobId
    cost: Cost | None = None
    costs: Costs | None = None
    options: Annotated[list[Costs], Meta(min_length=1)] | None = None
    pool: Name = "default"
    payload: Any = None
    kind: Name | None = None
    priority: Annotated[int, Meta(ge=-(2**31), le=2**31 - 1)] = 0
    affinity: TextId | None = None
    delay: Seconds | None = None
    expires: Seconds | None = None
    timeout: Annotated[float, Meta(gt=0, le=limits.MAX_SECONDS)] | None = None
    needs: Amounts | Annotated[list[Amounts], Meta(min_length=1)] | None = None
    replicas: Annotated[int, Meta(ge=1, le=limits.REPLICAS)] | None = None
    max_attempts: Annotated[int, Meta(ge=1, le=limits.ATTEMPTS)] | None = None
    after: Annotated[list[JobId], Meta(max_length=limits.PARENTS)] | None = None
    always: bool = False
    batch: Name | None = None
    owner: Name | None = None
    uses: Annotated[list[Name], Meta(max_length=limits.USES)] | None = None
    retry_of: Seq | None = None

    def __post_init__(self) -> None:
        if (self.cost is None) + (self.costs is None) + (self.options is None) < 2:
            raise InputError('A job needs exactly one of "cost", "costs" and "options".')
        if type(self.id) is int and not -(2**63) <= self.id < 2**64:
            raise InputError('"id" does not fit in 64 bits. Send it as a string.')


class Done(Struct, frozen=True, omit_defaults=True, tag="done", gc=False):
    """A job has finished or, with an `error`, an attempt at it has failed.

    With `load = "open"`, this releases its load. Only a queue pool reads the fields from `seq` on.
    `note` says in what way the result is not the job's whole output. An attempt that was
    `interrupted` by its machine's planned stop does not count. `memory` is the attempt's peak in
    bytes, and `exceeded` names the resource that it ran out of.
    """

    id: JobId
    pool: Name = "default"
    seq: Seq | None = None
    seconds: Seconds | None = None
    result: Any = None
    error: str | None = None
    retry: bool = True
    machine: Name | None = None
    traceback: str | None = None
    note: str | None = None
    interrupted: bool = False
    memory: Cost | None = None
    exceeded: Name | None = None


class Machine(Struct, frozen=True, omit_defaults=True, tag="machine"):
    """Adds or changes a machine. A field that is left out keeps its value; null clears it."""

    name: Name
    group: Name | UnsetType | None = UNSET
    speed: Speed | UnsetType = UNSET
    state: MachineState | UnsetType = UNSET
    topic: Annotated[str, Meta(max_length=249)] | UnsetType | None = UNSET
    pool: Name = "default"
    slots: Slots | UnsetType = UNSET
    has: Amounts | UnsetType | None = UNSET
    kinds: Annotated[list[Name], Meta(max_length=limits.KINDS)] | UnsetType | None = UNSET
    zone: Name | UnsetType | None = UNSET


class Cancel(Struct, frozen=True, omit_defaults=True, tag="cancel"):
    """Ends a queue pool's job, whether it waits or runs.

    With `job_offset` it ends only the job at that offset, and no later one that has its id.
    """

    id: JobId
    pool: Name = "default"
    job_offset: Seq | None = None


class Pause(Struct, frozen=True, omit_defaults=True, tag="pause"):
    """Stops the handing out of a queue pool's jobs: all of them, or those that match each field."""

    kind: Name | None = None
    owner: Name | None = None
    batch: Name | None = None
    pool: Name = "default"


class Resume(Struct, frozen=True, omit_defaults=True, tag="resume"):
    """Ends each pause that has these fields. With none, it ends them all."""

    kind: Name | None = None
    owner: Name | None = None
    batch: Name | None = None
    pool: Name = "default"


class Heartbeat(Struct, frozen=True, omit_defaults=True, tag="heartbeat"):
    """A machine's process is alive. `holding` has the seqs of the assignments that it has.

    One that gives its jobs their assignments' `inputs` says that its `protocol` is 2. `seen` is
    above the seq of each job that has reached it. It gets none while `declared` is false.
    """

    name: Name
    instance: Name
    holding: list[Seq] | None = None
    pool: Name = "default"
    protocol: int = 1
    seen: Seq | None = None
    declared: bool = True


class Leave(Struct, frozen=True, omit_defaults=True, tag="leave"):
    """A machine's process takes nothing new, and hands back the assignments in `unstarted`."""

    name: Name
    instance: Name
    unstarted: list[Seq] = []
    pool: Name = "default"


class Tick(Struct, frozen=True, omit_defaults=True, tag="tick"):
    """Time has passed. On Kafka the dispatcher writes these.

    `seen` is the offset before which it had answered every event when it wrote this one.
    """

    pool: Name = "default"
    seen: Seq | None = None


Event = Job | Done | Machine | Cancel | Pause | Resume | Heartbeat | Leave | Tick


class Assignment(Struct, frozen=True, omit_defaults=True, gc=False):
    """Where a job runs.

    `seq` counts the pool's assignments from 0, and `offset` is the job's place in its log.
    `machine` is set when one machine is loaded, and `option` for a job that gave `options`.
    A queue pool sets `attempt`, from 1, and `cause`: the offset of the event that led to this.
    For a job with `needs`, `option` says which way it runs, `needs` what it is granted, and
    `devices` which cards. `machines` lists the places of its replicas. `inputs` has the results of
    the jobs in its `after`.
    """

    id: JobId
    pool: str
    seq: int
    offset: int
    loads: dict[str, float]
    epoch: int
    machine: str | None = None
    option: int | None = None
    phase: Phase | None = None
    payload: Any = None
    attempt: int | None = None
    kind: str | None = None
    cause: int | None = None
    needs: dict[str, float] | None = None
    devices: dict[str, list[int]] | None = None
    machines: list[str] | None = None
    inputs: Any = None
    batch: str | None = None
    owner: str | None = None

    def progress(self, fraction: float, text: str = "") -> None:
        """In a handler: say how far the job has come, from 0 to 1."""
        if not math.isnan(fraction) and (listener := listeners.of(self)):
            listener.progress(min(max(float(fraction), 0.0), 1.0), str(text))

    def log(self, text: object) -> None:
        """In a handler: add a line to the job's log."""
        if listener := listeners.of(self):
            line = str(text).removesuffix("\n") + "\n"
            listener.write(line.encode(errors="backslashreplace"))


class Result(Struct, frozen=True, omit_defaults=True, gc=False):
    """How a queue pool's job ended.

    `offset` is the job's place in its log, and `cause` that of the event that ended it. `waited`
    is the seconds for which it could have run and did not, and `seconds` how long it last ran.
    """

    id: JobId
    pool: str
    offset: int
    status: Literal["finished", "failed", "cancelled"]
    attempts: int
    waited: float
    machine: str | None = None
    seconds: float | None = None
    result: Any = None
    error: str | None = None
    cause: int | None = None
    traceback: str | None = None
    note: str | None = None
    kind: str | None = None


class Order(Struct, frozen=True, omit_defaults=True, gc=False):
    """What a queue pool tells one instance of a machine.

    `welcome` answers its first heartbeat, with the pool's `machine_timeout`. `run` hands it an
    `assignment`. `stop` ends the assignment `seq`, for a `reason`; with `unless_started`, one
    that has started runs on. `declare` asks it to send its
    machine event again. `retire` says that a newer instance has taken its name.
    """

    type: Literal["welcome", "run", "stop", "declare", "retire"]
    pool: str
    machine: str
    instance: str
    assignment: Assignment | None = None
    seq: int | None = None
    reason: str | None = None
    machine_timeout: float | None = None
    unless_started: bool = False


class Rejection(Struct, frozen=True):
    """Why an event could not be used. On Kafka it becomes a dead letter."""

    reason: Reason
    message: str
    pool: str = "default"  # the pool that counts it


class RejectedError(InputError):
    """Raised in place of an assignment, by the calls that answer for one job."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(reason, message)
        self.reason = reason
        self.message = message

    def __str__(self) -> str:
        return f"{self.reason}: {self.message}"


class Notice(Struct, frozen=True):
    """Something in a pool's life that is worth a log line: a switch, a restart, an epoch."""

    event: str
    details: dict[str, Any]
