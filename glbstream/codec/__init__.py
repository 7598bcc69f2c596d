"""Events and outputs as bytes: one JSON or MessagePack map each, told apart by the first byte.

A decoded event remembers its encoding in its class, and keeps a payload or a result as the bytes
that came, so that an output can pass them on untouched.
"""

from .decoding import checked, decode, validate
from .encoding import encode, encode_json, encode_lines, encode_msgpack, plain
from .outputs import (
    decode_assignment,
    decode_assignments,
    decode_order,
    decode_result,
    encode_output,
    encode_outputs,
    output_json,
)
from .passed_on import decoded, msgpack_to_json, transcoded, unwrapped
from .wire_types import came_packed

__all__ = [
    "came_packed",
    "checked",
    "decode",
    "decode_assignment",
    "decode_assignments",
    "decode_order",
    "decode_result",
    "decoded",
    "encode",
    "encode_json",
    "encode_lines",
    "encode_msgpack",
    "encode_output",
    "encode_outputs",
    "msgpack_to_json",
    "output_json",
    "plain",
    "transcoded",
    "unwrapped",
    "validate",
]
