"""What each column of a table means, from its header and the flags."""

import itertools
import re
from dataclasses import dataclass, field

from ..reading import Reading
from .machines import is_fleet, is_text, machine_columns
from .needs import NeedColumns, need_columns
from .table import ID_NAMES, Table, key

COLUMN_NAMES = frozenset([*ID_NAMES, "cost", "machine", "pool", "arrival"])
# The fields of a job that only a queue pool uses. They are read when a cost is not needed.
QUEUE_FIELDS = ("priority", "affinity", "delay", "expires", "timeout")
NO_COST = "none"


@dataclass
class Meanings:
    """The index of each column that is read.

    The costs come from `cost`, from `start` and `end`, or from `machines`. With none of these,
    the jobs have none.
    """

    id: int | None = None
    pool: int | None = None
    arrival: int | None = None
    cost: int | None = None
    start: int | None = None
    end: int | None = None
    machine: int | None = None
    kind: int | None = None
    size: int | None = None
    began: int | None = None  # in a history, when each run started
    machines: dict[str, int] = field(default_factory=dict)
    queue: dict[str, int] = field(default_factory=dict)
    needs: NeedColumns = field(default_factory=dict)
    payload: list[int] = field(default_factory=list)

    @property
    def costs(self) -> list[int]:
        single = (self.cost, self.start, self.end)
        return [*(index for index in single if index is not None), *self.machines.values()]

    @property
    def used(self) -> set[int]:
        single = (index for index in vars(self).values() if isinstance(index, int))
        return {*single, *self.machines.values(), *self.queue.values(), *self.needs, *self.payload}


def meanings_of(table: Table, reading: Reading) -> Meanings:
    options, chosen = reading.options, reading.options.columns
    costless = chosen.get("cost") == NO_COST and NO_COST not in table.header
    if costless and reading.needs.cost:
        raise reading.refusal("Only a queue pool takes jobs with no cost. Add --load queue.")
    given = {
        meaning: table.chosen(f"--{meaning}-column", choice)
        for meaning, choice in chosen.items()
        if not (costless and meaning == "cost")
    }
    meanings = Meanings()
    vars(meanings).update(table.fixed | ({"cost": None} if options.names_cost else {}) | given)
    is_simulated = reading.needs.seconds and not reading.needs.cost
    if table.fixed:
        meanings.needs = need_columns(table, meanings.used) if is_simulated else {}
        return meanings

    def find(*names: str) -> int | None:
        index = table.find(*names)
        return None if index in meanings.used else index

    # The pool in a history is one of the system that wrote it, and so is a priority.
    is_history = options.machine_column is not None
    is_queued = not reading.needs.cost and not is_history
    sought = ["id", "arrival", "machine", *["cost"] * (not options.names_cost)]
    sought += ["kind"] if is_history else ["pool", *["kind"] * is_queued]
    for meaning in sought:
        if meaning not in given:
            setattr(meanings, meaning, find(*(ID_NAMES if meaning == "id" else [meaning])))
    if is_history and reading.needs.arrival and meanings.start is None:
        meanings.began = find("start", "starttime", "started", "startedat")
    if is_queued:
        meanings.queue = {name: i for name in QUEUE_FIELDS if (i := find(name)) is not None}
        meanings.payload = list(_under(table, "payload", itself=True).values())
    if not options.names_cost and meanings.cost is None:
        meanings.machines = _under(table, "costs")
        if [key(name) for name in table.header[-2:]] == ["variable", "value"]:
            meanings.machine, meanings.cost = table.width - 2, table.width - 1  # pandas.melt
    # With no cost, columns such as cpu and gpu are machines.
    if is_simulated and meanings.costs:
        meanings.needs = need_columns(table, meanings.used)
        for name in ("after", "uses", "batch", "owner") if is_queued else ():
            if (i := find(name)) is not None and (name == "after" or is_text(table, i)):
                meanings.queue[name] = i

    used = meanings.used
    unused = [i for i in range(len(table.header)) if i not in used and not _is_padding(table, i)]
    if meanings.id is None and unused and _names_jobs(table, unused, bool(meanings.costs)):
        meanings.id = unused.pop(0)
        if not _is_index(table.header[meanings.id]):
            reading.warn(f"Column {table.named(meanings.id)} is read as the jobs' ids.")
    if not meanings.costs:
        _find_costs(meanings, table, unused, costless, reading)
    elif reading.needs.payload and not meanings.payload:
        meanings.payload = unused
    elif unused and not options.names_cost:
        reading.warn(f"These columns are ignored: {table.named(*unused)}.")
    if meanings.machine is not None and options.names_cost and not options.machine_column:
        reading.warn('Each job runs only on the machines that its "machine" cells name.')
    return meanings


def _find_costs(
    meanings: Meanings, table: Table, unused: list[int], costless: bool, reading: Reading
) -> None:
    """With no cost column, the rest are machines or, if a cost is not needed, the payload."""
    if reading.options.machine_column:
        raise table.refusal(
            "A history needs each job's time. Name it with --cost-column, or with --start-column "
            "and --end-column."
        )
    could_lack = not reading.needs.cost and bool(table.header)
    if costless or (could_lack and all(is_text(table, index) for index in unused)):
        unused += [] if meanings.machine is None else [meanings.machine]
        meanings.payload = meanings.payload or unused
    else:
        meanings.machines = machine_columns(table, unused, meanings.id, reading)
        table.allow_no_more_columns()
    meanings.machine = None


def _under(table: Table, name: str, itself: bool = False) -> dict[str, int]:
    """The columns whose dotted paths start with a name, by the rest of their paths."""
    paths = (column.partition(".") for column in table.header)
    return {rest: i for i, (top, _, rest) in enumerate(paths) if top == name and (rest or itself)}


def _names_jobs(table: Table, unused: list[int], has_costs: bool) -> bool:
    """Whether the first unused column holds ids, though its name is not one of the usual."""
    first, name = unused[0], table.header[unused[0]]
    if _is_index(name):
        return True
    if has_costs or first != 0:
        return False
    if key(name) in ("jobs", "tasks", "jobno", "taskno"):
        return True
    numbers = [int(cell) for cell in table.column(first) if cell.isdecimal() and len(cell) < 19]
    counts = len(numbers) > 2 and all(b == a + 1 for a, b in itertools.pairwise(numbers))
    beside_fleet = is_fleet([table.header[index] for index in unused[1:]])
    names = beside_fleet and is_text(table, first) and any(table.column(first))
    return not re.search(r"\d", name) and (names or (counts and len(unused) > 2))


def _is_index(name: str) -> bool:
    return bool(re.fullmatch(r"|unnamed\d+|index|(?:index)?level0", key(name)))


def _is_padding(table: Table, index: int) -> bool:
    """A column with no name of its own that is empty, or only numbers the rows."""
    if not _is_index(table.header[index]):
        return False
    cells = table.column(index)
    is_first = all(map(_is_index, table.header[:index])) or table.header[index].startswith("__")
    return all(not cell or re.fullmatch(r"0|[1-9]\d*", cell) for cell in cells) and (
        not any(cells) or is_first
    )
