"""What every reader is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from .. import codec
from ..errors import InputError
from ..events import Event, Job, Reason, Rejection


class Entry(NamedTuple):
    """One record of a log.

    `line` is where a person finds it: a line, or a record number in a binary log, from 1.
    `time` is its arrival in seconds, if the log says.
    """

    event: Event | Rejection
    line: int
    time: float | None


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot always say for itself. Each is a command-line flag of the same name.

    A column is a name from the header, or a number from 1. `decimal` is "point" or "comma" (or
    the mark itself), and `date_order` is "dmy" or "mdy".
    """

    format: str | None = None
    id_column: str | None = None
    cost_column: str | None = None
    arrival_column: str | None = None
    encoding: str | None = None
    machines: tuple[str, ...] = ()
    decimal: str | None = None
    date_order: str | None = None


@dataclass
class Reading:
    """One pass over one file. `line` is the line of the row that is being read."""

    name: str
    options: ReadOptions
    on_warning: Callable[[str], None]
    line: int | None = None
    _said: set[str] = field(default_factory=set)

    def warn(self, message: str, about: str = "") -> None:
        """Tell the user of an assumption: once for each message, or for each `about`."""
        if (about or message) not in self._said:
            self._said.add(about or message)
            self.on_warning(f"{self.name}: {message}")

    def refusal(self, message: str, line: int | None = None) -> InputError:
        """The error for a file that cannot be read as a whole."""
        return InputError(f"{self.name}{f' line {line}' if line else ''}: {message}")


class BadRow(Exception):
    """A row cannot be used, though the rows after it can."""

    def __init__(self, message: str, reason: Reason = "invalid") -> None:
        self.rejection = Rejection(reason, message)


def checked(job: Job, line: int, time: float | None = None) -> Entry:
    """The entry for a job made from a row, held to the rules of one that was decoded."""
    return Entry(codec.validate(job), line, time)


def nowhere() -> BadRow:
    return BadRow("The job can run on no machine. Give it a cost on at least one.", "no_machine")
