"""The header of a record batch (format 2). Reading it needs no compiler, so clients can too."""

import struct
from typing import NamedTuple

import google_crc32c

_LAYOUT = struct.Struct(">q13xhiqqq6xi")
BODY = _LAYOUT.size  # where the records start
COMPRESSED, APPEND_TIME, TRANSACTIONAL, CONTROL = 0x7, 0x8, 0x10, 0x20
CHECKSUM = slice(17, 21)  # of all that follows it


class Header(NamedTuple):
    base_offset: int = 0
    flags: int = 0
    last_delta: int = 0
    first_timestamp: int = -1
    last_timestamp: int = -1
    producer: int = -1
    records: int = 0


def header_of(batch: bytes) -> Header:
    return Header(*_LAYOUT.unpack_from(batch))


def checksum_of(batch: bytes | bytearray) -> bytes:
    """aiokafka's own function takes over ten times as long."""
    return int(google_crc32c.value(bytes(batch[CHECKSUM.stop :]))).to_bytes(4)
