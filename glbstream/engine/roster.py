"""The rules for who may join a fleet, and the words for refusing."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from .. import limits
from ..errors import InputError
from ..events import Machine, MachineState, Rejection
from ..kernel.fleet import Fleet, Member
from ..settings import PoolSettings
from ..text import quoted

# A name first met within this many jobs is taken to have been there from the start.
_YOUNG = 1024
FULL_OF_PARTS = f"A pool has at most {limits.MACHINES:,} machines, and each resource counts as one."


class Roster:
    """Decides on each change of the fleet, and has its pool `put` the machine in place."""

    def __init__(
        self,
        fleet: Fleet,
        put: Callable[[int, Member, bool, bool], None],
        is_idle: Callable[[int], bool],
        bad_topic: Callable[[Member], str | None],
    ) -> None:
        self.is_learning = True  # until a machine is declared
        self._fleet, self._put, self._is_idle, self._bad_topic = fleet, put, is_idle, bad_topic

    def declare(self, event: Machine, marked: bool, spare: int | None = None) -> Rejection | None:
        """With `marked`, the machine is remembered as one that was declared."""
        index = self._fleet.index.get(event.name)
        if index is None and event.state == "removed":
            return None
        old = Member(event.name, state="removed") if index is None else self._fleet.members[index]
        if old.part_of:
            return Rejection(
                "invalid",
                f"{quoted(old.name)} stands for a resource of the machine {quoted(old.part_of)}. "
                'Change that machine\'s "has", or choose another name.',
            )
        try:
            new = replace(old.changed_by(event), declared=marked or old.declared)
        except InputError as error:
            return Rejection("invalid", f"Machine {quoted(event.name)}: {error}")
        at = spare if index is None else index
        if at is None:
            rejection = self._add([new], joins=True)
        elif not (rejection := self._refusal(new)):
            self._put(at, new, index is None, old.state != "active")
            self._follow_with_parts(new)
        self.is_learning &= rejection is not None
        return rejection

    def add_parts(self, index: int, resources: Iterable[str]) -> bool:
        """Give an active machine an active part for each resource. False if the fleet is full."""
        fleet, machine, new = self._fleet, self._fleet.names[index], list[Member]()
        for resource in resources:
            if (at := fleet.parts.get(machine, {}).get(resource)) is not None:
                self._set_state(at, "active")
                continue
            name = f"{machine}/{resource}"
            while name in fleet.index:  # No resource has a space, so this is no other's name.
                name += " (resource)"
            new.append(Member(name, part_of=machine, resource=resource))
        return self._add(new, joins=False) is None

    def remove_parts(self) -> None:
        """A queue pool has no use for them. They keep their loads, as any removed machine does."""
        for index, member in enumerate(self._fleet.members):
            if member.part_of:
                self._set_state(index, "removed")

    def _follow_with_parts(self, machine: Member) -> None:
        """A part that was removed comes back only when a job could use it."""
        for resource, index in sorted(self._fleet.parts.get(machine.name, {}).items()):
            if self._fleet.members[index].state != "removed":
                self._set_state(
                    index, machine.state if resource in (machine.has or ()) else "removed"
                )

    def _set_state(self, index: int, state: MachineState) -> None:
        if (old := self._fleet.members[index]).state != state:
            self._put(index, replace(old, state=state), False, False)

    def learnt_as_machine(self, event: Machine, settings: PoolSettings) -> str | None:
        """The event's group, if a job had named it earlier and was taken to mean a machine."""
        group = event.group
        if not isinstance(group, str) or (index := self._fleet.active_index.get(group)) is None:
            return None
        is_bare = self._fleet.members[index] == Member(group)
        return group if is_bare and all(m.name != group for m in settings.machines) else None

    def meet(self, names: Iterable[str], seq: int) -> Rejection | None:
        """Check the names that a job gives, and learn the new ones if the pool still learns."""
        new = [name for name in names if name not in self._fleet.index]
        for name in new:
            if not 0 < len(name) <= limits.NAME_CHARS:
                return Rejection(
                    "invalid",
                    f"The machine or group name {quoted(name)} has {len(name):,} characters. "
                    f"Give 1 to {limits.NAME_CHARS}.",
                )
        return self._add(list(map(Member, new)), seq >= _YOUNG) if self.is_learning else None

    def _add(self, members: list[Member], joins: bool) -> Rejection | None:
        """All or none. Unused indexes go first, then those of removed machines that are idle."""
        fleet, wanted = self._fleet, len(members)
        indexes = list(range(len(fleet), min(len(fleet) + wanted, limits.MACHINES)))
        for index, member in enumerate(fleet.members if len(indexes) < wanted else ()):
            if member.state == "removed" and len(indexes) < wanted and self._is_idle(index):
                indexes.append(index)
        if len(indexes) < wanted:
            return Rejection(
                "pool_full",
                f"A pool has at most {limits.MACHINES:,} machines. Remove some, or add a pool.",
            )
        if rejection := next(filter(None, map(self._refusal, members)), None):
            return rejection
        for index, member in zip(indexes, members, strict=True):
            self._put(index, member, True, joins)
        return None

    def _refusal(self, member: Member) -> Rejection | None:
        why = member.state == "active" and not member.part_of and self._bad_topic(member)
        return Rejection("invalid", f"Machine {quoted(member.name)}: {why}") if why else None


def machine_events(old: PoolSettings | None, new: PoolSettings, fleet: Fleet) -> list[Machine]:
    """What a change of settings does to the fleet. It undoes no event that it need not.

    A machine that a list of machines no longer names is drained, and so keeps its loads.
    """
    before = {machine.name: machine for machine in old.machines} if old else {}
    kept = {member.name for member in fleet.members if member.state != "removed"}
    events = []
    for machine in new.machines:
        was = before.pop(machine.name, None)
        changed = {
            field: getattr(machine, field)
            for field in ("group", "speed", "state", "topic", "slots", "has", "kinds", "zone")
            if was is None or getattr(was, field) != getattr(machine, field)
        }
        if changed and (machine.name in kept or "state" in changed):
            events.append(Machine(machine.name, **changed))
    return events + [
        Machine(name, state="draining") for name in before if new.machines and name in kept
    ]


def no_machine(unknown: tuple[str, ...], named: bool) -> Rejection:
    if unknown:
        more = f" and {len(unknown) - 3} more" * (len(unknown) > 3)
        cause = f"The pool does not know {', '.join(map(quoted, unknown[:3]))}{more}."
    elif named:
        cause = "Each option needs a machine that is draining or removed."
    else:
        cause = 'A job with "cost" needs an active machine, and the pool has none.'
    fix = 'Declare machines in the settings, with --machines, or by a "machine" event.'
    return Rejection("no_machine", f"{cause} {fix}")
