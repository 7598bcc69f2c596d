"""What the machines of a total or open pool have left of their resources.

Each resource of each machine is a member of the fleet, called a part, and so one of the paper's
machines. The ledger has a part's load as a share, in floating point, for the policy. The hard
limits are kept here, in the whole numbers of `amounts.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..amounts import GPU, GPU_MEMORY, ONE, Way
from ..codec.paged import Pages
from ..codec.stored import Changes, Stored
from ..numeric.arrays import Floats, Longs
from .fleet import Fleet

_PAGE = 32  # members in one stored record
Mask = NDArray[np.bool_]


class Ask(NamedTuple):
    """One way to run a job, with its cards set apart."""

    amounts: Way
    cards: int
    share: int  # It takes this much of each card's ONE...
    memory: int  # ...or this much of its memory.
    least_memory: int  # that each card must have

    @classmethod
    def of(cls, way: Way) -> Self:
        amounts = dict(way)
        gpu, memory = amounts.pop(GPU, 0), amounts.pop(GPU_MEMORY, 0)
        cards = -(-gpu // ONE) if gpu else min(memory, 1)
        return cls(tuple(amounts.items()), cards, min(gpu, ONE), 0 if gpu else memory, memory)

    @property
    def resources(self) -> list[str]:
        """Those whose parts it loads."""
        names = [name for name, _ in self.amounts]
        return [*names, GPU] if self.cards else names


class Room:
    """Its arrays have an entry for each member of the fleet, and `machines` are their indexes."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        # A part's use is in its first column. Card c has its share in 2c and its memory in 2c + 1.
        self._used: Longs = np.zeros((0, 1), np.int64)
        self._pages = Pages("room", _PAGE)
        # These follow from the fleet, and are dropped when it changes.
        self._columns: dict[str, tuple[Longs, Longs]] = {}
        self._zones: Longs | None = None
        self._longest_name = 0

    def machine_changed(self, index: int, is_new: bool) -> None:
        self._columns.clear()
        self._zones, self._longest_name = None, 0
        if is_new and self._used[index : index + 1].any():
            self._used[index] = 0
            self._pages.changed.add(index)

    @property
    def zones(self) -> Longs:
        """A number for each machine's zone. One that has no zone is a zone by itself."""
        if self._zones is None:
            first: dict[str | int, int] = {}
            members = enumerate(self._fleet.members)
            self._zones = np.array([first.setdefault(own.zone or i, i) for i, own in members])
        return self._zones

    @property
    def longest_name(self) -> int:
        """The most bytes that a member's name takes in an assignment."""
        if not self._longest_name:
            self._longest_name = max(map(len, map(msgspec.json.encode, self._fleet.names)))
        return self._longest_name

    def large_enough(self, ask: Ask, machines: Longs) -> Longs:
        """Those of the machines that could hold the job if they held nothing else."""
        least = [*ask.amounts, (GPU, ask.cards * ONE), (GPU_MEMORY, ask.least_memory)]
        for name, amount in least:
            if amount and len(machines):
                machines = machines[self._has(name)[machines] >= amount]
        return machines

    def parts(self, ask: Ask, machines: Longs) -> Longs:
        """For each machine, the parts that the job would load, with −1 for one that it lacks."""
        parts = np.empty((len(machines), len(ask.resources)), np.int64)
        for column, name in enumerate(ask.resources):
            parts[:, column] = self._column(name)[1][machines]
        return parts

    def shares(self, ask: Ask, machines: Longs) -> Floats:
        """The load on each of those parts."""
        shares = np.empty((len(machines), len(ask.resources)))
        for column, (name, amount) in enumerate(ask.amounts):
            shares[:, column] = amount / self._has(name)[machines]
        if ask.cards:
            each = ask.memory * ONE / self._has(GPU_MEMORY)[machines] if ask.memory else ask.share
            shares[:, -1] = ask.cards * each / self._has(GPU)[machines]
        return shares

    def fits(self, ask: Ask, machines: Longs, parts: Longs) -> Mask:
        """Whether each machine has room for the job now."""
        self._grow(len(self._fleet), 1)
        fits = np.ones(len(machines), np.bool_)
        for column, (name, amount) in enumerate(ask.amounts):
            fits &= self._used[parts[:, column], 0] + amount <= self._has(name)[machines]
        if ask.cards:
            fits &= (self._left_on_cards(ask, machines, parts[:, -1]) >= 0).sum(axis=1) >= ask.cards
        return fits

    def take(self, ask: Ask, machine: int) -> tuple[list[int], list[int]]:
        """Use room that `fits` has found. Returns what to `give_back`, and the job's cards.

        A share goes on the fullest card that can take it, which keeps whole cards free.
        """
        machines = np.array([machine])
        parts, claims, cards = self.parts(ask, machines)[0], [], []
        for part, (_, amount) in zip(parts.tolist(), ask.amounts, strict=False):
            claims += [part, 0, amount]
        if ask.cards:
            left = self._left_on_cards(ask, machines, parts[-1:])[0].tolist()
            able = [card for card, own in enumerate(left) if own >= 0]
            cards = sorted(able, key=left.__getitem__)[: ask.cards]
            for card in cards:
                claims += [int(parts[-1]), 2 * card + bool(ask.memory), ask.memory or ask.share]
        self._add(claims, 1)
        return claims, cards

    def give_back(self, claims: Sequence[int]) -> None:
        self._add(claims, -1)

    def used(self) -> dict[int, int]:
        """The amount that is in use of each part. A card's memory counts as a share of the card."""
        fleet, found = self._fleet, {}
        for part in np.flatnonzero(self._used.any(axis=1)).tolist():
            row, machine = self._used[part].tolist(), fleet.members[part].part_of or ""
            has = fleet.members[fleet.index[machine]].has if machine in fleet.index else None
            found[part] = sum(row[::2]) + sum(row[1::2]) * ONE // (has or {}).get(GPU_MEMORY, 1)
        return found

    def _add(self, claims: Sequence[int], sign: int) -> None:
        """Each claim is three numbers: a part, a column and an amount."""
        for at in range(0, len(claims), 3):
            part, column, amount = claims[at : at + 3]
            self._used[part, column] += sign * amount
            self._pages.changed.add(part)

    def _left_on_cards(self, ask: Ask, machines: Longs, parts: Longs) -> Longs:
        """What each card of each machine would have left after the job. Below 0, it has no room."""
        counts = self._has(GPU)[machines, None] // ONE
        most = int(counts.max(initial=0))
        self._grow(len(self._fleet), 2 * most)
        used = self._used[parts, : 2 * most]
        # A share of a card counts as that share of its memory, so that the two can be added.
        size = np.maximum(self._has(GPU_MEMORY)[machines, None] // ONE, 1)
        left = (ONE - used[:, ::2] - ask.share) * size - used[:, 1::2] - ask.memory
        return np.where(np.arange(most) < counts, left, -1)

    def _has(self, name: str) -> Longs:
        return self._column(name)[0]

    def _column(self, name: str) -> tuple[Longs, Longs]:
        """How much each machine has of a resource, and its active part for that."""
        if (column := self._columns.get(name)) is None:
            fleet = self._fleet
            has = [own.has.get(name, 0) if own.has else 0 for own in fleet.members]
            parts = np.full(len(fleet), -1)
            for index, own in enumerate(fleet.members):
                if own.resource == name and own.state == "active" and own.part_of:
                    parts[fleet.index[own.part_of]] = index
            column = np.array(has, np.int64), parts
            if any(has) or name == GPU_MEMORY:  # Names that only jobs give must not pile up.
                self._columns[name] = column
        return column

    def _grow(self, rows: int, columns: int) -> None:
        more = max(rows - len(self._used), 0), max(columns - self._used.shape[1], 0)
        if any(more):
            self._used = np.pad(self._used, [(0, more[0]), (0, more[1])])

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, self._page)

    def _page(self, rows: range) -> list[int] | None:
        """What is in use, as claims."""
        used = self._used[rows.start : rows.stop]
        parts, columns = used.nonzero()
        claims: list[int] = np.ravel(
            [parts + rows.start, columns, used[parts, columns]], "F"
        ).tolist()
        return claims or None

    def restore(self, stored: Stored) -> None:
        for _, claims in self._pages.restore(stored):
            self._grow(len(self._fleet), max(claims[1::3]) + 1)
            self._add(claims, 1)
        self._pages.changed.clear()
