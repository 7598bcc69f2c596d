"""From what a handler returned or raised to the `done` that tells the pool."""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from glbstream.amounts import MEMORY
from glbstream.codec.nesting import is_msgpack
from glbstream.events import Done, RejectedError

from ...log.protocol import Row
from ...telemetry.logger import logger
from ..rows import row_of
from .failures import (
    ERROR_CHARS,
    AttemptError,
    FinalError,
    OutOfMemoryError,
    described,
    failure_of,
    fit,
)

__all__ = ["AttemptError", "FinalError", "Noted", "Raised", "failure", "success"]

_NOT_JSON = (
    "The job came as JSON, which cannot hold bytes, NaN, infinity, times or keys that are not text."
)


@dataclass(frozen=True, slots=True)
class Raised:
    """An outcome that is a failure. A handler may return an exception as its result."""

    error: BaseException


@dataclass(frozen=True, slots=True)
class Noted:
    """A result, with how it differs from the job's whole output, and the job's peak in bytes."""

    result: Any
    note: str | None = None
    memory: int | None = None


def success(done: Done, outcome: Any, is_packed: bool) -> Row | Raised:
    """The record of `done` with this result, or the failure that a result unfit to send is."""
    if isinstance(outcome, Noted):
        done = replace(done, result=outcome.result, note=outcome.note, memory=outcome.memory)
        if outcome.note:
            logger.warning("result is not whole", id=done.id, note=outcome.note)
    else:
        done = replace(done, result=outcome)
    try:
        row = row_of(done)[1]
        if is_msgpack(row[1] or b"") and not is_packed:
            raise RejectedError("invalid", _NOT_JSON)
        return row
    except BaseException as refusal:  # Doing the work again would end the same way.
        why = refusal.message if isinstance(refusal, RejectedError) else described(refusal)
        return Raised(FinalError(f"The job ran, but its result cannot be sent. {why}"))


def failure(done: Done, error: BaseException, stopped: str | None, is_stopping: bool) -> Done:
    """`done` with this error.

    Any failure that is not final is put down to the machine if that `is_stopping`. A supervisor
    may have signalled the job's processes too, and each program answers that in its own way.
    """
    text, is_final, traceback = failure_of(error)
    if isinstance(error, OutOfMemoryError):
        done = replace(done, memory=error.peak, exceeded=MEMORY)
    return replace(
        done,
        error=fit(f"It was stopped: {stopped}.", ERROR_CHARS) if stopped else text,
        retry=not is_final,
        traceback=traceback,
        interrupted=is_stopping and not is_final,
    )
