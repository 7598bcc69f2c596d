"""From an exception to words. A slot's process uses this too, so it imports next to nothing."""

import os
import traceback
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from glbstream.text import abridged

ERROR_CHARS, _TRACEBACK_CHARS = 4000, 8000
_OURS = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep


class FinalError(Exception):
    """Raise this in a handler to fail the job for good, with no further attempt."""


class AttemptError(Exception):
    """A failure whose message is all that there is to say."""


class OutOfMemoryError(AttemptError):
    """The attempt outgrew its grant. `peak` is in bytes."""

    def __init__(self, message: str, peak: int) -> None:
        super().__init__(message)
        self.peak = peak


class Failure(NamedTuple):
    text: str
    is_final: bool
    traceback: str | None


class SlotError(Exception):
    """A failure in a slot's process, which has put it into words already."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


def failure_of(error: BaseException) -> Failure:
    if isinstance(error, SlotError):
        return error.failure
    causes = list(_causes(error))
    text = "; ".join(dict.fromkeys(map(described, causes)))
    is_final = any(isinstance(cause, FinalError) for cause in causes)
    return Failure(fit(text, ERROR_CHARS), is_final, _traceback(error))


def exit_fork(error: BaseException | None) -> NoReturn:
    """A fork that comes back out of the handler must not go on as a second copy of the machine."""
    asked = error.code if isinstance(error, SystemExit) else int(error is not None)
    os._exit(asked if isinstance(asked, int) else int(asked is not None))


def _causes(error: BaseException) -> Iterator[BaseException]:
    """The errors within a group, such as a `TaskGroup` raises, or else the error itself."""
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from _causes(inner)
    else:
        yield error


def described(error: BaseException) -> str:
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
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(_OURS):
        frames = frames.tb_next
    if not frames:
        return None
    try:
        lines = traceback.format_exception(type(error), error, frames)
    except BaseException:  # Formatting calls the error's own methods.
        lines = traceback.format_tb(frames)
    return fit("".join(lines), _TRACEBACK_CHARS)


def fit(text: str, width: int) -> str:
    return abridged(text.encode(errors="backslashreplace").decode(), width)
