"""What goes into the engine with its events, and the one value that comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np
from msgspec import Struct

from ..codec.stored import Changes
from ..codec.table import EventTable
from ..events import Assignment, Event, Notice, Order, Rejection, Result
from ..numeric.arrays import Floats
from .journal import Fact


class Envelope(Struct, frozen=True, gc=False):
    """A record as it came. A pool that answers a job later keeps this meanwhile."""

    offset: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]


@dataclass(slots=True)
class Inputs:
    """Events, each known by its place, with where and when they were logged."""

    events: EventTable
    offsets: Sequence[int]
    times: Floats  # in seconds; NaN where there is none
    envelope: Callable[[int], Envelope] | None = None  # None if they did not come in records
    is_ticked: bool = False  # whether the times are producers', and only ticks can be believed

    @classmethod
    def of(
        cls,
        events: Sequence[Event | Rejection],
        offsets: Sequence[int] | None = None,
        times: Sequence[float | None] | None = None,
        is_ticked: bool = False,
    ) -> Self:
        return cls(
            EventTable.of(events),
            range(len(events)) if offsets is None else offsets,
            np.full(len(events), np.nan) if times is None else np.array(times, np.float64),
            is_ticked=is_ticked,
        )


class Forward(Struct, frozen=True):
    """An event is to be sent on to its pool's partition."""

    partition: int


class Output(Struct, gc=False):
    """One thing to publish."""

    body: Assignment | Result | Order | Rejection | Forward
    to: tuple[str, ...]  # its topics
    cause: int  # the place of the event that caused it
    packed: bool = False  # whether it is to be MessagePack
    # The record whose headers it takes, or that a dead letter repeats. None: that of its cause.
    envelope: Envelope | None = None


class Savable(Protocol):
    def save(self) -> Changes: ...


@dataclass(slots=True)
class Effects:
    """All that applying some events has brought about."""

    outputs: list[Output] = field(default_factory=list)  # in the order of their causes
    notices: list[tuple[str, Notice]] = field(default_factory=list)  # each with its pool
    changed: dict[str, Savable] = field(default_factory=dict)  # the pools that need saving
    journal: dict[str, list[Fact]] = field(default_factory=dict)  # of each pool that keeps one

    def changes(self) -> dict[str, Changes]:
        """Each changed pool's records to store. Only a driver that stores them pays for this."""
        return {name: pool.save() for name, pool in self.changed.items()}

    def bodies(self) -> list[Assignment | Result | Order | Rejection | Forward]:
        return [output.body for output in self.outputs]
