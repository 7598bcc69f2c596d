"""Opening a log and choosing its reader."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace

from ..errors import InputError
from ..text import quoted, suggestion
from .cells.numbers import DECIMAL_MARKS, UNITS
from .detect import json_format, refuse_foreign, refuse_scheduler
from .logs.etc import is_etc, read_etc
from .logs.junit import is_xml, read_junit
from .logs.kcat import read_kcat
from .logs.records import read_durations, read_json, read_jsonl, read_msgpack, read_parquet
from .logs.sacct import FIELD_NAMES, is_sacct, read_sacct
from .logs.swf import is_swf, read_swf
from .raw.converted import binary_table, converted, sheet_name
from .raw.lines import Lines, as_utf8
from .raw.msgpack_values import is_msgpack
from .raw.stream import Stream, file_chunks, unpacked
from .reading import Entry, Needs, Reading, ReadOptions
from .tables.jobs import read_table
from .tables.meanings import COLUMN_NAMES
from .tables.text import TextTable

FORMATS = (
    *("jsonl", "json", "msgpack", "csv", "etc", "swf", "sacct", "kcat", "durations"),
    *("junit", "parquet", "workbook"),
)

_ALIASES = {
    **{"ndjson": "jsonl", "tsv": "csv", "slurm": "sacct", "gwf": "swf"},
    **dict.fromkeys(("xlsx", "xls", "ods"), "workbook"),
}
_READERS = {
    "jsonl": read_jsonl,
    "json": read_json,
    "durations": read_durations,
    "junit": read_junit,
}
_NO_OPTIONS, _USUAL_NEEDS = ReadOptions(), Needs()


def read(
    source: str,
    options: ReadOptions = _NO_OPTIONS,
    warn: Callable[[str], None] = lambda message: None,
    progress: Callable[[float], None] | None = None,
    *,
    needs: Needs = _USUAL_NEEDS,
    explain: Callable[[str, str], None] = lambda form, costs: None,
) -> Iterator[Entry]:
    """The entries of the log at a path, or of standard input for "-", in constant memory.

    A bad row is an entry that holds a `Rejection`. A file that cannot be read as a whole raises
    `InputError`, here or at any point of the iteration. `warn` hears of each assumption once, and
    `progress` of the share of a regular file's bytes that has been read. `explain` is told the
    format, and where the costs come from.
    """
    reading = Reading(source, _checked(options), needs, warn, explain)
    stream = unpacked(Stream(file_chunks(source, reading, progress)), reading)
    refuse_foreign(stream, reading)

    kind = reading.options.format
    if (extra := binary_table(stream)) == "parquet":
        return read_parquet(converted(extra, stream, reading), reading)
    if extra:
        stream = converted(extra, stream, reading)
        sheet = f"the sheet {quoted(sheet_name(stream, reading))}"
        return _read_text(Lines(stream, reading), reading, sheet)
    if kind in ("parquet", "workbook"):
        raise reading.refusal(f"It does not start as a {kind} file does. Leave out --format.")
    if kind == "msgpack" or (not kind and not options.encoding and is_msgpack(stream.peek(12))):
        return read_msgpack(stream, reading)
    stream = as_utf8(stream, reading)
    wants_table = options.wants_table or options.records is not None
    if kind in (None, "sacct"):
        kind = "junit" if is_xml(stream) else json_format(stream, wants_table)
    if kind in ("kcat", "durations") and wants_table:
        raise _no_columns(kind, reading)
    if kind == "kcat":
        is_file, chunks = source != "-" and os.path.isfile(source), file_chunks(source, reading)
        again = as_utf8(unpacked(Stream(chunks), reading), reading) if is_file else None
        return read_kcat(stream, reading, again)
    if kind in _READERS:
        return _READERS[kind](stream, reading)
    if b"\0" in stream.peek(1):
        raise reading.refusal(
            "This is not text, nor MessagePack that starts with a map. "
            "Name its format with --format, or its encoding with --encoding."
        )
    if options.records is not None:
        raise reading.refusal("It is neither JSON nor a workbook. Leave out --records.")
    if not reading.options.format and not options.names_cost:
        refuse_scheduler(stream, reading)
    return _read_text(Lines(stream, reading), reading)


def _read_text(lines: Lines, reading: Reading, sheet: str = "") -> Iterator[Entry]:
    if not lines.head:
        raise reading.refusal("It is empty. Give a log with at least one job.")
    options = reading.options
    kind = None if options.format == "workbook" else options.format
    if not kind and not options.names_cost and not sheet:
        kind = "swf" if is_swf(lines) else "etc" if is_etc(lines) else None
    if kind in ("swf", "etc"):
        if options.columns or (kind == "swf" and options.wants_table):
            raise _no_columns(kind, reading)
        return (read_swf if kind == "swf" else read_etc)(lines, reading)
    table = TextTable(lines, reading, COLUMN_NAMES | FIELD_NAMES, "\t" if sheet else "")
    table.form = sheet or table.form
    if kind == "sacct" or (not kind and not options.transpose and is_sacct(table)):
        return read_sacct(table, reading)
    return read_table(table, reading)


def _no_columns(kind: str, reading: Reading) -> InputError:
    return reading.refusal(
        f"It is read as {kind}, which has no columns to choose. Leave out the flags that choose "
        "them, or give --format csv (or json) and --cost-column."
    )


def _checked(options: ReadOptions) -> ReadOptions:
    kind = options.format and _ALIASES.get(options.format.lower(), options.format.lower())
    for flag, value, known in (
        ("--format", kind, FORMATS),
        ("--decimal", DECIMAL_MARKS.get(options.decimal or "", options.decimal), (".", ",")),
        ("--date-order", options.date_order, ("dmy", "mdy")),
        ("--cost-unit", options.cost_unit, UNITS),
    ):
        if value and value not in known:
            offered = ("point", "comma") if flag == "--decimal" else known
            raise InputError(f"{flag} {quoted(value)} is not known. {suggestion(value, offered)}")
    if (options.start_column is None) != (options.end_column is None):
        raise InputError("Give --start-column and --end-column together.")
    if options.start_column is not None and options.cost_column is not None:
        raise InputError("Give either --cost-column, or --start-column and --end-column.")
    if options.size_column is not None and options.machine_column is None:
        raise InputError("--size-column is for a history. Add --machine-column.")
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {quoted(options.encoding)} is not known. "
            "Give a name such as utf-8, utf-16, cp1252 or shift_jis."
        ) from None
    return replace(options, format=kind)
