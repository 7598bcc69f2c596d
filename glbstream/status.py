"""What is known of one job of a queue pool. Times are seconds since 1970, or as a file had them."""

import re
from typing import Literal

from msgspec import Struct

from .events import JobId
from .text import abridged

State = Literal["unknown", "blocked", "waiting", "running", "finished", "failed", "cancelled"]
Outcome = Literal["finished", "failed", "timed out", "lost", "handed back", "cancelled", "stopped"]
_PATTERN_CHARS = 120
_COLOUR = r"\x1b\[[\d;]*m"
# What tells one job's error from another's, when both have one cause. An exit status does not.
_PARTICULAR = r"(?<!exited with )(?<!signal )(?<!Errno )(?<![\w./-])(?=[\w./-]*\d)[\w./-]+"


class AttemptStatus(Struct, frozen=True, omit_defaults=True, gc=False):
    """One assignment of a job. It has no `outcome` while it goes on."""

    seq: int
    machine: str
    started: float | None = None
    ended: float | None = None
    outcome: Outcome | None = None
    error: str | None = None


class Progress(Struct, frozen=True, omit_defaults=True, gc=False):
    """What a job last reported. `fraction` is from 0 to 1."""

    fraction: float
    text: str = ""


class JobStatus(Struct, frozen=True, omit_defaults=True, gc=False):
    """The latest job with an id. `why` says what a blocked or a waiting job waits for.

    `machine` is where it runs or last ran, and `offset` is its place in the pool's log.
    """

    id: JobId
    pool: str
    state: State
    kind: str | None = None
    owner: str | None = None
    batch: str | None = None
    why: str | None = None
    machine: str | None = None
    attempts: list[AttemptStatus] = []
    error: str | None = None
    offset: int | None = None
    submitted: float | None = None
    ended: float | None = None
    progress: Progress | None = None


class Forecast(Struct, frozen=True, gc=False):
    """The seconds until some jobs should have ended. Four times in five it is `low` to `high`."""

    seconds: float
    low: float
    high: float


def ids_meant(text: str) -> list[JobId]:
    """The ids 7 and "7" differ, and a command line or an address cannot tell them apart."""
    is_number = re.fullmatch(r"0|-?[1-9][0-9]{0,19}", text) and -(2**63) <= int(text) < 2**64
    return [text, int(text)] if is_number else [text]


def error_pattern(error: str) -> str:
    """Errors are alike if this is the same, and `--error` with it finds them.

    It is the last line, with "*" for each word that has a digit, unless that would leave nothing.
    """
    line = error.strip().rpartition("\n")[2].strip()
    exact, loose = (
        abridged(re.sub(varying, "*", line), _PATTERN_CHARS).replace("…", "*").strip("* ")
        for varying in (_COLOUR, f"{_PARTICULAR}|{_COLOUR}")
    )
    return loose or exact
