"""What goes into a pool and what comes out of it.

The annotations are the contract: `codec` validates against them, and the published JSON Schemas
are generated from them.
"""

from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from . import limits
from .errors import InputError

TextId = Annotated[str, Meta(min_length=1, max_length=limits.ID_CHARS)]
JobId = TextId | int
Name = Annotated[str, Meta(min_length=1, max_length=limits.NAME_CHARS)]
Cost = Annotated[float, Meta(ge=0, le=limits.MAX_COST)]
Speed = Annotated[float, Meta(ge=limits.MIN_SPEED, le=limits.MAX_SPEED)]
Costs = Annotated[dict[str, Cost], Meta(min_length=1)]
MachineState = Literal["active", "draining", "removed"]
Phase = Literal["greedy", "smooth", "restarted"]
Reason = Literal[
    "undecodable",
    "invalid",
    "too_large",
    "unknown_pool",
    "no_machine",
    "duplicate",
    "pool_full",
    "undeliverable",
]


class Job(Struct, frozen=True, omit_defaults=True, gc=False):
    """Work to place. It has exactly one of `cost`, `costs` and `options`.

    `cost` runs on any one active machine. `costs` runs on one of the machines or groups that it
    names. Each of `options` loads all the machines that it names. `payload` is passed through.
    """

    id: JobId
    cost: Cost | None = None
    costs: Costs | None = None
    options: Annotated[list[Costs], Meta(min_length=1)] | None = None
    pool: Name = "default"
    payload: Any = None

    def __post_init__(self) -> None:
        if (self.cost is None) + (self.costs is None) + (self.options is None) != 2:
            raise InputError('A job needs exactly one of "cost", "costs" and "options".')
        if type(self.id) is int and not -(2**63) <= self.id < 2**64:
            raise InputError('"id" does not fit in 64 bits. Send it as a string.')


class Done(Struct, frozen=True, omit_defaults=True, tag="done"):
    """A job has finished. With `load = "open"`, this releases its load."""

    id: JobId
    pool: Name = "default"


class Machine(Struct, frozen=True, omit_defaults=True, tag="machine"):
    """Adds or changes a machine. A field that is left out keeps its value; null clears it."""

    name: Name
    group: Name | UnsetType | None = UNSET
    speed: Speed | UnsetType = UNSET
    state: MachineState | UnsetType = UNSET
    topic: Annotated[str, Meta(max_length=249)] | UnsetType | None = UNSET
    pool: Name = "default"


Event = Job | Done | Machine


class Assignment(Struct, frozen=True, omit_defaults=True, gc=False):
    """Where a job runs.

    `seq` counts the pool's assignments from 0, and `offset` is the job's place in its log.
    `machine` is set when one machine is loaded, and `option` for a job that gave `options`.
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
