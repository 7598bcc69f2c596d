"""What a slot's process tells `serve`, as a line of JSON each."""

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


Message = Idle | Returned | Failed
decode = msgspec.json.Decoder(Message).decode


def line(message: Message) -> bytes:
    return msgspec.json.encode(message) + b"\n"
