"""A file or a pipe as chunks of bounded size, unpacked if it is gzip or zstd.

Nothing here seeks, and nothing waits for more bytes than it needs, so a pipe works like a file.
"""

import contextlib
import io
import os
import stat
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import zstandard

from ..reading import Reading

CHUNK_BYTES = 1 << 16

# The most that a reader holds of one record. It is past the limit of an event, so that an event
# which is merely too large is one rejected row, and so that kcat's escapes fit.
RECORD_BYTES = 8_000_000

# Logs pack to about a tenth of their size. An archive may expand this many times, and past that
# by `SPARE_BYTES` at a stretch.
EXPANSION = 250
SPARE_BYTES = 16_000_000

# The bytes that are expanded in one call, which then makes at most about 4 MiB.
_SIP = {"gzip": 4096, "zstd": 128}


class Stream:
    """Chunks of bytes, whose start can be looked at before they are read."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._ahead: deque[bytes] = deque()

    def peek(self, size: int) -> bytes:
        """The bytes at hand: at least `size` of them, unless the stream is shorter."""
        held = sum(map(len, self._ahead))
        while held < size and (chunk := next(self._chunks, b"")):
            self._ahead.append(chunk)
            held += len(chunk)
        return b"".join(self._ahead)

    def drop(self, size: int) -> None:
        """Pass over the first `size` bytes."""
        self._ahead = deque(_slices(self.peek(size)[size:], CHUNK_BYTES))

    def __iter__(self) -> Iterator[bytes]:
        while self._ahead:
            yield self._ahead.popleft()
        yield from self._chunks


def file_chunks(
    source: str, reading: Reading, progress: Callable[[float], None] | None = None
) -> Iterator[bytes]:
    """The bytes of a path, or of standard input for "-", as they come."""
    try:
        with contextlib.ExitStack() as stack:
            if source != "-":
                file = stack.enter_context(open(source, "rb"))
            elif sys.stdin is None:
                raise reading.refusal("It is closed. Pipe a log in, or give a file.")
            else:
                file = cast(io.BufferedReader, sys.stdin.buffer)
            size, done = 0, 0
            with contextlib.suppress(OSError):
                status = os.fstat(file.fileno())
                size = status.st_size if stat.S_ISREG(status.st_mode) else 0
            while chunk := file.read1(CHUNK_BYTES):
                done += len(chunk)
                if progress and size:
                    progress(min(done / size, 1.0))
                yield chunk
    except OSError as error:
        raise reading.refusal(f"{error.strerror or error}. Give the path of a log file.") from None


def unpacked(stream: Stream, reading: Reading) -> Stream:
    magic = stream.peek(4)[:4]
    if magic.startswith(b"\x1f\x8b"):
        return Stream(_expanded(stream, "gzip", lambda: zlib.decompressobj(wbits=31), reading))
    # The second form is a skippable frame, with which pzstd starts its files.
    if magic == b"\x28\xb5\x2f\xfd" or magic[1:] == b"\x2a\x4d\x18":
        return Stream(
            _expanded(stream, "zstd", zstandard.ZstdDecompressor().decompressobj, reading)
        )
    return stream


def _expanded(
    stream: Stream, kind: str, new_part: Callable[[], Any], reading: Reading
) -> Iterator[bytes]:
    """A chunk is expanded whole before any of it is passed on, so that a refusal comes at once."""
    room, part = SPARE_BYTES, new_part()
    try:
        for chunk in stream:
            room, held = min(room + EXPANSION * len(chunk), SPARE_BYTES), bytearray()
            for data in _slices(chunk, _SIP[kind]):
                # Tapes and block devices pad an archive with zeros.
                while data := data.lstrip(b"\0") if part.eof else data:
                    part = new_part() if part.eof else part
                    held += part.decompress(data)
                    data = part.unused_data if part.eof else b""
                    if len(held) > room:
                        raise reading.refusal(
                            f"The {kind} archive expands past the limit of {EXPANSION} times its "
                            "size. If it really is a log, unpack it first."
                        )
            room -= len(held)
            yield from _slices(held, CHUNK_BYTES)
    except (zlib.error, zstandard.ZstdError) as error:
        raise reading.refusal(
            f"The {kind} archive cannot be unpacked ({error}). Copy it again, or unpack it first."
        ) from None
    if not part.eof:
        raise reading.refusal(f"The {kind} archive is cut short. Copy it again.")


def _slices(data: bytes | bytearray, size: int) -> Iterator[bytes]:
    return (bytes(data[start : start + size]) for start in range(0, len(data), size))
