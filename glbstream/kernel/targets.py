"""From the names in a job to the terms that it offers.

Jobs in a stream mostly name the same machines, so each list of names is resolved once.
"""

import struct
from collections.abc import Sequence
from itertools import chain, starmap
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec import Struct

from ..codec.table import Names
from ..numeric.arrays import Floats, Ints, Longs
from ..numeric.compiled import jit, signed, unsigned
from .fleet import Fleet
from .offers import EVERY_MACHINE, NO_GROUPS, TARGET, WIDTH, Offers

_CACHED_TERMS = 100_000
_FEW_NAMES = 4  # Such lists are many, and composing one is quicker than finding it among them.
_IN_TURN = -1  # as a _PLACE: the job has one term for each of its costs
_PLACE = 2  # beside a term's TARGET and WIDTH: the place of its cost in the job


class Targets(Struct, frozen=True, gc=False):
    size: int  # terms; 0 if the job can run nowhere
    terms: bytes  # each one's TARGET, WIDTH and _PLACE, in 32 bits
    options: dict[int, int] | None = None  # from an option's first term to its index
    unknown: tuple[str, ...] = ()
    is_wanting: bool = False  # whether it has unknown names, or no term


def flat(names: Names) -> Sequence[str]:
    """Each name once."""
    every: Any = dict.fromkeys(chain.from_iterable(names)) if _has_options(names) else names
    return list(every)


def _has_options(names: Names) -> bool:
    return bool(names) and type(names[0]) is tuple


class TargetCache(dict[Names, Targets]):
    """The targets met since the fleet last changed."""

    def __init__(self) -> None:
        self._terms = 0
        self._plain: dict[Any, bytes] = {}  # the term of each name that means one active machine

    def compose(self, names: Names) -> Targets | None:
        """The targets of names that were each met before, and that do not bear on each other."""
        plain, size, terms = self._plain, len(names), b""
        try:
            if size > _FEW_NAMES:
                return self._keep(names, Targets(size, b"".join([plain[name] for name in names])))
            for name in names:  # For a few, this takes half the time of a join.
                terms += plain[name]
        except KeyError:
            return None
        return Targets(size, terms) if size else None

    def resolve(self, names: Names, fleet: Fleet) -> Targets:
        groups = fleet.groups()[0] if fleet.has_groups else ()
        for name in flat(names):
            if name in fleet.active_index and name not in groups:
                self._plain[name] = _pack_term(fleet.active_index[name], 1, _IN_TURN)
        return self._keep(names, _resolve(names, fleet))

    def _keep(self, names: Names, targets: Targets) -> Targets:
        self._terms += targets.size + len(names) + len(targets.unknown)
        if targets.options is not None:
            self._terms += sum(map(len, names))
        if self._terms > _CACHED_TERMS:
            super().clear()
            self._terms = 0
        self[names] = targets
        return targets

    def clear(self) -> None:
        super().clear()
        self._plain.clear()
        self._terms = 0


def offers_of(targets: Sequence[Targets], costs: Floats, starts: Longs) -> tuple[Offers, bool]:
    """The options of jobs whose costs are at `starts`, and whether any is a group.

    `scale` has yet to turn the costs into loads.
    """
    sizes = np.array([0, *map(_size_of, targets)], np.int64)
    found = np.frombuffer(b"".join(map(_terms_of, targets)), np.int32).reshape(-1, 3)
    terms, load = np.empty((len(found), 2), np.int32), np.empty(len(found))
    has_group = _lay_out(sizes, found, costs, starts, terms, load)
    return Offers(sizes, terms, load, np.empty(len(targets))), has_group


_size_of, _terms_of = attrgetter("size"), attrgetter("terms")


@jit
def _lay_out(
    sizes: Longs, found: Ints, costs: Floats, starts: Longs, terms: Ints, load: Floats
) -> bool:
    """Fill in the terms and their costs, and turn the sizes into where each job's terms start."""
    has_group = False
    for job in range(len(starts)):
        sizes[job + 1] += sizes[job]
        for term in range(unsigned(sizes[job]), unsigned(sizes[job + 1])):
            terms[term, TARGET], terms[term, WIDTH] = found[term, TARGET], found[term, WIDTH]
            place = found[term, _PLACE]
            place = signed(term) - sizes[job] if place == _IN_TURN else place
            load[term] = costs[unsigned(starts[job] + place)]
            has_group |= found[term, TARGET] < 0
    return has_group


def _resolve(names: Any, fleet: Fleet) -> Targets:
    if not names:
        return _targets([(~EVERY_MACHINE, 1, 0)] * bool(fleet.active))
    unknown = [name for name in flat(names) if not fleet.is_machine(name)]
    if _has_options(names):
        rows, options, costs = list[tuple[int, int, int]](), dict[int, int](), 0
        for number, option in enumerate(names):
            indexes = [fleet.active_index.get(name, -1) for name in option]
            if -1 not in indexes:
                options[len(rows)] = number
                rows += [(index, len(indexes), costs + i) for i, index in enumerate(indexes)]
            costs += len(indexes)
        return _targets(rows, options, unknown)
    if unknown:
        unknown = [name for name in unknown if name not in fleet.groups()[0]]
    return _targets(_named_terms(names, fleet), None, unknown)


def _targets(
    rows: list[tuple[int, int, int]],
    options: dict[int, int] | None = None,
    unknown: Sequence[str] = (),
) -> Targets:
    return Targets(
        len(rows),
        b"".join(starmap(_pack_term, rows)),
        options,
        tuple(unknown),
        bool(unknown or not rows),
    )


_pack_term = struct.Struct("3i").pack


def _named_terms(names: Sequence[str], fleet: Fleet) -> list[tuple[int, int, int]]:
    own = {name: index for name in names if (index := fleet.active_index.get(name)) is not None}
    numbers, groups = fleet.groups() if fleet.has_groups else (_NO_NUMBERS, NO_GROUPS)
    rows = []
    for place, name in enumerate(names):
        if name in own:
            rows.append((own[name], 1, place))
        if (group := numbers.get(name)) is None:
            continue
        members = groups.members[groups.starts[group] : groups.starts[group + 1]]
        if any(fleet.members[index].group == name for index in own.values()):
            # A machine's own entry beats its group's, so list the others.
            rows += [(i, 1, place) for i in members.tolist() if fleet.names[i] not in own]
        elif len(members):
            rows.append((~group, 1, place))
    return rows


_NO_NUMBERS: dict[str, int] = {}
