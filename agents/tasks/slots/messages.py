"""What a slot's process tells `serve`, as a line of JSON each."""

import contextlib
from typing import Any

import msgspec

LENGTH_BYTES = 8  # before each batch of orders, which is a MessagePack list of their records


class _Message(msgspec.Struct, array_like=True, tag=True, gc=False):
    pass


class Idle(_Message):
    """It has started, or has come to the end of its batch."""


class Returned(_Message):
    seconds: float
    result: Any


class Failed(_Message):
    seconds: float
    text: str
    is_final: bool
    traceback: str | None


class Progress(_Message):
    fraction: float
    text: str


class Logged(_Message):
    data: bytes


Message = Idle | Returned | Failed | Progress | Logged
_decode = msgspec.json.Decoder(Message).decode


def decoded(lines: list[bytes]) -> list[Message]:
    """A signal may have cut one short, in a process that is ending."""
    found = []
    for own in lines:
        with contextlib.suppress(ValueError, msgspec.DecodeError):
            found.append(_decode(own))
    return found


def line(message: Message) -> bytes:
    return msgspec.json.encode(message) + b"\n"
