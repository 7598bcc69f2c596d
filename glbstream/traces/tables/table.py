"""Rows of cells under a header, whatever file they came from."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

from ...text import quoted
from ..raw.lines import HEAD_CHARS, HEAD_LINES
from ..raw.rows import NumberedCells
from ..reading import BadRow, Reading, Unclear

ID_NAMES = ("id", "jobid", "job", "taskid", "task")

_TURNED_CELLS = 5_000_000
_TURNED_CHARS = 100_000_000


def key(name: str) -> str:
    """A column's name, whatever its letter case and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def words(name: str) -> list[str]:
    """The words of a name such as start_time or startedAt."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


class Unreadable(list[str]):
    """Stands for a row that could not be split into cells."""

    def __init__(self, fault: BadRow) -> None:
        self.fault = fault


class Table:
    """A table's `header` (empty if it has none), a `sample` of its rows, and then all its rows.

    A format that knows what its columns mean gives their indexes in `fixed`, by meaning, and may
    say in `cost_source` what its costs are.
    """

    def __init__(
        self, form: str, header: list[str], rows: Iterator[NumberedCells], reading: Reading
    ) -> None:
        self.form, self.header, self._reading = form, header, reading
        self.delimiter = self.cost_source = ""
        self.fixed: dict[str, int | None] = {}
        head, size = [], 0
        for row in rows:
            head.append(row)
            size += sum(map(len, row[1]))
            if len(head) == HEAD_LINES or size > HEAD_CHARS:
                break
        self._rows = itertools.chain(head, rows)
        self.sample = [cells for _, cells in head if cells]
        self.width = len(header) or max(map(len, self.sample), default=0)

    @property
    def decimal_mark(self) -> str:
        """The usual one, for where the numbers do not show theirs."""
        return "," if self.delimiter == ";" else "."

    def rows(self, quotes: bool = True) -> Iterator[NumberedCells]:
        return self._rows

    def check(self, cells: list[str], needed: int) -> None:
        """Raise `BadRow` unless the row's first `needed` cells can be trusted."""
        if isinstance(cells, Unreadable):
            raise cells.fault

    def values(self, cells: list[str], indexes: list[int]) -> dict[str, Any]:
        """Some of a row's cells, by the names of their columns."""
        return {self.header[index]: cells[index] for index in indexes}

    def allow_no_more_columns(self) -> None:
        """Say that a column which only later rows have would have changed the reading."""

    def find(self, *names: str) -> int | None:
        """The column with the first of these keys that the header has."""
        keys = [key(name) for name in self.header]
        for name in names:
            if keys.count(name) > 1:
                raise self.refusal(f"Two columns are named {quoted(name)}. Rename one.")
            if name in keys:
                return keys.index(name)
        return None

    def chosen(self, flag: str, choice: str | None) -> int | None:
        """The column that a flag gives, by name or by number."""
        if choice is None:
            return None
        if self.header.count(choice) == 1:
            return self.header.index(choice)
        if choice.isdecimal() and len(choice) < 9 and 1 <= int(choice) <= self.width:
            return int(choice) - 1
        if (index := self.find(key(choice))) is None:
            raise self.refusal(
                f"{flag} {quoted(choice)} is not a column. "
                f"Give {'a name, or ' * bool(self.header)}a number from 1 to {self.width}."
            )
        return index

    def column(self, index: int | None) -> list[str]:
        """A column's cells in the sample."""
        return [cells[index] for cells in self.sample if index is not None and index < len(cells)]

    def named(self, *indexes: int) -> str:
        """Columns as a message shows them."""
        names = [quoted(self.header[i], 30) if self.header else str(i + 1) for i in indexes[:12]]
        return ", ".join(names) + f" and {len(indexes) - 12:,} more" * (len(indexes) > 12)

    def refusal(self, message: str) -> Unclear:
        """An error that lists the columns."""
        names = self.header or next(iter(self.sample), [])
        shown = ", ".join(f"{n} {quoted(name, 30)}" for n, name in enumerate(names[:40], 1))
        intro = "The columns are" if self.header else "The first row is"
        more = ", …" * (len(names) > 40)
        return Unclear(f"{message} {intro}: {shown}{more}.", self._reading, self)


def turned(rows: Iterator[NumberedCells], reading: Reading) -> list[NumberedCells]:
    """Each column as a row, which has the column's number for its line."""
    held: list[list[str]] = []
    chars = 0
    for line, cells in rows:
        if isinstance(cells, Unreadable):
            raise reading.refusal(cells.fault.rejection.message, line)
        width = len(held[0] if held else cells)
        if len(cells) < width or any(cells[width:]):
            raise reading.refusal(
                f"--transpose needs {width} cells in each row, and this has {len(cells)}.", line
            )
        held.append(cells[:width])
        chars += sum(map(len, cells))
        if len(held) * width > _TURNED_CELLS or chars > _TURNED_CHARS:
            raise reading.refusal(
                f"--transpose holds the table in memory, and this passes the limit of "
                f"{_TURNED_CELLS:,} cells or {_TURNED_CHARS:,} characters. Give each job a row."
            )
    return list(enumerate(map(list, zip(*held, strict=True)), 1))


def turned_table(table: Table, reading: Reading) -> Table:
    """A table whose first column holds the header of the new one."""
    top = [(1, table.header)] if table.header else []
    (_, header), *rows = turned(itertools.chain(top, table.rows()), reading) or [(1, [])]
    # The corner said what the rows were, so it does not name the new first column.
    if header:
        header[0] = "" if any(key(name) in ID_NAMES for name in header[1:]) else "id"
    new = Table(f"{table.form} (turned)", header, iter(rows), reading)
    new.delimiter = table.delimiter
    return new
