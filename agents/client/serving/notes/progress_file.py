"""A command's progress: the last line of the file that GLBSTREAM_PROGRESS names."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import Iterator

from glbstream.events import Assignment
from glbstream.text import quoted

_READ_EVERY = 0.5
_END_BYTES, _LARGEST = 4096, 1_000_000


class ProgressFiles:
    """A file comes to be only if its command writes it."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    @contextlib.contextmanager
    def following(self, job: Assignment) -> Iterator[dict[str, str]]:
        """Yields the variable for the command."""
        path, loop, last = self._path(job.seq), asyncio.get_running_loop(), ""
        timer = loop.call_later(_READ_EVERY, lambda: read())

        def read() -> None:
            nonlocal last, timer
            timer = loop.call_later(_READ_EVERY, read)
            if (line := _last_line(path)) and line != last:
                last = line
                _report(job, line)

        try:
            yield {"GLBSTREAM_PROGRESS": path}
        finally:
            timer.cancel()
            read()
            timer.cancel()
            if path != os.devnull:
                with contextlib.suppress(OSError):
                    os.remove(path)

    def _path(self, seq: int) -> str:
        """The system may clear an idle folder away, or have no place for one."""
        try:
            if not (self._folder and os.path.isdir(self._folder.name)):
                self._folder = tempfile.TemporaryDirectory(
                    prefix="glbstream-progress-", ignore_cleanup_errors=True
                )
        except OSError:
            return os.devnull
        return os.path.join(self._folder.name, str(seq))


def _last_line(path: str) -> str:
    """A file that is only ever appended to is emptied now and then."""
    try:
        handle = os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOFOLLOW)
    except OSError:
        return ""
    try:
        size = os.fstat(handle).st_size
        data = os.pread(handle, _END_BYTES, max(size - _END_BYTES, 0))
        if size > _LARGEST:
            os.ftruncate(handle, 0)
    except OSError:
        return ""
    finally:
        os.close(handle)
    lines = data.decode(errors="replace").strip().splitlines()
    return lines[-1].strip("\0 ") if lines else ""


def _report(job: Assignment, line: str) -> None:
    number, *text = line.split(maxsplit=1) or [""]
    try:
        fraction = float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
    except ValueError:
        job.log(f'glbstream: {quoted(line)} is no progress. Write a line such as "0.4 epoch 4".')
    else:
        job.progress(fraction, "".join(text))
