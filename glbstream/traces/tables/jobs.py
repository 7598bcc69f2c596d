"""Tables of jobs: a row for each job, for each of its choices, or for each run in a history."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from ...events import Job, Rejection
from ...text import quoted
from ..cells.repeats import Repeats
from ..reading import BadRow, Entry, Reading, Skipped, checked, nowhere
from .parts import Parts
from .summaries import SummaryRows
from .table import Table, Unreadable, turned_table

# The rows of one job are gathered if they are within this many rows of its first.
GATHERED_ROWS = 100_000
_NOT_RUN = "Rows with no running time did not run, and are skipped"


def read_table(table: Table, reading: Reading) -> Iterator[Entry]:
    parts = Parts(turned_table(table, reading) if reading.options.transpose else table, reading)
    is_gathered = parts.columns.machine is not None and not reading.options.machine_column
    return _gathered_rows(parts) if is_gathered else _whole_rows(parts)


def _whole_rows(parts: Parts) -> Iterator[Entry]:
    columns, reading = parts.columns, parts.reading
    summed = [] if parts.table.fixed or columns.start is not None else columns.costs
    summaries = SummaryRows(summed, parts.numbers, reading)
    for position, (line, row) in enumerate(parts.table.rows()):
        reading.line, pool = line, "default"
        try:
            parts.check(row)
            pool = parts.pool(row)
            if summed and summaries.skips(row[0] or row[columns.id or 0], row):
                continue
            fields = _costs(parts, row) | parts.others(row)
            job = Job(parts.distinct_id(row, position, pool), pool=pool, **fields)
            yield checked(job, line, parts.time(row))
        except Skipped as skipped:
            reading.tally[skipped.rejection.message] += 1
        except BadRow as bad:
            if columns.start is not None and "skipped" in map(str.lower, row):
                reading.tally[_NOT_RUN] += 1
            else:
                yield Entry(replace(bad.rejection, pool=pool), line, None)
    for note, count in reading.tally.items():
        reading.warn(f"{note}: {count:,}.")


def _costs(parts: Parts, row: list[str]) -> dict[str, Any]:
    """The job's `cost` or `costs`."""
    columns = parts.columns
    if columns.machines:
        if costs := parts.numbers.costs((name, row[i]) for name, i in columns.machines.items()):
            return {"costs": costs}
        raise nowhere()
    cost = parts.cost(row)
    if columns.machine is not None:
        if cost is None:
            raise Skipped(_NOT_RUN)
        return {"costs": {parts.ran_on(row): cost}}
    if cost is None and columns.costs:
        raise BadRow(
            f"The job has no cost in column {parts.table.named(*columns.costs)}. "
            "Fill it in, or remove the row.",
            "no_machine",
        )
    return {"cost": cost}


@dataclass(slots=True)
class _Draft:
    """A job whose rows are being gathered. One bad row rejects it, as a bad cell does a row."""

    position: int
    line: int
    time: float | None = None
    costs: dict[str, float | None] = field(default_factory=dict)
    others: dict[str, Any] = field(default_factory=dict)
    fault: Rejection | None = None

    def entry(self, pool: str, job_id: str | int) -> Entry:
        costs = {machine: cost for machine, cost in self.costs.items() if cost is not None}
        if self.fault or not costs:
            rejection = self.fault or nowhere().rejection
            return Entry(replace(rejection, pool=pool or "default"), self.line, None)
        return checked(Job(job_id, costs=costs, pool=pool, **self.others), self.line, self.time)


def _gathered_rows(parts: Parts) -> Iterator[Entry]:
    """Jobs in the order of their first rows."""
    drafts: OrderedDict[tuple[str, str | int], _Draft] = OrderedDict()
    begun = Repeats()
    for position, (line, row) in enumerate(parts.table.rows()):
        parts.reading.line = line
        while drafts and next(iter(drafts.values())).position < position - GATHERED_ROWS:
            name, draft = drafts.popitem(last=False)
            yield draft.entry(*name)
        try:
            if isinstance(row, Unreadable):
                raise row.fault
            name = (parts.pool(row), parts.id(row, position))
        except BadRow as bad:
            drafts["", position] = _Draft(position, line, fault=bad.rejection)
            continue
        if name not in drafts:
            if begun.add(repr(name)) > 1:
                raise parts.reading.refusal(
                    f"The rows of job {quoted(name[1])} are more than {GATHERED_ROWS:,} rows "
                    "apart. Sort the table by id, so that each job's rows are together.",
                    line,
                )
            drafts[name] = _Draft(position, line)
        draft = drafts[name]
        try:
            if not draft.fault:
                _add_choice(draft, row, parts)
        except BadRow as bad:
            draft.fault, draft.line = bad.rejection, line
    for name, draft in drafts.items():
        yield draft.entry(*name)


def _add_choice(draft: _Draft, row: list[str], parts: Parts) -> None:
    parts.check(row)
    machine = parts.machine(row)
    cost = parts.cost(row, machine)
    if draft.costs.setdefault(machine, cost) != cost:
        raise BadRow(
            f"The job of line {draft.line} has a second cost for machine {quoted(machine)}. "
            "Keep one of the rows, or give each job its own id."
        )
    if draft.time is None:
        draft.time = parts.time(row)
    draft.others = draft.others or parts.others(row)
