"""From a record's value to its event, or to why there is none."""

import codecs
from typing import Any, cast

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import asdict, replace

from .. import limits
from ..events import Done, Event, Job, Pause, RejectedError, Rejection, Resume
from ..rules import FIRST_RULES, PAUSE_RULES, RULES
from . import wrappers
from .encoding import encode
from .error_messages import invalid, no_cost, pool_named_in
from .nesting import MAP_BYTES, hidden_fault, is_msgpack
from .passed_on import unwrapped
from .wire_types import (
    CHECKED,
    EVIDENCE,
    LATER_FIELDS,
    UNCHECKED,
    UNCHECKED_TYPES,
    MsgpackDone,
    MsgpackJob,
    came_packed,
)

_FORMS: list[Any] = [msgspec.json, msgspec.msgpack]  # by whether the value is MessagePack
_JOB = [form.Decoder(own["job"]).decode for form, own in zip(_FORMS, CHECKED, strict=True)]
# In a union the tag is required, so this takes no job.
_TAGGED = [
    form.Decoder(own["done"] | own["tick"]).decode
    for form, own in zip(_FORMS, CHECKED, strict=True)
]
_UNKNOWN_TYPE = "Unknown - at `$.type`"
_NULLS = (Raw(b"null"), Raw(b"\xc0"))
_NULL_HAS_MEANING = ("id", "name", "payload", "result", "group", "topic", "has", "kinds", "zone")


class _Typed(Struct):
    type: str = "job"


def decode(value: bytes | None, rules: int = RULES) -> Event | Rejection:
    """The event in a record's value, or why there is none. Never raises."""
    if not value:
        return Rejection("undecodable", "The value is empty. Send one JSON or MessagePack map.")
    if len(value) > limits.EVENT_BYTES:
        return Rejection(
            "too_large",
            f"The event has {len(value):,} bytes, and the limit is {limits.EVENT_BYTES:,}. "
            "Store a large payload elsewhere and send a reference to it.",
            "default" if rules == FIRST_RULES else pool_named_in(value),
        )
    # Nearly all are jobs or `done` events, and a word in the value tells which to try.
    try:
        parse = (_TAGGED if value.find(b"done") >= 0 else _JOB)[value[0] in MAP_BYTES]
        event: Event = parse(value)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return _decode_any(value, rules)
    if rules == FIRST_RULES or (value.find(wrappers.CLOUD_EVENT) >= 0 and lacks_cost(event)):
        return _decode_any(value, rules)
    # ASCII is UTF-8 and not MessagePack, and each level of JSON takes two bytes.
    return (
        event
        if len(value) <= 2 * limits.NESTING and value.isascii()
        else hidden_fault(value) or event
    )


def lacks_cost(event: object) -> bool:
    return isinstance(event, Job) and event.cost is None and not (event.costs or event.options)


def _decode_any(value: bytes, rules: int) -> Event | Rejection:
    value = value.removeprefix(codecs.BOM_UTF8)
    if rules > FIRST_RULES and (inner := wrappers.opened(value)) is not None:
        return inner if isinstance(inner, Rejection) else _decode_map(inner, rules)
    return _decode_map(value, rules)


def _decode_map(value: bytes, rules: int) -> Event | Rejection:
    packed = is_msgpack(value)
    if not packed and not value.lstrip().startswith(b"{"):
        return Rejection("undecodable", "The value is not a JSON or MessagePack map. Send one map.")
    if fault := hidden_fault(value):
        return fault
    try:
        if rules > FIRST_RULES:
            event = _decode_leniently(value, packed)
            if rules < PAUSE_RULES and isinstance(event, Pause | Resume):
                raise msgspec.ValidationError(_UNKNOWN_TYPE)
            return event
        event = _as_one_of(UNCHECKED[packed], value)
        return no_cost(event.pool) if lacks_cost(event) else event
    except msgspec.ValidationError as error:
        return invalid(value, _FORMS[packed].decode, str(error))
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        return Rejection("undecodable", f"{error}. Send one JSON or MessagePack map.")


def _decode_leniently(value: bytes, packed: bool) -> Event:
    try:
        return _as_one_of(CHECKED[packed], value)
    except (msgspec.ValidationError, UnicodeDecodeError):
        form = _FORMS[packed]
        fields = form.decode(value, type=dict[str, Raw])
    given = {k: v for k, v in fields.items() if v != _NULLS[packed] or k in _NULL_HAS_MEANING}
    value = form.encode(given)
    try:
        return _as_one_of(CHECKED[packed], value)
    except (msgspec.ValidationError, UnicodeDecodeError):
        return _as_one_of(CHECKED[packed] | UNCHECKED[packed], value)


def _as_one_of(kinds: dict[str, type], value: bytes) -> Event:
    parse = _FORMS[is_msgpack(value)].decode
    if (kind := kinds.get(parse(value, type=_Typed).type)) is None:
        raise msgspec.ValidationError(_UNKNOWN_TYPE)
    return cast(Event, parse(value, type=kind))


def checked(event: Event) -> tuple[Event | Rejection, list[str]]:
    """An event with all its fields read, and the names of those that had to be ignored."""
    if (kind := UNCHECKED_TYPES.get(type(event))) is None:
        return event, []
    packed = came_packed(event)
    form = _FORMS[packed]
    fields = form.decode(encode(event), type=dict[str, Raw])
    ignored = [name for name, raw in fields.items() if _is_ignored(kind, name, raw, packed)]
    value = form.encode({name: raw for name, raw in fields.items() if name not in ignored})
    try:
        return _as_one_of(CHECKED[packed], value), ignored
    except (ValueError, msgspec.MsgspecError) as error:
        return invalid(value, form.decode, str(error)), []


def _is_ignored(kind: str, name: str, raw: Raw, packed: bool) -> bool:
    if kind == "done" and name in EVIDENCE:
        form = _FORMS[packed]
        try:
            form.decode(form.encode({"type": "done", "id": 0, name: raw}), type=Done)
        except (ValueError, msgspec.MsgspecError):
            return True
    types = LATER_FIELDS.get(kind, {}).get(name)
    return types is not None and type(unwrapped(raw, packed)) not in (*types, type(None))


def validate(event: Event) -> Event | Rejection:
    """Hold an event made in Python to the rules of one that was decoded.

    Its payload or its result may be any object, and is passed on as it is.
    """
    field = "payload" if isinstance(event, Job) else "result"
    kept = getattr(event, field, None)
    try:
        bare = event if kept is None else replace(event, **{field: None})
        read = decode(encode(bare, packed=True))
    except RejectedError as error:
        return Rejection("invalid", error.message)
    if type(read) in (MsgpackJob, MsgpackDone):
        fields: dict[str, Any] = asdict(read) | {field: kept}
        fields.pop("type", None)
        return Job(**fields) if isinstance(read, Job) else Done(**fields)
    is_bare = kept is None or isinstance(read, Rejection)
    return read if is_bare else replace(read, **{field: kept})
