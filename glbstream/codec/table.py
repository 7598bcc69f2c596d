"""Events as columns, which is how a pool reads them. Most never need to be an object."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal, Self

import numpy as np

from ..events import Done, Event, Job, Rejection
from ..numeric.arrays import Floats, Longs
from .wire_types import PACKED_TYPES

# The names in a job: none for `cost`, those in `costs`, or those in each of `options`.
Names = tuple[str, ...] | tuple[tuple[str, ...], ...]
# What a pool must know of an event to begin with. None stands for "look at the event itself".
Form = Names | Literal["done"] | None


@dataclass(slots=True)
class EventTable:
    """Each column has an entry for each event. An event is known by its place."""

    forms: list[Form]
    ids: list[Any]
    payloads: list[Any]
    packed: list[bool]  # whether it came in MessagePack
    starts: Longs  # where its costs are in `costs`, in the order of its names
    costs: Floats
    shares: dict[str, Sequence[int]]  # each pool's places, in the order of their first events
    event: Callable[[int], Event | Rejection]

    def __len__(self) -> int:
        return len(self.forms)

    @classmethod
    def for_queues(cls, events: Sequence[Event | Rejection]) -> Self:
        """A queue pool reads each event itself, so it has no use for the columns."""
        shares = defaultdict[str, list[int]](list)
        for place, event in enumerate(events):
            shares[event.pool].append(place)
        forms: list[Form] = [None] * len(events)
        none = np.zeros(0, np.int64), np.zeros(0)
        return cls(forms, [], [], [], *none, dict(shares), events.__getitem__)

    @classmethod
    def of(cls, events: Sequence[Event | Rejection]) -> Self:
        forms: list[Form] = []
        starts, costs, shares = [], list[float](), defaultdict[str, list[int]](list)
        for place, event in enumerate(events):
            shares[event.pool].append(place)
            starts.append(len(costs))
            if not isinstance(event, Job):
                forms.append("done" if isinstance(event, Done) else None)
            elif event.costs is not None:
                forms.append(tuple(event.costs))
                costs += event.costs.values()
            elif event.options is not None:
                forms.append(tuple(map(tuple, event.options)))
                costs += chain.from_iterable(map(dict.values, event.options))
            elif event.cost is not None:
                forms.append(())
                costs.append(event.cost)
            else:
                forms.append(None)
        return cls(
            forms,
            [getattr(event, "id", None) for event in events],
            [getattr(event, "payload", None) for event in events],
            [isinstance(event, PACKED_TYPES) for event in events],
            np.array(starts, np.int64),
            np.array(costs, np.float64),
            dict(shares),
            events.__getitem__,
        )
