"""The rules for who may join a fleet, and the words for refusing."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from .. import limits
from ..errors import InputError
from ..events import Machine, Rejection
from ..kernel.fleet import Fleet, Member
from ..settings import PoolSettings
from ..text import quoted

# A name first met within this many jobs is taken to have been there from the start.
_YOUNG = 1024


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
        try:
            new = replace(old.changed_by(event), declared=marked or old.declared)
        except InputError as error:
            return Rejection("invalid", f"Machine {quoted(event.name)}: {error}")
        at = spare if index is None else index
        if at is None:
            rejection = self._add([new], joins=True)
        elif not (rejection := self._refusal(new)):
            self._put(at, new, index is None, old.state != "active")
        self.is_learning &= rejection is not None
        return rejection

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
        why = member.state == "active" and self._bad_topic(member)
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
