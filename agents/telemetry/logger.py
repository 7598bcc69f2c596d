"""Logging: for a person on a terminal, JSON otherwise, and never a flood."""

import contextlib
import contextvars
import logging
import sys
import time
from collections.abc import Iterator, MutableMapping
from typing import Any

import structlog

from glbstream.text import printable

from .background import Stderr, background

_NAME = "glbstream.worker"
_WINDOW = 10.0
_LINES_IN_WINDOW = 20
# Routine, though logged as warnings. The first comes when transactions follow each other closely.
_HARMLESS = (
    "NotEnoughReplicasError",
    "Fatal error on SSL protocol",  # from hanging up on purpose; aiokafka reports true failures
    "because it is rebalancing",
    "Missing sensor state",
    "GroupCoordinatorNotAvailable",
)
_render = structlog.processors.KeyValueRenderer(key_order=["event"])


class _Throttle:
    """Lets through a few lines of each kind in each window, and counts the rest."""

    def __init__(self, lines: int) -> None:
        self._lines = lines
        self._kinds: dict[str, tuple[float, int]] = {}

    def admit(self, kind: str) -> int | None:
        """None to drop the line. Otherwise, how many like it were dropped just before."""
        now = time.monotonic()
        since, count = self._kinds.get(kind, (now, 0))
        if len(self._kinds) > 1000:
            self._kinds.clear()
        if now - since >= _WINDOW:
            self._kinds[kind] = now, 1
            return max(0, count - self._lines)
        self._kinds[kind] = since, count + 1
        return 0 if count < self._lines else None


class _Logger:
    def __init__(self) -> None:
        self._plain = structlog.wrap_logger(logging.getLogger(_NAME), processors=[_render])
        self._throttle, self._seldom = _Throttle(_LINES_IN_WINDOW), _Throttle(1)
        self._said: set[tuple[str, str]] = set()
        self._unblocked: list[None] = []  # one for each block, since any thread may enter one

    @contextlib.contextmanager
    def unblocked(self) -> Iterator[None]:
        """Within the block no line holds its caller up, wherever the program sends its log."""
        self._unblocked.append(None)
        try:
            yield
        finally:
            self._unblocked.pop()

    def info(self, event: str, /, **details: Any) -> None:
        self._log("info", event, details)

    def warning(self, event: str, /, **details: Any) -> None:
        self._log("warning", event, details)

    def error(self, event: str, /, **details: Any) -> None:
        self._log("error", event, details)

    def waiting(self, why: str) -> None:
        self.lasting("waiting for the broker", why=why)

    def lasting(self, event: str, /, **details: Any) -> None:
        """Warn of something that goes on, and so is told again and again."""
        if self._seldom.admit(event) is not None:
            self.warning(event, **details)

    def once(self, event: str, subject: str, /, **details: Any) -> None:
        if (event, subject) not in self._said:
            self._said.add((event, subject))
            self.warning(event, **details)

    def _log(self, level: str, event: str, details: dict[str, Any]) -> None:
        dropped = self._throttle.admit(event)
        if dropped is None:
            return
        if dropped := dropped + background.take_dropped():
            details["lines_dropped"] = dropped
        # In a program that does not use structlog, go through its own logging.
        log = structlog.get_logger(_NAME) if structlog.is_configured() else self._plain
        write = getattr(log, level)
        if not self._unblocked:
            write(event, **details)
        elif structlog.is_configured() or logging.getLogger(_NAME).hasHandlers():
            context = contextvars.copy_context()
            background.call(lambda: context.run(write, event, **details))
        elif logging.getLogger(_NAME).isEnabledFor(getattr(logging, level.upper())):
            # Python's handler of last resort would hold a lock that the program's exit waits for.
            Stderr().write(f"{_render(None, level, {'event': event} | details)}\n")


logger = _Logger()


def configure() -> None:
    """Route our events and the libraries' warnings to standard error."""
    throttle = _Throttle(1)

    def worth_a_line(record: logging.LogRecord) -> bool:
        if record.name == _NAME:
            return True
        if record.exc_info and "Authorization" in type(record.exc_info[1]).__name__:
            record.exc_info = None  # A missing ACL is no bug, and the worker explains it.
        harmless = any(words in record.getMessage() for words in _HARMLESS)
        return not harmless and throttle.admit(f"{record.pathname}:{record.lineno}") is not None

    shared: list[Any] = [
        structlog.stdlib.add_log_level,
        structlog.stdlib.add_logger_name,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    render: list[Any] = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    if sys.stderr.isatty():  # A plain traceback, because a rich one would show local variables.
        render = [
            _as_text,
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
        ]
    handler = logging.StreamHandler(Stderr())
    handler.lock = None  # The stream keeps its lines apart, and nobody may wait on a stuck one.
    handler.addFilter(worth_a_line)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=shared,
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *render],
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger(_NAME).setLevel(logging.INFO)
    structlog.configure(
        processors=[*shared, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )


def _as_text(_: Any, __: str, event: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
    return {key: printable(v) if isinstance(v, str) else v for key, v in event.items()}
