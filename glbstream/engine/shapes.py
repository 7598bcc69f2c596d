"""From the names in a job to the terms that it offers.

Jobs in a stream mostly name the same machines, so each list of names is resolved once.
"""

import functools
import struct
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import chain

import numpy as np
from msgspec import Struct

from ..codec import ScannedJob
from ..compiled import Longs
from ..events import Job
from .fleet import Fleet
from .offers import EVERY_MACHINE

_CACHED_TERMS = 100_000


class Shape(Struct, frozen=True):
    size: int  # terms; 0 if the job can run nowhere
    terms: bytes  # as `Offers.terms`
    costs: Longs | None  # the place of each term's cost in the job, unless they are simply in order
    options: dict[int, int]  # for `options` jobs: from an option's first term to its index
    has_group: bool
    unknown: tuple[str, ...]


def key_and_costs(job: Job) -> tuple[Hashable, bytes]:
    """What decides a job's shape, and its costs in order, as doubles."""
    if job.options is not None:
        costs = [*chain.from_iterable(map(dict.values, job.options))]
        return tuple(map(tuple, job.options)), _packer(len(costs))(*costs)
    if job.costs is None:
        return None, _packer(1)(job.cost)
    if isinstance(job, ScannedJob):
        return job.names, job.packed
    return tuple(job.costs), _packer(len(job.costs))(*job.costs.values())


@functools.lru_cache(maxsize=1024)
def _packer(count: int) -> Callable[..., bytes]:
    return struct.Struct(f"{count}d").pack


def names_in(job: Job) -> Iterable[str]:
    return job.costs or dict.fromkeys(chain.from_iterable(job.options or ()))


class Shapes(dict[Hashable, Shape]):
    """The shapes met since the fleet last changed."""

    _terms = 0

    def resolve(self, key: Hashable, job: Job, fleet: Fleet) -> Shape:
        shape = _resolve(job, fleet)
        self._terms += shape.size + len(key_and_costs(job)[1]) // 8
        if self._terms > _CACHED_TERMS:
            self.clear()
        self[key] = shape
        return shape

    def clear(self) -> None:
        super().clear()
        self._terms = 0


Term = tuple[int, int, int]  # its target, its width, and the place of its cost in the job


def _resolve(job: Job, fleet: Fleet) -> Shape:
    options: dict[int, int] = {}
    unknown = [name for name in names_in(job) if name not in fleet.index]
    terms: list[Term] = []
    if job.options is not None:
        costs = 0
        for number, option in enumerate(job.options):
            slots = [fleet.index.get(name, -1) for name in option]
            if all(slot >= 0 and fleet.is_active(slot) for slot in slots):
                options[len(terms)] = number
                terms += [(slot, len(slots), costs + i) for i, slot in enumerate(slots)]
            costs += len(slots)
    elif job.costs is not None:
        costs, terms = len(job.costs), _named_terms(list(job.costs), fleet)
        unknown = [name for name in unknown if name not in fleet.groups()[0]]
    else:
        costs, terms = 1, [(~EVERY_MACHINE, 1, 0)] * bool(fleet.active)
    places = [term[2] for term in terms]
    return Shape(
        size=len(terms),
        terms=struct.pack(f"{2 * len(terms)}i", *chain.from_iterable(term[:2] for term in terms)),
        costs=None if places == list(range(costs)) else np.array(places, np.int64),
        options=options,
        has_group=any(term[0] < 0 for term in terms),
        unknown=tuple(unknown),
    )


def _named_terms(names: Sequence[str], fleet: Fleet) -> list[Term]:
    own = {fleet.index[name] for name in names if name in fleet.index}
    own = {slot for slot in own if fleet.is_active(slot)}
    overridden = {fleet.members[slot].group for slot in own}
    numbers, groups = fleet.groups() if fleet.has_groups else ({}, None)
    terms: list[Term] = []
    for place, name in enumerate(names):
        if fleet.index.get(name) in own:
            terms.append((fleet.index[name], 1, place))
        if groups and name in numbers:
            members = groups.members[
                groups.starts[numbers[name]] : groups.starts[numbers[name] + 1]
            ]
            if name in overridden:  # A machine's own entry beats its group's.
                terms += [(slot, 1, place) for slot in members.tolist() if slot not in own]
            elif len(members):
                terms.append((~numbers[name], 1, place))
    return terms
