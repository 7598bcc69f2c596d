"""The columns that say what a job needs, such as gpus, memory_mib, needs.disk and AllocTRES."""

import re

from ... import amounts
from ..cells.numbers import Numbers, is_absent, is_duration
from .table import Table

_COLUMN = re.compile(
    r"(?:n|num|alloc|req)?(cpu|core|gpu|gpumem|mem|tres|need)(?:s|ory|count)?(milli|[kmgt]i?b|)"
)
_RESOURCES = {"core": "cpu", "mem": "memory", "gpumem": "gpu_memory", "need": "", "tres": ""}
_PAIR = re.compile(r"(?:gres/)?([^\s,;=:]+)[^\s,;=]*=([^\s,;]+)")
NeedColumns = dict[int, tuple[str, str]]  # each one's resource, or "" if it lists them, and unit


def need_columns(table: Table, used: set[int]) -> NeedColumns:
    """What was allocated comes before what was asked for, and a list before a single amount."""
    found = {}
    for index, name in enumerate(table.header):
        if name.startswith("needs."):
            found[index] = name.removeprefix("needs."), ""
        elif index not in used and (
            named := _COLUMN.fullmatch(re.sub(r"[-_ ()]", "", name.lower()))
        ):
            resource = _RESOURCES.get(named[1], named[1])
            if any(re.match(r"\d|auto" if resource else ".+=", c) for c in table.column(index)):
                found[index] = resource, named[2]
    order = sorted(found, key=lambda i: (table.header[i][:3].lower() == "req", found[i][0]))
    return {index: found[index] for index in order}


def needs_in(row: list[str], columns: NeedColumns, numbers: Numbers) -> dict[str, float | str]:
    """Raises `ValueError` for a cell that is no amount."""
    needs: dict[str, float | str] = {}
    for index, (resource, unit) in columns.items():
        for name, cell in [(resource, row[index])] if resource else _PAIR.findall(row[index]):
            name = _RESOURCES.get(name, name)
            if name in ("billing", "node", "energy") or needs.get(name) or is_absent(cell):
                continue
            number = None if is_duration(cell) else numbers.value(cell)
            cores = float(needs.get("cpu", 1)) if cell.endswith("c") else 1  # as in Slurm's 4Gc
            text = cell if number is None else f"{number:f}{unit}"
            needs[name] = cell if cell == "auto" else amounts.loosely(text) * cores
    return {name: amount for name, amount in needs.items() if amount}
