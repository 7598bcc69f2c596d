"""The Standard Workload Format of the Parallel Workloads Archive. Cost is processor seconds."""

import re
from collections.abc import Iterator

from ...events import Job
from ...text import quoted
from ..cells.repeats import Repeats, distinct
from ..raw.lines import Lines
from ..reading import BadRow, Entry, Reading, checked

_FIELDS = 18
_ID, _SUBMIT, _RUN_TIME, _PROCESSORS, _REQUESTED, _STATUS = 0, 1, 3, 4, 7, 10
_PARTIAL_RUN = ("2", "3", "4")
_NUMBER = re.compile(r"[+-]?\d{1,18}(?:\.\d*)?(?:[eE][+-]?\d\d?)?", re.ASCII)


def is_swf(lines: Lines) -> bool:
    """Comments or unknown values tell it from a matrix that is 18 numbers wide."""
    rows = [fields for _, text in lines.head if (fields := _fields(text))]
    full = [row for row in rows if len(row) >= _FIELDS and all(map(_NUMBER.fullmatch, row[:5]))]
    marked = any(text.lstrip().startswith(";") for _, text in lines.head) or any(
        "-1" in row for row in full
    )
    return marked and 2 * len(full) >= len(rows)


def read_swf(lines: Lines, reading: Reading) -> Iterator[Entry]:
    source = "run time" if reading.needs.seconds else "run time times processors"
    reading.explain("the Standard Workload Format", f"with {source} as the cost")
    repeats = Repeats()
    for line, text in lines:
        if not (fields := _fields(text)):
            continue
        try:
            cost, processors = _cost(fields, reading.needs.seconds)
            timed = reading.needs.arrival or _NUMBER.fullmatch(fields[_SUBMIT])
            submit = _number(fields, _SUBMIT, "submit time") if timed else -1
        except BadRow as bad:
            yield Entry(bad.rejection, line, None)
            continue
        count = repeats.add(fields[_ID])
        if count > 1 and fields[_STATUS] in _PARTIAL_RUN:
            reading.warn("Partial runs (status 2 to 4) are skipped: their job's line sums them.")
            continue
        is_queued = reading.needs.seconds and not reading.needs.cost and processors > 0
        job_id = distinct(fields[_ID], count, reading)
        job = Job(job_id, cost, needs={"cpu": processors} if is_queued else None)
        yield checked(job, line, submit if submit >= 0 else None)


def _fields(text: str) -> list[str]:
    """Comments start with a semicolon or, in the Grid Workloads Archive, a hash."""
    return [] if text.lstrip().startswith("#") else text.partition(";")[0].split()


def _cost(fields: list[str], is_time: bool) -> tuple[float, float]:
    if len(fields) < _FIELDS:
        raise BadRow(f"The row has {len(fields)} of SWF's {_FIELDS} columns. Put -1 for unknowns.")
    run_time = _number(fields, _RUN_TIME, "run time")
    if run_time < 0:
        raise BadRow("The run time (column 4) is unknown. Give seconds, or remove the row.")
    processors = _number(fields, _PROCESSORS, "processor count")
    if processors < 0:
        processors = _number(fields, _REQUESTED, "processor request")
    if processors < 0 and run_time and not is_time:
        raise BadRow("The processors (columns 5 and 8) are unknown. Give one, or remove the row.")
    return run_time if is_time else run_time * abs(processors), processors


def _number(fields: list[str], index: int, name: str) -> float:
    if not _NUMBER.fullmatch(fields[index]):
        raise BadRow(
            f"The {name} {quoted(fields[index])} (column {index + 1}) is not a number. "
            "Give one, or -1 if it is unknown."
        )
    return float(fields[index])
