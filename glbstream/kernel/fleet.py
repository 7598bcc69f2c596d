"""A pool's machines. Each has an index, which is its row in every array."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from msgspec import UNSET, Struct, convert, to_builtins

from ..amounts import read_has
from ..codec.paged import Pages
from ..codec.stored import Changes
from ..events import Machine, MachineState
from ..numeric.arrays import Floats, Longs
from .offers import EVERY_MACHINE, Groups

_PAGE = 32  # machines in one stored record


class Member(Struct, frozen=True, omit_defaults=True):
    name: str
    group: str | None = None
    speed: float = 1.0
    state: MachineState = "active"
    topic: str | None = None
    slots: int = 1
    declared: bool = False  # as opposed to learnt from a job
    has: dict[str, int] | None = None  # in the units of `amounts.py`
    kinds: list[str] | None = None
    zone: str | None = None
    # A part stands for one resource of a machine. See room.py.
    part_of: str | None = None
    resource: str | None = None

    def changed_by(self, event: Machine) -> "Member":
        """The event has been checked. Raises `InputError` for a bad amount in its `has`."""
        has = self.has if event.has is UNSET else read_has(event.has or {}) or None
        # To announce a machine that was removed is to add it again.
        state = "active" if self.state == "removed" else self.state
        return Member(
            self.name,
            self.group if event.group is UNSET else event.group,
            self.speed if event.speed is UNSET else event.speed,
            state if event.state is UNSET else event.state,
            self.topic if event.topic is UNSET else event.topic,
            event.slots if isinstance(event.slots, int) else self.slots,
            self.declared,
            has,
            self.kinds if event.kinds is UNSET else event.kinds,
            self.zone if event.zone is UNSET else event.zone,
        )


class Fleet:
    """A removed machine keeps its index, and so its load, until a full fleet needs the room."""

    def __init__(self) -> None:
        self.members: list[Member] = []
        self.names: list[str] = []
        self.index: dict[str, int] = {}
        self.active_index: dict[str, int] = {}  # of those that take jobs, without the parts
        self.parts: dict[str, dict[str, int]] = {}  # by their machine, and then their resource
        self.speed: Floats = np.zeros(0)
        self.active = 0  # how many machines take jobs
        self.has_groups = False  # whether any machine has ever had a group
        self.has_topics = False  # or a topic of its own
        self.with_resources = 0  # how many machines declare `has`
        self._is_active = np.zeros(0, np.bool_)
        self._whole: Longs | None = None
        self._groups: tuple[dict[str, int], Groups] | None = None
        self._pages = Pages("machines", _PAGE)

    def __len__(self) -> int:
        return len(self.members)

    def is_active(self, index: int) -> bool:
        return self.members[index].state == "active"

    def active_machines(self) -> Longs:
        return np.flatnonzero(self._is_active)

    def whole_machines(self) -> Longs:
        """The active machines, without their parts."""
        if not self.parts:
            return self.active_machines()
        if self._whole is None:
            self._whole = np.array(sorted(self.active_index.values()), np.int64)
        return self._whole

    def is_machine(self, name: str) -> bool:
        """Whether a job can name it."""
        return name in self.index and self.members[self.index[name]].part_of is None

    def put(self, index: int, member: Member) -> None:
        """Fill the next index, or replace what is in one."""
        if index == len(self):
            self.members.append(member)
            self.names.append(member.name)
            self.speed = np.append(self.speed, 1.0)
            self._is_active = np.append(self._is_active, False)
        else:
            self._take_out(self.members[index])
        self.with_resources += member.has is not None
        if member.part_of and member.resource:
            self.parts.setdefault(member.part_of, {})[member.resource] = index
        self.index[member.name] = index
        if member.state == "active" and not member.part_of:
            self.active_index[member.name] = index
        self.members[index], self.names[index], self.speed[index] = (
            member,
            member.name,
            member.speed,
        )
        self.active += (member.state == "active") - bool(self._is_active[index])
        self._is_active[index] = member.state == "active"
        self.has_groups |= member.group is not None
        self.has_topics |= member.topic is not None
        self._groups = self._whole = None
        self._pages.changed.add(index)

    def _take_out(self, old: Member) -> None:
        del self.index[old.name]
        self.active_index.pop(old.name, None)
        self.with_resources -= old.has is not None
        if old.part_of and old.resource:
            del self.parts[old.part_of][old.resource]
            if not self.parts[old.part_of]:
                del self.parts[old.part_of]

    def copy(self) -> "Fleet":
        fleet = Fleet()
        for index, member in enumerate(self.members):
            fleet.put(index, member)
        return fleet

    def groups(self) -> tuple[dict[str, int], Groups]:
        """Each group's number by its name, and the groups' active machines."""
        if self._groups is None:
            numbers: dict[str, int] = {}
            lists: list[list[int]] = [[]]
            for index, member in enumerate(self.members):
                if member.group is not None and member.group not in numbers:
                    numbers[member.group] = len(lists)
                    lists.append([])
                if member.state == "active" and not member.part_of:
                    lists[EVERY_MACHINE].append(index)
                    if member.group is not None:
                        lists[numbers[member.group]].append(index)
            sizes = [len(indexes) for indexes in lists]
            members = np.array([index for indexes in lists for index in indexes], np.int64)
            order = np.lexsort((self.speed[members], np.repeat(np.arange(len(lists)), sizes)))
            starts = np.cumsum([0, *sizes], dtype=np.int64)
            self._groups = numbers, Groups(starts, members, members[order], self.speed.copy())
        return self._groups

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, lambda rows: to_builtins(self.members[rows.start : rows.stop]))

    def restore(self, pages: Iterable[list[Any]]) -> None:
        for page in pages:
            for fields in page:
                self.put(len(self), convert(fields, Member))
        self._pages.changed.clear()
