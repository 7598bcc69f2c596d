"""Assignments, results and orders, to bytes and back."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import asdict, replace

from ..events import Assignment, Order, Result
from ..text import harmless_json
from .encoding import encode_json, encode_lines, encode_msgpack
from .nesting import is_msgpack
from .passed_on import transcoded, unwrapped

T = TypeVar("T")
_UNREADABLE = (ValueError, TypeError, RecursionError, msgspec.MsgspecError)


def encode_output(body: Struct, packed: bool) -> bytes:
    return encode_msgpack(body) if packed else encode_json(body)


def encode_outputs(bodies: Sequence[Struct], packed: Sequence[bool]) -> list[bytes]:
    """Each in JSON or MessagePack. One buffer for all is quicker, if it splits back cleanly."""
    if not any(packed):
        *lines, _ = encode_lines(bodies).split(b"\n")
        if len(lines) == len(bodies):
            return lines
    return list(map(encode_output, bodies, packed))


def output_json(body: Assignment | Result, packed: bool) -> bytes:
    """As one line of JSON, whatever its job came in."""
    if isinstance(body, Assignment) and body.inputs:
        body = replace(body, inputs=[unwrapped(own, packed) for own in body.inputs])
    field = "payload" if isinstance(body, Assignment) else "result"
    if isinstance(value := transcoded(getattr(body, field), packed, False), Raw):
        body = replace(body, **{field: Raw(bytes(value).translate(None, b"\r\n"))})
    return harmless_json(encode_json(body))


class _OpaqueAssignment(Assignment, frozen=True):
    payload: Raw = None  # type: ignore[assignment]
    inputs: Raw = None  # type: ignore[assignment]


class _OpaqueResult(Result, frozen=True):
    result: Raw = None  # type: ignore[assignment]


class _OpaqueOrder(Order, frozen=True):
    assignment: _OpaqueAssignment | None = None


def _decoders(kind: type[T]) -> list[Callable[[bytes], T]]:
    """By whether the value is MessagePack."""
    return [msgspec.json.Decoder(kind).decode, msgspec.msgpack.Decoder(kind).decode]


def _reader(kind: type[T], opaque: type[Struct]) -> Callable[[bytes | None], T | None]:
    whole, careful = _decoders(kind), _decoders(opaque)

    def read(value: bytes | None) -> T | None:
        """What a record's value holds, or None. A payload that Python cannot hold is bytes."""
        if not value:
            return None
        packed = is_msgpack(value)
        with contextlib.suppress(*_UNREADABLE):
            return whole[packed](value)
        with contextlib.suppress(*_UNREADABLE):
            return kind(**_opened(careful[packed](value), packed))
        return None

    return read


def _opened(opaque: Struct, packed: bool) -> dict[str, Any]:
    return {
        name: Assignment(**_opened(x, packed)) if isinstance(x, Struct) else unwrapped(x, packed)
        for name, x in asdict(opaque).items()
    }


decode_assignment = _reader(Assignment, _OpaqueAssignment)
decode_result = _reader(Result, _OpaqueResult)
decode_order = _reader(Order, _OpaqueOrder)
_OPAQUE_ASSIGNMENT = _decoders(_OpaqueAssignment)


def decode_assignments(values: Sequence[bytes]) -> list[Assignment | None]:
    """As `decode_assignment` for each, for a reader that does not look at the payloads."""
    with contextlib.suppress(IndexError, *_UNREADABLE):
        return list(map(_OPAQUE_ASSIGNMENT[is_msgpack(values[0])], values))
    return list(map(decode_assignment, values))
