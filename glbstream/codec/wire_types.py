"""The classes that events are decoded to.

Only a queue pool may mind what the queue's own fields hold. So an event with a bad value in one is
decoded to an unchecked class, which keeps those fields as the bytes that came.
"""

from typing import Any, Literal

from msgspec import UNSET, Raw, defstruct

from ..events import Cancel, Done, Heartbeat, Job, Leave, Machine, Pause, Resume, Tick


class JsonJob(Job, frozen=True):
    payload: Raw = None  # type: ignore[assignment]
    type: Literal["job"] = "job"


class MsgpackJob(Job, frozen=True):
    payload: Raw = None  # type: ignore[assignment]
    type: Literal["job"] = "job"


class JsonDone(Done, frozen=True):
    result: Raw = None  # type: ignore[assignment]


class MsgpackDone(Done, frozen=True):
    result: Raw = None  # type: ignore[assignment]


def _unchecked(base: type, *fields: str, default: Any = None) -> type:
    raw = [(field, Raw, default) for field in fields]
    return defstruct(f"Unchecked{base.__name__}", raw, bases=(base,), frozen=True)


class _MsgpackMachine(Machine, frozen=True):
    pass


# Unknown fields have always been ignored, so a producer may have been sending one of these with a
# meaning of its own. Each is read only if its value has one of these types.
LATER_FIELDS: dict[str, dict[str, tuple[type, ...]]] = {
    "job": {
        "needs": (dict, list),
        "replicas": (int, float),
        "max_attempts": (int, float),
        "after": (list,),
        "always": (bool,),
        "batch": (str,),
        "owner": (str,),
        "uses": (list,),
        "retry_of": (int, float),
    },
    "machine": {"has": (dict,), "kinds": (list,), "zone": (str,)},
}
# A report is not refused for a bad value in one of these, since its result would be lost with it.
EVIDENCE = (
    "seconds",
    "retry",
    "machine",
    "traceback",
    "note",
    "interrupted",
    "memory",
    "exceeded",
)
_QUEUE_FIELDS = "kind", "priority", "affinity", "delay", "expires", "timeout"

# Each is indexed by whether the value is MessagePack, and then by the event's type.
CHECKED: list[dict[str, type]] = [
    {"job": job, "done": done, "machine": Machine}
    | {"cancel": Cancel, "heartbeat": Heartbeat, "leave": Leave, "tick": Tick}
    | {"pause": Pause, "resume": Resume}
    for job, done in [(JsonJob, JsonDone), (MsgpackJob, MsgpackDone)]
]
UNCHECKED: list[dict[str, type]] = [
    {
        "job": _unchecked(own["job"], *_QUEUE_FIELDS, *LATER_FIELDS["job"]),
        "done": _unchecked(own["done"], "seq", "error", *EVIDENCE),
        "machine": _unchecked(machine, "slots", *LATER_FIELDS["machine"], default=UNSET),
    }
    for own, machine in zip(CHECKED, (Machine, _MsgpackMachine), strict=True)
]
UNCHECKED_TYPES = {kind: name for own in UNCHECKED for name, kind in own.items()}
WIRE_TYPES = (JsonJob, MsgpackJob, JsonDone, MsgpackDone, *UNCHECKED_TYPES)


def came_packed(event: object) -> bool:
    """Whether the bytes that an event keeps are MessagePack."""
    return isinstance(event, PACKED_TYPES)


PACKED_TYPES = (MsgpackJob, MsgpackDone, _MsgpackMachine)
