"""What every reader is given, and what it gives back."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .. import codec
from ..errors import InputError
from ..events import Event, Job, Reason, Rejection
from ..text import printable


class Entry(NamedTuple):
    """One record of a log.

    `line` is where a person finds it: a line, or a record number in a binary log, from 1.
    `time` is its arrival in seconds, if the log says.
    """

    event: Event | Rejection
    line: int
    time: float | None

    @property
    def id_made_up(self) -> bool:
        """Whether the log gave the job no id. It then has its position, unique only in this log."""
        return isinstance(self, NumberedEntry)


class NumberedEntry(Entry):
    __slots__ = ()


class DumpedEntry(Entry):
    offset: int | None  # in its partition, which a dump of a topic gives


class Needs(NamedTuple):
    """What the caller cannot do without. A field that is not needed never rejects a row."""

    cost: bool = True
    arrival: bool = False
    payload: bool = False  # whether the jobs are to be run, so that their spare columns matter
    command: str = "replay"  # for advice that gives one to try
    seconds: bool = False  # whether a cost must be a running time, and not processor seconds


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot always say for itself. Each is a command-line flag of the same name.

    A column is a name from the header, a dotted path in a record, or a number from 1. `decimal` is
    "point" or "comma" (or the mark itself), and `date_order` is "dmy" or "mdy". `records` is the
    dotted path of a list or map in a JSON document, or the name of a workbook's sheet.
    """

    format: str | None = None
    id_column: str | None = None
    cost_column: str | None = None
    arrival_column: str | None = None
    encoding: str | None = None
    machines: tuple[str, ...] = ()
    decimal: str | None = None
    date_order: str | None = None
    start_column: str | None = None
    end_column: str | None = None
    kind_column: str | None = None
    machine_column: str | None = None
    size_column: str | None = None
    cost_unit: str | None = None
    records: str | None = None
    transpose: bool = False

    @property
    def columns(self) -> dict[str, str]:
        """The columns that are chosen, by their meaning: "id", "cost" and so on."""
        chosen = ((name, value) for name, value in vars(self).items() if value is not None)
        return {name[:-7]: value for name, value in chosen if name.endswith("_column")}

    @property
    def names_cost(self) -> bool:
        return self.cost_column is not None or self.start_column is not None

    @property
    def wants_table(self) -> bool:
        return bool(self.columns or self.transpose or self.cost_unit)


@dataclass
class Reading:
    """One pass over one file. `line` is the line of the row that is being read."""

    source: str
    options: ReadOptions
    needs: Needs
    on_warning: Callable[[str], None]
    explain: Callable[[str, str], None]  # takes the format, and where the costs come from
    line: int | None = None
    lists: list[str] = field(default_factory=list)  # the paths that --records could give
    tally: Counter[str] = field(default_factory=Counter)  # rows, by what is said of them at the end
    _said: set[str] = field(default_factory=set)

    @property
    def name(self) -> str:
        return "standard input" if self.source == "-" else printable(self.source)

    def warn(self, message: str, about: str = "") -> None:
        """Tell the user of an assumption: once for each message, or for each `about`."""
        if (about or message) not in self._said:
            self._said.add(about or message)
            self.on_warning(f"{self.name}: {message}")

    def refusal(self, message: str, line: int | None = None) -> InputError:
        """The error for a file that cannot be read as a whole."""
        return InputError(f"{self.name}{f' line {line}' if line else ''}: {message}")


class Unclear(InputError):
    """A file that other flags may read. `table` is what it was taken for, if it got that far."""

    def __init__(self, message: str, reading: Reading, table: Any = None) -> None:
        super().__init__(f"{reading.name}: {message}")
        self.reading, self.table = reading, table


class BadRow(Exception):
    """A row cannot be used, though the rows after it can."""

    def __init__(self, message: str, reason: Reason = "invalid") -> None:
        self.rejection = Rejection(reason, message)


class Skipped(BadRow):
    """A row is no job, and no fault. Its message is said once, with the number of such rows."""


def checked(job: Job, line: int, time: float | None = None) -> Entry:
    """The entry for a job made from a row, held to the rules of one that was decoded.

    An id from a row is text, so a number is one that the reader made up.
    """
    return (NumberedEntry if type(job.id) is int else Entry)(codec.validate(job), line, time)


def nowhere() -> BadRow:
    return BadRow("The job can run on no machine. Give it a cost on at least one.", "no_machine")
