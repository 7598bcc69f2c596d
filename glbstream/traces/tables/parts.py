"""Reading each part of a job from a row of a table."""

import contextlib
import re
from typing import Any

from ... import limits
from ...errors import InputError
from ...text import quoted
from ..cells.numbers import Numbers, is_absent, is_duration, is_number
from ..cells.repeats import Repeats, distinct
from ..cells.times import Times
from ..reading import BadRow, Reading, Skipped
from .meanings import meanings_of
from .needs import needs_in
from .table import Table, key

_LIST_OF_ONE = re.compile(r"""\[\s*['"]?([^,'"]*?)['"]?\s*\]""")
_ITEM = re.compile(r"""[^\s,;'"\[\]]+""")
_SEVERAL = re.compile(r"\[.*,.*\]|.*\[\d+[-,][-,\d]*\].*|[^\s,]+(?:, ?[^\s,]+)+")


class Parts:
    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading = table, reading
        self.columns = columns = meanings_of(table, reading)
        numeric = [*columns.costs, columns.arrival]
        sample = (cell for index in numeric for cell in table.column(index))
        self.numbers = Numbers(reading, sample, table.decimal_mark)
        self._arrivals = Times(reading, self.numbers, table.column(columns.arrival))
        spans = (
            table.column(columns.start) + table.column(columns.end) + table.column(columns.began)
        )
        self._spans = Times(reading, self.numbers, spans)
        self._needed = max(columns.used, default=0) + 1
        self._repeats = Repeats() if self._ids_are_names() else None
        self._several = ""  # the first cell that named several machines
        self._warn_of_mixed_units()
        reading.explain(table.form, self._described())

    def check(self, row: list[str]) -> None:
        self.table.check(row, self._needed)

    def id(self, row: list[str], position: int) -> str | int:
        if self.columns.id is None:
            return position
        return _name(row, self.columns.id, "id", limits.ID_CHARS)

    def distinct_id(self, row: list[str], position: int, pool: str) -> str | int:
        # In another system's log, a column that merely looks like the id may have gaps.
        options = self.reading.options
        is_guess = options.names_cost and options.id_column is None and not self.table.fixed
        if is_guess and not row[self.columns.id or 0]:
            return position
        job_id = self.id(row, position)
        if self._repeats is None or isinstance(job_id, int):
            return job_id
        return distinct(job_id, self._repeats.add(f"{len(pool)} {pool}{job_id}"), self.reading)

    def pool(self, row: list[str]) -> str:
        index = self.columns.pool
        if index is None or not any(row[index : index + 1]):
            return "default"
        return _name(row, index, "pool", limits.NAME_CHARS)

    def machine(self, row: list[str]) -> str:
        assert self.columns.machine is not None
        return _name(row, self.columns.machine, "machine", limits.NAME_CHARS)

    def ran_on(self, row: list[str]) -> str:
        """The one machine that a row of a history names."""
        assert self.columns.machine is not None
        cell = row[self.columns.machine][: 2 * limits.NAME_CHARS]
        if _SEVERAL.fullmatch(cell):
            self._several = self._several or quoted(cell)
            raise Skipped(f"Jobs on several machines, such as {self._several}, are left out")
        name = one[1] if (one := _LIST_OF_ONE.fullmatch(cell)) else cell
        if is_absent(name):
            column = self.table.named(self.columns.machine)
            raise Skipped(f"Rows with no machine in column {column} are skipped")
        return _name([name], 0, "machine", limits.NAME_CHARS)

    def cost(self, row: list[str], machine: str | None = None) -> float | None:
        """The row's one cost, or None if its cells give none."""
        columns = self.columns
        if columns.start is not None and columns.end is not None:
            return self._spans.span(row[columns.start], row[columns.end])
        return None if columns.cost is None else self.numbers.cost(row[columns.cost], machine)

    def time(self, row: list[str]) -> float | None:
        index = self.columns.arrival
        return None if index is None else self._arrivals.arrival(row[index])

    def others(self, row: list[str]) -> dict[str, Any]:
        """The job's fields besides its id, its pool and its costs."""
        columns = self.columns
        fields: dict[str, Any] = {}
        if columns.kind is not None and row[columns.kind]:
            fields["kind"] = row[columns.kind][: limits.NAME_CHARS]
        for name, index in columns.queue.items():
            if name in ("after", "uses"):
                listed = self.table.values(row, [index]).get(self.table.header[index])
                names = listed if isinstance(listed, list) else _ITEM.findall(row[index])
                fields[name] = [str(each) for each in names if not is_absent(str(each))] or None
            elif not is_absent(cell := row[index]):
                # A pool that is not a queue ignores these, whatever they hold.
                number = (
                    None if name in ("affinity", "batch", "owner") else self.numbers.value(cell)
                )
                fields[name] = cell if number is None else _whole(number)
        try:
            fields["needs"] = needs_in(row, columns.needs, self.numbers) or None
        except ValueError:
            self.reading.tally["Jobs whose needs cannot be read are taken to have none"] += 1
        if columns.payload:
            values = self.table.values(row, columns.payload)
            fields["payload"] = values.get("payload", values)
        if columns.size is not None:
            size = self.numbers.value(row[columns.size])
            if size is None or not 0 <= size <= limits.MAX_COST:
                raise BadRow(f"size {quoted(row[columns.size])} is not a number from 0. Give one.")
            fields["payload"] = {"size": size}
        began = columns.start if columns.began is None else columns.began
        if began is not None and self.reading.options.machine_column and self.reading.needs.arrival:
            with contextlib.suppress(BadRow, InputError):
                start = self._spans.moment(row[began], "start")
                fields["payload"] = fields.get("payload", {}) | {"start": start}
        return fields

    def _ids_are_names(self) -> bool:
        """In a log of runs a name may come again. In a list of jobs, that is a duplicate."""
        options, index = self.reading.options, self.columns.id
        if self.table.fixed or options.names_cost or options.machine_column:
            return True
        is_id = index is None or not self.table.header or key(self.table.header[index]) == "id"
        return self.reading.needs.cost and not is_id

    def _warn_of_mixed_units(self) -> None:
        cells = [cell for index in self.columns.costs for cell in self.table.column(index)]
        if not self.reading.options.cost_unit and any(map(is_duration, cells)):
            bare = (cell for cell in cells if is_number(cell) and not is_duration(cell))
            if found := next((cell for cell in bare if cell.strip("0.,")), None):
                self.reading.warn(
                    f"Some costs have a unit. Those with none, such as {quoted(found)}, are read "
                    "as seconds. If they are not, give --cost-unit."
                )

    def _described(self) -> str:
        columns, named = self.columns, self.table.named
        if columns.machines:
            text = f"with costs on the machines {named(*columns.machines.values())}"
        elif columns.start is not None and columns.end is not None:
            text = (
                f"with column {named(columns.end)} less column {named(columns.start)} as the cost"
            )
        elif columns.cost is not None:
            text = f"with {self.table.cost_source or f'column {named(columns.cost)}'} as the cost"
        else:
            text = "with no costs"
        listed = [("machine", [columns.machine]), ("kind", [columns.kind])]
        for what, indexes in (*listed, ("needs", columns.needs), ("payload", columns.payload)):
            if found := [index for index in indexes if index is not None]:
                text += f", the {what} from {named(*found)}"
        return text


def _whole(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _name(row: list[str], index: int, what: str, limit: int) -> str:
    if not any(row[index : index + 1]):
        raise BadRow(f"The {what} is empty. Fill in the cell, or remove the row.")
    if len(row[index]) > limit:
        raise BadRow(f"{what} {quoted(row[index])} has over {limit:,} characters. Shorten it.")
    return row[index]
