"""Payloads and results, which travel as the bytes that came."""

from typing import Any

import msgspec
from msgspec import Raw

from ..events import Job
from .encoding import encode_json, encode_msgpack
from .wire_types import UNCHECKED_TYPES, came_packed

_UNREADABLE = (ValueError, TypeError, OverflowError, RecursionError, msgspec.MsgspecError)


def unwrapped(value: Any, packed: bool) -> Any:
    """A payload or a result in Python values. One that Python cannot hold stays as bytes."""
    if not isinstance(value, Raw):
        return value
    try:
        return msgspec.msgpack.decode(value) if packed else msgspec.json.decode(value)
    except _UNREADABLE:
        return bytes(value)


def decoded(job: Job) -> Job:
    """The job in Python values."""
    payload = unwrapped(job.payload, came_packed(job))
    if type(job) in UNCHECKED_TYPES:
        return Job(job.id, job.cost, job.costs, job.options, job.pool, payload)
    return Job(
        **{name: getattr(job, name) for name in Job.__struct_fields__} | {"payload": payload}
    )


def transcoded(value: Any, packed: bool, wanted_packed: bool) -> Any:
    """A payload or a result, fit for an output in the other encoding."""
    if not isinstance(value, Raw) or packed == wanted_packed:
        return value
    if packed:
        return Raw(msgpack_to_json(bytes(value)))
    try:
        return Raw(encode_msgpack(unwrapped(value, packed)))
    except _UNREADABLE:  # such as a number of more than 64 bits
        return Raw(encode_msgpack(bytes(value)))


def msgpack_to_json(packed: bytes) -> bytes:
    """Binary data becomes base64."""
    try:
        return encode_json(msgspec.msgpack.decode(packed))
    except _UNREADABLE:
        return encode_json(packed)
