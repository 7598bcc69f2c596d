"""Copying what a task logs or prints to its job's log."""

import logging
import sys
from collections.abc import Iterable
from typing import Any, TextIO

from glbstream import listeners

from .current import running

_OURS = ("glbstream", "aiokafka")


class _ToJob(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if (own := running()) and not record.name.startswith(_OURS):
            try:
                own.assignment.log(self.format(record))
            except Exception:
                self.handleError(record)


class _Tee:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        written = self._stream.write(text)
        if (own := running()) and (listener := listeners.of(own.assignment)):
            listener.write(text.encode(errors="backslashreplace"))
        return written

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)


def copy_printing_to_jobs() -> None:
    """Call it after logging is set up, whose handlers then keep the plain streams."""
    sys.stdout, sys.stderr = _Tee(sys.stdout), _Tee(sys.stderr)


def copy_logging_to_jobs() -> None:
    """An app that has not set up logging gets the level INFO, on standard error too."""
    logging.basicConfig(level=logging.INFO)
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # We say why we wait.
    logging.getLogger().addHandler(handler := _ToJob())
    handler.setFormatter(logging.Formatter("%(levelname)s %(name)s: %(message)s"))
