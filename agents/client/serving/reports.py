"""From what a handler returned or raised to the `done` that tells the pool."""

import os
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from glbstream.codec.nesting import is_msgpack
from glbstream.events import Done, RejectedError
from glbstream.text import abridged

from ...log.protocol import Row
from ...telemetry.logger import logger
from ..rows import row_of

_ERROR_CHARS, _TRACEBACK_CHARS = 4000, 8000
_NOT_JSON = (
    "The job came as JSON, which cannot hold bytes, NaN, infinity, times or keys that are not text."
)


class FinalError(Exception):
    """Raise this in a handler to fail the job for good, with no further attempt."""


class AttemptError(Exception):
    """A failure whose message is all that there is to say."""


@dataclass(frozen=True, slots=True)
class Raised:
    """An outcome that is a failure. A handler may return an exception as its result."""

    error: BaseException


@dataclass(frozen=True, slots=True)
class Noted:
    """A result, with a sentence that says how it differs from the job's whole output."""

    result: Any
    note: str


def success(done: Done, outcome: Any, is_packed: bool) -> Row | Raised:
    """The record of `done` with this result, or the failure that a result unfit to send is."""
    if isinstance(outcome, Noted):
        done = replace(done, result=outcome.result, note=outcome.note)
        logger.warning("result is not whole", id=done.id, note=outcome.note)
    else:
        done = replace(done, result=outcome)
    try:
        row = row_of(done)[1]
        if is_msgpack(row[1] or b"") and not is_packed:
            raise RejectedError("invalid", _NOT_JSON)
        return row
    except BaseException as refusal:  # Doing the work again would end the same way.
        why = refusal.message if isinstance(refusal, RejectedError) else _described(refusal)
        return Raised(FinalError(f"The job ran, but its result cannot be sent. {why}"))


def failure(done: Done, error: BaseException, stopped: str | None, is_stopping: bool) -> Done:
    """`done` with this error.

    Any failure that is not final is put down to the machine if that `is_stopping`. A supervisor
    may have signalled the job's processes too, and each program answers that in its own way.
    """
    causes = list(_causes(error))
    is_final = any(isinstance(cause, FinalError) for cause in causes)
    text = "; ".join(dict.fromkeys(map(_described, causes)))
    return replace(
        done,
        error=_fit(f"It was stopped: {stopped}." if stopped else text, _ERROR_CHARS),
        retry=not is_final,
        traceback=_traceback(error),
        interrupted=is_stopping and not is_final,
    )


def _causes(error: BaseException) -> Iterator[BaseException]:
    """The errors within a group, such as a `TaskGroup` raises, or else the error itself."""
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from _causes(inner)
    else:
        yield error


def _described(error: BaseException) -> str:
    name = type(error).__name__
    try:
        text = str(error)
    except BaseException:
        text = ""
    if text and isinstance(error, FinalError | AttemptError):
        return text
    return f"{name}: {text}" if text else name


def _traceback(error: BaseException) -> str | None:
    """From the handler's frame on. There is none if the error arose in our own code."""
    frames, here = error.__traceback__, os.path.dirname(__file__)
    while frames and os.path.dirname(frames.tb_frame.f_code.co_filename) == here:
        frames = frames.tb_next
    if not frames:
        return None
    try:
        lines = traceback.format_exception(type(error), error, frames)
    except BaseException:  # Formatting calls the error's own methods.
        lines = traceback.format_tb(frames)
    return _fit("".join(lines), _TRACEBACK_CHARS)


def _fit(text: str, width: int) -> str:
    return abridged(text.encode(errors="backslashreplace").decode(), width)
