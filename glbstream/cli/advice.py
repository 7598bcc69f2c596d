"""A command that reads a file whose shape is unclear. Each guess is run before it is offered."""

import contextlib
import dataclasses
import itertools
import re
import shlex
from collections.abc import Iterator, Sequence

from ..errors import InputError
from ..events import Job
from ..traces import Entry, ReadOptions, read
from ..traces.cells.numbers import is_absent, is_duration, is_number
from ..traces.reading import Reading, Unclear
from ..traces.tables.jobs import read_table
from ..traces.tables.machines import are_timestamps
from ..traces.tables.table import Table, key, words

# Each matches a whole word of a column's name. Those of costs go from the likeliest to the least.
_TIMES = (
    r"cost|durations?|(run|real|wall)time|elapsed(time)?|wall(clock)?",
    r"time|took|s|ms|sec(ond)?s|latency|(cpu|exec|execution)time|millis",
)
_SIZES = r"tokens?|length|prompt|size|bytes|steps|weight|work"
_START = r"(start|started|begin|began)(time|date|at)?"
_END = r"(end|ended|finish|finished|stop|stopped|completed?|completion)(time|date|at)?"
_MACHINE = r"(machine|worker|host|node|runner|agent|server|executor|instance)(s|name|list)?"
_COUNT = r"count|num|n|threads|cpus|cores|memory|nodes|workers|hosts|machines"
_KIND = r"kind|type|(job|task)?name|task"
_ROWS_TRIED, _LISTS_TRIED = 2000, 12

_Flags = dict[str, str]  # by the fields of ReadOptions


def advice(error: Unclear, is_file: bool, pool_flags: Sequence[str]) -> str:
    """A sentence with the command that reads the most jobs, or nothing if no guess reads any."""
    reading, given = error.reading, error.reading.options
    tried = [_best_guess(error, given, is_file)]
    for path in reading.lists[:_LISTS_TRIED] if is_file else ():
        options = dataclasses.replace(given, records=path)
        try:
            tried.append((_usable(read(reading.source, options, needs=reading.needs)), options))
        except Unclear as inner:
            tried.append(_best_guess(inner, options, is_file))
        except InputError:
            continue
    jobs, options = max(tried, key=lambda each: each[0])
    if not jobs:
        return ""
    command = ["glbstream", reading.needs.command, reading.source, *pool_flags]
    for name, value in vars(options).items():
        if value and name != "machines":
            flag = f"--{name.replace('_', '-')}"
            command += [flag] if value is True else [flag, value]
    header = error.table.header if error.table else []
    has_machines = options.machine_column or "machine" in map(key, header)
    if options.names_cost and not has_machines and not reading.needs.payload:
        command += ["--machines", str(len(options.machines) or 4)]
    return f" Try: {shlex.join(command)}"


def _best_guess(error: Unclear, given: ReadOptions, is_file: bool) -> tuple[int, ReadOptions]:
    """The first guess that reads the table, and how many jobs it finds."""
    table, source, needs = error.table, error.reading.source, error.reading.needs
    if table is None or given.names_cost:
        return 0, given
    columns = _Columns(table)
    as_history = columns.history_flags() if needs.command == "compare" else {}
    for cost, history in itertools.product(columns.cost_flags(), (as_history, {})):
        flags = (history if "id_column" not in cost else {}) | cost
        unset = {name: value for name, value in flags.items() if getattr(given, name) is None}
        options = dataclasses.replace(given, **unset)  # type: ignore[arg-type]
        with contextlib.suppress(InputError):
            if is_file:
                entries = read(source, options, needs=needs)
            else:  # A pipe cannot be read again, so the rows at hand stand for it.
                quiet = Reading(source, options, needs, lambda _: None, lambda _, __: None)
                sample = Table(table.form, table.header, enumerate(table.sample), quiet)
                entries = read_table(sample, quiet)
            if jobs := _usable(entries):
                return jobs, options
    return 0, given


def _usable(entries: Iterator[Entry]) -> int:
    """How many of the first rows are jobs that cost something, or 0 if most are not jobs."""
    events = [entry.event for entry in itertools.islice(entries, _ROWS_TRIED)]
    jobs = [event for event in events if isinstance(event, Job)]
    if 2 * len(jobs) <= len(events):
        return 0
    return sum(bool(job.cost or job.options or any((job.costs or {}).values())) for job in jobs)


class _Columns:
    """What a table's first rows suggest about its columns."""

    def __init__(self, table: Table) -> None:
        self._table, self._names = table, table.header or [""] * table.width
        columns = {index: table.column(index) for index in range(min(table.width, 200))}
        filled = {i: [cell for cell in own if not is_absent(cell)] for i, own in columns.items()}
        self._cells = {index: cells for index, cells in filled.items() if cells}

    def cost_flags(self) -> Iterator[_Flags]:
        """From the likeliest to the least likely."""
        cells = self._cells
        numeric = [i for i, own in cells.items() if 2 * sum(map(is_number, own)) > len(own)]
        amounts = [i for i in numeric if not are_timestamps(cells[i])]
        # Dates come before plain numbers, which may only count something.
        timed = sorted((i for i in cells if re.search(r"\d", cells[i][0])), key=amounts.count)
        starts, ends = self._called(_START, timed), self._called(_END, timed)
        if self._starts_with_span():
            starts, ends = [0], [1]
        lengths = [index for index in amounts if index not in starts + ends]
        for pattern in _TIMES:
            yield from self._each("cost_column", self._called(pattern, lengths))
        for start, end in itertools.product(starts[:2], ends[:2]):
            yield {"start_column": self._choice(start), "end_column": self._choice(end)}
        yield from self._each("cost_column", [i for i in amounts if is_duration(cells[i][0])])
        yield from self._each("cost_column", self._called(_SIZES, amounts))
        if self._table.header and len(amounts) > 1:
            yield from self._each("id_column", [i for i in cells if i not in numeric][:1])
        yield from self._each("cost_column", amounts[::-1])

    def history_flags(self) -> _Flags:
        """Columns of a few values that come again and again, named as machines or kinds are."""
        repeating = [i for i, own in self._cells.items() if 1 < len(set(own)) <= len(own) / 2]
        # A number under a name such as "node_count" is no machine.
        counts = [i for i in self._called(_COUNT, repeating) if is_number(self._cells[i][0])]
        machines = [index for index in self._called(_MACHINE, repeating) if index not in counts]
        if not machines:
            return {}
        kinds = self._called(_KIND, [index for index in repeating if index not in machines])
        flags = {"machine_column": self._choice(machines[0])}
        return flags | next(self._each("kind_column", kinds), {})

    def _called(self, pattern: str, among: list[int]) -> list[int]:
        def matches(name: str) -> bool:
            return any(re.fullmatch(pattern, word) for word in [key(name), *words(name)])

        return [index for index in among if matches(self._names[index])]

    def _each(self, flag: str, indexes: list[int]) -> Iterator[_Flags]:
        return ({flag: self._choice(index)} for index in indexes[:3])

    def _choice(self, index: int) -> str:
        name = self._names[index]
        return name if name and self._names.count(name) == 1 else str(index + 1)

    def _starts_with_span(self) -> bool:
        """Whether the first two columns could be the times of jobs that are logged as they end."""
        table = self._table
        pairs = (" ".join(row[:2]) for row in table.sample)
        if table.header or table.width < 3:
            return False
        if not all(re.fullmatch(r"\d{1,19} \d{1,19}", pair) for pair in pairs):
            return False
        starts, ends = ([int(cell) for cell in table.column(index)] for index in (0, 1))
        return len(ends) > 2 and ends == sorted(ends) and all(map(int.__le__, starts, ends))
