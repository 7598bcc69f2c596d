"""Events as bytes: one JSON or MessagePack map each, told apart by the first byte.

A decoded job remembers its encoding in its class, and keeps its payload as the bytes that came,
so that the assignment can pass the payload on untouched.
"""

import codecs
import itertools
import re
from collections.abc import Mapping
from typing import Any, Literal, cast

import msgpack
import msgspec
from msgspec import Raw, Struct

from . import limits
from .events import Assignment, Done, Event, Job, Machine, RejectedError, Rejection
from .text import quoted


class JsonJob(Job, frozen=True):
    payload: Raw = None  # type: ignore[assignment]
    type: Literal["job"] = "job"


class MsgpackJob(Job, frozen=True):
    payload: Raw = None  # type: ignore[assignment]
    type: Literal["job"] = "job"


class _PlainJsonJob(JsonJob, frozen=True, forbid_unknown_fields=True):
    arrival: float | str | None = None  # not used here, but common in logs


class _PlainMsgpackJob(MsgpackJob, frozen=True, forbid_unknown_fields=True):
    arrival: float | str | None = None


class _Kind(Struct):
    type: Literal["job", "done", "machine"] = "job"


class _Loose(Struct):
    pool: Any = "default"
    costs: Any = None
    options: Any = None


def plain(value: Any) -> Any:
    """What Python users pass that an encoder does not know: numpy values, and any mapping."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"a {type(value).__name__} cannot be encoded")


encode_json = msgspec.json.Encoder(enc_hook=plain).encode
encode_msgpack = msgspec.msgpack.Encoder(enc_hook=plain).encode

_MAP_BYTES = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_ARRAY_BYTES = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
_NOT_CONTAINERS = bytes(set(range(256)) - _MAP_BYTES - _ARRAY_BYTES)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_JSON_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_decode_plain_json = msgspec.json.Decoder(_PlainJsonJob).decode
_decode_plain_msgpack = msgspec.msgpack.Decoder(_PlainMsgpackJob).decode

_COST = "a number from 0 to 1e18"
_NAME = f"a string of 1 to {limits.NAME_CHARS} characters"
_EXPECTED = {
    "type": '"job", "done" or "machine"',
    "id": f"an integer, or a string of 1 to {limits.ID_CHARS:,} characters",
    "cost": _COST,
    "costs": "a map from one or more machines or groups to their costs",
    "options": "a list of one or more maps, each from one or more machines to their costs",
    "pool": _NAME,
    "name": _NAME,
    "group": _NAME,
    "speed": "a number from 1e-9 to 1e18",
    "state": '"active", "draining" or "removed"',
    "topic": "a string",
}


def is_msgpack(value: bytes) -> bool:
    return bool(value) and value[0] in _MAP_BYTES


def decode(value: bytes | None) -> Event | Rejection:
    """The event in a record's value, or why there is none. Never raises."""
    if not value:
        return Rejection("undecodable", "The value is empty. Send one JSON or MessagePack map.")
    if len(value) > limits.EVENT_BYTES:
        return Rejection(
            "too_large",
            f"The event has {len(value):,} bytes, and the limit is {limits.EVENT_BYTES:,}. "
            "Store a large payload elsewhere and send a reference to it.",
        )
    # Most records are jobs with known fields alone, of which only the payload can hide a fault.
    try:
        job = (_decode_plain_msgpack if value[0] in _MAP_BYTES else _decode_plain_json)(value)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return _decode_any(value)
    return job if job.payload is None else _hidden_fault(value) or job


def _decode_any(value: bytes) -> Event | Rejection:
    value = value.removeprefix(codecs.BOM_UTF8)
    packed = is_msgpack(value)
    if not packed and not value.lstrip().startswith(b"{"):
        return Rejection("undecodable", "The value is not a JSON or MessagePack map. Send one map.")
    if fault := _hidden_fault(value):
        return fault
    parse: Any = msgspec.msgpack.decode if packed else msgspec.json.decode
    kinds = {"job": MsgpackJob if packed else JsonJob, "done": Done, "machine": Machine}
    try:
        return cast(Event, parse(value, type=kinds[parse(value, type=_Kind).type]))
    except msgspec.ValidationError as error:
        return _invalid(value, parse, str(error))
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        return Rejection("undecodable", f"{error}. Send one JSON or MessagePack map.")


def _hidden_fault(value: bytes) -> Rejection | None:
    """A fault in the parts that a decoder skips, which would trip up readers further on."""
    try:
        if is_msgpack(value):
            deep = _msgpack_is_deep(value)
        else:
            value.decode()
            deep = _json_is_deep(value)
    except UnicodeDecodeError as error:
        return Rejection("undecodable", f"Byte {error.start} is not UTF-8. Send JSON as UTF-8.")
    except (ValueError, IndexError, msgpack.UnpackException):
        return Rejection("undecodable", "The MessagePack is malformed. Send one whole map.")
    if deep:
        return Rejection(
            "too_large",
            f"The event is nested past the limit of {limits.NESTING} levels. Flatten it.",
        )
    return None


def _json_is_deep(value: bytes) -> bool:
    if value.count(b"{") + value.count(b"[") <= limits.NESTING:
        return False
    brackets = _JSON_STRING.sub(b"", value).translate(None, _NOT_BRACKETS)
    depths = itertools.accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
    return any(depth > limits.NESTING for depth in depths)


def _msgpack_is_deep(value: bytes) -> bool:
    if len(value.translate(None, _NOT_CONTAINERS)) <= limits.NESTING:
        return False
    unpacker = msgpack.Unpacker(max_buffer_size=len(value))
    unpacker.feed(value)
    left = [1]  # the items still to come at each level
    while left:
        if len(left) > limits.NESTING + 1:
            return True
        if not left[-1]:
            left.pop()
            continue
        left[-1] -= 1
        first = value[unpacker.tell()]
        if first in _MAP_BYTES:
            left.append(2 * unpacker.read_map_header())
        elif first in _ARRAY_BYTES:
            left.append(unpacker.read_array_header())
        else:
            unpacker.skip()
    return False


def _invalid(value: bytes, parse: Any, problem: str) -> Rejection:
    try:
        loose = parse(value, type=_Loose)
    except (ValueError, TypeError, msgspec.MsgspecError):
        loose = _Loose()
    message = (problem.endswith("[...]`") and _bad_cost(loose)) or _explain(problem)
    named = isinstance(loose.pool, str) and 0 < len(loose.pool) <= limits.NAME_CHARS
    return Rejection("invalid", message, loose.pool if named else "default")


def _explain(problem: str) -> str:
    """A decoder's complaint, as the field and what it must be."""
    if missing := re.search(r"missing required field `(\w+)`", problem):
        return f'"{missing[1]}" is missing. Give {_EXPECTED[missing[1]]}.'
    if (at := re.search(r"`\$\.(\w+)[^`]*`$", problem)) and at[1] in _EXPECTED:
        return f'"{at[1]}" must be {_EXPECTED[at[1]]}.'
    return problem[:200]


def _bad_cost(prices: _Loose) -> str | None:
    """Name the machine whose cost is wrong, which the decoder's own message does not."""
    options = prices.options if isinstance(prices.options, list) else []
    for field, costs in [("costs", prices.costs), *(("options", option) for option in options)]:
        for name, cost in costs.items() if isinstance(costs, dict) else ():
            if type(cost) not in (int, float) or not 0 <= cost <= limits.MAX_COST:
                return (
                    f'"{field}" gives {quoted(cost)} for {quoted(name)}. Give {_COST}, '
                    "or leave the machine out if the job cannot run there."
                )
    return None


def encode(event: Event | Mapping[str, Any], packed: bool = False) -> bytes:
    """An event as a record's value. A job that was decoded keeps the encoding that it came in."""
    if isinstance(event, JsonJob | MsgpackJob):
        packed = isinstance(event, MsgpackJob)
    try:
        return encode_msgpack(event) if packed else encode_json(event)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise RejectedError("invalid", f"The event cannot be encoded: {error}.") from None


def validate(event: Event) -> Event | Rejection:
    """Hold an event made in Python to the rules of one that was decoded."""
    payload = event.payload if isinstance(event, Job) else None
    try:
        bare = event if payload is None else msgspec.structs.replace(event, payload=None)
        checked = decode(encode(bare, packed=True))
    except RejectedError as error:
        return Rejection("invalid", error.message)
    if isinstance(checked, Job):
        return Job(checked.id, checked.cost, checked.costs, checked.options, checked.pool, payload)
    return checked


def decoded(job: Job) -> Job:
    """The job with its payload as Python values, or as bytes if Python cannot hold it."""
    if not isinstance(job.payload, Raw):
        return job
    parse: Any = msgspec.msgpack.decode if isinstance(job, MsgpackJob) else msgspec.json.decode
    try:
        payload = parse(job.payload)
    except (ValueError, TypeError, msgspec.MsgspecError):
        payload = bytes(job.payload)
    return Job(job.id, job.cost, job.costs, job.options, job.pool, payload)


def encode_assignment(assignment: Assignment, job: Event | Rejection) -> bytes:
    """An assignment in the encoding that its job came in."""
    return (encode_msgpack if isinstance(job, MsgpackJob) else encode_json)(assignment)


def assignment_json(assignment: Assignment, job: Event) -> bytes:
    """An assignment as one line of JSON, whatever its job came in. Binary data becomes base64."""
    payload = assignment.payload
    if isinstance(payload, Raw):
        if isinstance(job, MsgpackJob):
            payload = Raw(msgpack_to_json(bytes(payload)))
        else:
            payload = Raw(bytes(payload).translate(None, b"\r\n"))
        assignment = msgspec.structs.replace(assignment, payload=payload)
    return encode_json(assignment)


def msgpack_to_json(packed: bytes) -> bytes:
    try:
        return encode_json(msgspec.msgpack.decode(packed))
    except (ValueError, TypeError, msgspec.MsgspecError):
        return encode_json(packed)


_decode_json_assignment = msgspec.json.Decoder(Assignment).decode
_decode_msgpack_assignment = msgspec.msgpack.Decoder(Assignment).decode


class _OpaqueAssignment(Assignment, frozen=True):
    payload: Raw = None  # type: ignore[assignment]


def decode_assignment(value: bytes | None) -> Assignment | None:
    """The assignment in a record's value, or None. A payload that Python cannot hold is bytes."""
    if not value:
        return None
    packed = value[0] in _MAP_BYTES
    try:
        return (_decode_msgpack_assignment if packed else _decode_json_assignment)(value)
    except (ValueError, TypeError, RecursionError, msgspec.MsgspecError):
        parse: Any = msgspec.msgpack.decode if packed else msgspec.json.decode
    try:
        fields: dict[str, Any] = msgspec.structs.asdict(parse(value, type=_OpaqueAssignment))
        fields["payload"] = bytes(fields["payload"])
        return Assignment(**fields)
    except (ValueError, TypeError, RecursionError, msgspec.MsgspecError):
        return None
