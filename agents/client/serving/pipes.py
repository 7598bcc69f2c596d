"""A child's standard streams, on the event loop. Each is a context manager."""

import asyncio
import contextlib
import os
from collections.abc import Iterator
from typing import IO, Self

from glbstream.listeners import Listener

_CHUNK = 2**16
_CONTINUATION = bytes(range(0x80, 0xC0))  # the bytes that cannot begin a character in UTF-8


@contextlib.contextmanager
def feeding(pipe: IO[bytes] | None, data: bytes) -> Iterator[None]:
    """Write the data as the child takes it, and then close the pipe. It need not take it all."""
    assert pipe
    loop, left = asyncio.get_running_loop(), memoryview(data)

    def close() -> None:
        if not pipe.closed:
            loop.remove_writer(pipe.fileno())
            pipe.close()

    def write() -> None:
        nonlocal left
        try:
            left = left[os.write(pipe.fileno(), left) :]
        except BlockingIOError:
            return
        except BrokenPipeError:
            left = left[:0]
        if not left:
            close()

    os.set_blocking(pipe.fileno(), False)
    write()
    if not pipe.closed:
        loop.add_writer(pipe.fileno(), write)
    try:
        yield
    finally:
        close()


class Tail:
    """Reads a pipe as its data comes, and keeps the last `most` bytes."""

    def __init__(self, pipe: IO[bytes] | None, most: int, copy_to: Listener | None = None) -> None:
        assert pipe
        self._copy_to = copy_to
        self.size, self.closed = 0, asyncio.Event()  # `size` counts all that came.
        self._fd, self._most, self._kept = pipe.fileno(), most, bytearray()

    def __enter__(self) -> Self:
        os.set_blocking(self._fd, False)
        asyncio.get_running_loop().add_reader(self._fd, self._read)
        return self

    def __exit__(self, *_: object) -> None:
        asyncio.get_running_loop().remove_reader(self._fd)

    @property
    def is_cut(self) -> bool:
        return self.size > self._most

    @property
    def data(self) -> bytes:
        """Where the start was cut off, this does not begin within a character."""
        data = bytes(self._kept)
        return data[:3].lstrip(_CONTINUATION) + data[3:] if self.is_cut else data

    def _read(self) -> None:
        try:
            data = os.read(self._fd, _CHUNK)
        except BlockingIOError:
            return
        if not data:
            asyncio.get_running_loop().remove_reader(self._fd)
            self.closed.set()
        elif self._copy_to:
            self._copy_to.write(data)
        self.size += len(data)
        self._kept += data
        del self._kept[: -self._most]
