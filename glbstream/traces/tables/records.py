"""Records as a table. Each field is a column, named by its dotted path."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from ... import limits
from ...text import quoted
from ..cells.numbers import number_cell
from ..raw.lines import HEAD_CHARS, HEAD_LINES
from ..raw.rows import NumberedCells
from ..reading import BadRow, Reading
from .table import Table, Unreadable

# A line, and the record there or the reason why there is none.
Record = tuple[int, dict[str, Any] | BadRow]

_DEPTH = 8
_COLUMNS = limits.MACHINES + 100


class _Fields(list[str]):
    """A record's cells. `later` is a field of it that the first records did not have."""

    record: dict[str, Any]
    later: str | None


class RecordTable(Table):
    """The first records give the columns."""

    def __init__(self, form: str, records: Iterable[Record], reading: Reading) -> None:
        records, head, size = iter(records), [], 0
        self._paths = list(reading.options.columns.values())
        names: dict[str, str] = {}
        for line, record in records:
            head.append((line, record))
            if isinstance(record, dict):
                names |= self._flat(record)
                size += len(repr(record))
            if len(head) == HEAD_LINES or size > 4 * HEAD_CHARS:
                break
        if not names:
            for line, record in head:
                if isinstance(record, BadRow):
                    raise reading.refusal(record.rejection.message, line)
            fix = "Check the path in --records" if reading.options.records else "Give a log of jobs"
            raise reading.refusal(f"It is read as {form}, and holds no record. {fix}.")
        # A field that is null in one record may be a map in another.
        parents = {name.rpartition(".")[0] for name in names}
        header = [name for name in names if name not in parents or names[name]][:_COLUMNS]
        self._known, self._closed = {*header, *parents}, False
        super().__init__(form, header, self._split(itertools.chain(head, records), header), reading)

    def _split(self, records: Iterable[Record], header: list[str]) -> Iterator[NumberedCells]:
        for line, record in records:
            if isinstance(record, BadRow):
                yield line, Unreadable(record)
                continue
            flat = self._flat(record)
            cells = _Fields(flat.get(name, "") for name in header)
            cells.record = record
            cells.later = next((name for name in flat if name not in self._known), None)
            yield line, cells

    def _flat(self, record: dict[str, Any]) -> dict[str, str]:
        flat = dict(_leaves(record, "", _DEPTH))
        for path in self._paths:  # The items of a list are columns only when a flag names them.
            if path not in flat and (value := field_at(record, path)) is not None:
                flat[path] = _cell(value)
        return flat

    def check(self, cells: list[str], needed: int) -> None:
        super().check(cells, needed)
        if self._closed and isinstance(cells, _Fields) and cells.later is not None:
            raise self._reading.refusal(
                f"The field {quoted(cells.later)} is not in the first records, which give the "
                "machines. Add it to the first record, as null if need be.",
                self._reading.line,
            )

    def values(self, cells: list[str], indexes: list[int]) -> dict[str, Any]:
        """Whole fields, as the record has them, with any that only it has."""
        assert isinstance(cells, _Fields)
        others = set(self.header).difference(self.header[index] for index in indexes)
        return {name: value for name, value in cells.record.items() if name not in others}

    def allow_no_more_columns(self) -> None:
        self._closed = True


def as_fields(value: Any) -> dict[str, Any] | BadRow:
    """A record's fields. Those of a list are numbered from 1."""
    if isinstance(value, list):
        return {str(number): item for number, item in enumerate(value, 1)}
    if isinstance(value, dict):
        return {str(name): item for name, item in value.items()}
    return BadRow(f"{quoted(value)} is not a record. Give a map of fields.", "undecodable")


def field_at(value: Any, path: str) -> Any:
    """The value at a dotted path, in which a number picks an item of a list, from 1."""
    for step in path.split("."):
        if isinstance(value, list):
            value = as_fields(value)
        if not isinstance(value, dict):
            return None
        value = value.get(step)
    return value


def _leaves(fields: dict[Any, Any], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    for name, value in fields.items():
        if isinstance(value, dict) and depth:
            yield from _leaves(value, f"{prefix}{name}."[: 2 * limits.NAME_CHARS], depth - 1)
        else:
            yield f"{prefix}{name}", _cell(value)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        return number_cell(value)
    if isinstance(value, list | dict):
        items = ("…, …" if isinstance(x, list | dict) else str(x) for x in list(value)[:4])
        return f"[{', '.join(items)}]"
    return "" if value is None else str(value)
