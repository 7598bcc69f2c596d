"""The rules for who may join a fleet, and the words for refusing."""

from collections.abc import Callable, Iterable

from .. import limits
from ..events import Machine, Rejection
from ..settings import PoolSettings
from ..text import quoted
from .fleet import Fleet


def machine_events(old: PoolSettings | None, new: PoolSettings) -> list[Machine]:
    """What a change of settings does to the fleet. It undoes no event that it need not.

    A machine that a list of machines no longer names is drained, and so keeps its loads.
    """
    before = {machine.name: machine for machine in old.machines} if old else {}
    events = []
    for machine in new.machines:
        was = before.pop(machine.name, None)
        changed = {
            field: getattr(machine, field)
            for field in ("group", "speed", "state", "topic")
            if was is None or getattr(was, field) != getattr(machine, field)
        }
        if changed:
            events.append(Machine(machine.name, **changed))
    return events + [Machine(name, state="draining") for name in before if new.machines]


def free_slots(fleet: Fleet, wanted: int, is_idle: Callable[[int], bool]) -> list[int] | Rejection:
    """Slots for new machines: unused ones first, then those of removed machines that are idle."""
    slots = list(range(len(fleet), min(len(fleet) + wanted, limits.MACHINES)))
    for slot, member in enumerate(fleet.members if len(slots) < wanted else ()):
        if member.state == "removed" and len(slots) < wanted and is_idle(slot):
            slots.append(slot)
    if len(slots) < wanted:
        return Rejection(
            "pool_full",
            f"A pool has at most {limits.MACHINES:,} machines. Remove some, or use another pool.",
        )
    return slots


def bad_name(names: Iterable[str]) -> Rejection | None:
    for name in names:
        if not 0 < len(name) <= limits.NAME_CHARS:
            return Rejection(
                "invalid",
                f"The machine or group name {quoted(name)} has {len(name):,} characters. "
                f"Give 1 to {limits.NAME_CHARS}.",
            )
    return None


def no_machine(unknown: tuple[str, ...], named: bool) -> Rejection:
    if unknown:
        more = f" and {len(unknown) - 3} more" * (len(unknown) > 3)
        cause = f"The pool does not know {', '.join(map(quoted, unknown[:3]))}{more}."
    elif named:
        cause = "Each option needs a machine that is draining or removed."
    else:
        cause = 'A job with "cost" needs an active machine, and the pool has none.'
    return Rejection(
        "no_machine", f'{cause} List its machines in the settings, or send a "machine" event.'
    )
