"""Which columns of a table with no cost column are machines, and the evidence against that."""

import re
from collections import Counter

from ... import limits
from ...text import quoted
from ..cells.numbers import Numbers, is_absent, is_number
from ..reading import Reading
from .summaries import Summary, statistic_named
from .table import Table, key, words

# Words that name something measured about a job. A column called so is not taken for a machine.
_MEASURES = frozenset(
    """
    amount arrival arrived at attempt attempts begin byte bytes code completion core cores cost
    costs count cpus created date deadline demand duration elapsed end ended exit finish finished gb
    gib gpus id index input kb latency len length load mb mem memory mib milli millis minutes ms
    nodes num number output price priority procs prompt qty ram realtime retries rows rss runtime
    score sec seconds secs size start started status steps submit submitted threads time timestamp
    token tokens total ts value wait wall wallclock walltime weight work year
    """.split()  # noqa: SIM905
)
_LIKE_A_JOB = re.compile(r"(?:j|job|t|task)\d+")
_LIKE_A_MACHINE = re.compile(r"(?:m|machine|node|host|server|worker|vm|gpu|cpu)\d+")
_ASK = (
    "Name the cost with --cost-column, or with --start-column and --end-column. "
    "If there is a column for each machine, name them with --machines."
)


def machine_columns(
    table: Table, unused: list[int], job_id: int | None, reading: Reading
) -> dict[str, int]:
    if not table.header:
        raise table.refusal(
            "The table has no header. Give columns by number with --cost-column (or --start-column "
            "and --end-column), or give --format etc if every column is a machine."
        )
    named = {name.casefold(): name for name in reading.options.machines}
    vouched = [index for index in unused if table.header[index].casefold() in named]
    summaries = _summaries(table, unused, vouched, reading)
    unused = [index for index in unused if index not in summaries]
    doubts = {i: why for i in unused if i not in vouched and (why := _doubt(table, i))}
    used = [index for index in unused if index not in doubts]
    # Remarks may stand beside machines. A measure shows that the table is of something else.
    remarks = len(used) > 1 and all(is_text(table, index) for index in doubts)
    if doubts and remarks and job_id is None and not vouched:
        first = table.header[next(iter(doubts))]
        raise table.refusal(
            f"If {quoted(first)} names the jobs and the numbers are costs on machines, give "
            "--id-column. If one column is the cost, give --cost-column."
        )
    if not unused or (doubts and not vouched and not remarks):
        worst = sorted(doubts, key=lambda index: is_text(table, index))[:1]
        why = "".join(f", and {table.named(i)} {doubts[i]}" for i in worst)
        lacking = " If the jobs have no cost, give --cost-column none." * (not reading.needs.cost)
        raise table.refusal(f'No column is named "cost"{why}. {_ASK}{lacking}')
    if summaries:
        reading.warn(
            f"These columns sum up the others, and are skipped: {table.named(*summaries)}."
        )
    if doubts:
        reading.warn(f"These columns are ignored: {table.named(*doubts)}.")
    names = [named.get(table.header[index].casefold(), table.header[index]) for index in used]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise table.refusal(f"Two columns are named {quoted(name)}. Rename one.")
    if len(names) > limits.MACHINES:
        raise table.refusal(f"A pool has at most {limits.MACHINES:,} machines. Remove some.")
    if not vouched and not reading.options.transpose:
        if _all_like(_LIKE_A_JOB, names) or _all_like(_LIKE_A_MACHINE, table.column(job_id)):
            reading.warn(
                "The columns look like jobs, or the rows like machines. If so, give --transpose."
            )
        elif not is_fleet(names):
            reading.warn("If a column is the cost of a job, and no machine, give --cost-column.")
    return dict(zip(names, used, strict=True))


def is_fleet(names: list[str]) -> bool:
    """A number in a name marks one of a fleet: high-mem-2, or node1/mem."""
    return sum(bool(re.search(r"\d", name)) for name in names) > max(1, len(names) / 3)


def is_text(table: Table, index: int) -> bool:
    """Whether a column holds words, such as names or remarks."""
    cells = [cell for cell in table.column(index) if not is_absent(cell)]
    return 2 * sum(bool(re.match(r"[-+.]?\d", cell)) for cell in cells) < max(len(cells), 1)


def are_timestamps(cells: list[str]) -> bool:
    """Whether the cells look like recent times in seconds since 1970, or in finer units."""
    recent = r"1[2-9]\d{8}(?:\d{3}){0,3}(?:\.\d+)?"
    return bool(cells) and all(re.fullmatch(recent, cell) for cell in cells)


def _all_like(pattern: re.Pattern[str], names: list[str]) -> bool:
    return bool(names) and all(pattern.fullmatch(key(name)) for name in names)


def _doubt(table: Table, index: int) -> str | None:
    """Why a column is not a machine."""
    name = table.header[index]
    cells = [cell for cell in table.column(index) if not is_absent(cell)]
    # A cell that starts like a number is a cost with a fault, which rejects only its own row.
    costs = sum(is_number(cell) or bool(re.fullmatch(r"[\d.,]+ ?[a-z]+", cell)) for cell in cells)
    is_measure = not re.search(r"\d", name) and (
        _MEASURES.intersection(words(name)) or statistic_named(name) == "sum"
    )
    if is_measure or not 0 < len(name) <= limits.NAME_CHARS or 2 * costs < len(cells):
        return "does not look like a machine"
    if are_timestamps(cells):
        return "holds times, not costs"
    free = sum(bool(re.fullmatch(r"0+(?:[.,]0*)?", cell)) for cell in cells)
    if free >= max(3, 0.7 * len(cells)):
        return "would be a machine where nearly every job is free"
    return None


def _summaries(table: Table, unused: list[int], vouched: list[int], reading: Reading) -> list[int]:
    """The columns that hold a statistic of the others: by their names, or as their exact sum."""
    named = {i: statistic_named(table.header[i]) for i in unused if i not in vouched}
    statistics = {index: statistic for index, statistic in named.items() if statistic}
    others = [index for index in unused if index not in statistics and not _doubt(table, index)]
    if len(others) < 2:
        return []
    # A total beside other names is most often that of a job's parts.
    fleet = bool(vouched) or is_fleet([table.header[index] for index in others])
    numbers = Numbers(reading, (c for i in unused for c in table.column(i)), table.decimal_mark)

    def holds(index: int, row: list[str]) -> bool:
        summary = Summary()
        for other in others:
            if (cost := numbers.value(row[other])) is not None:
                summary.add(cost)
        value = numbers.value(row[index])
        return value is not None and summary.gives(statistics[index], value, row[index])

    rows = [row for row in table.sample[:20] if len(row) >= table.width]
    if fleet and len(others) > 2 and re.fullmatch(r"\D+", table.header[others[-1]]):
        statistics[last := others.pop()] = "sum"
        if last in vouched or not rows or not all(holds(last, row) for row in rows):
            del statistics[last]
    return [
        index
        for index, statistic in statistics.items()
        if fleet or (statistic != "sum" and 2 * sum(holds(index, row) for row in rows) > len(rows))
    ]
