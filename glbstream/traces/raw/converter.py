"""A script that turns Parquet into JSON Lines, or a workbook's sheet into tab-separated text.

The file is standard input. A few bytes of either can make its library ask for all the memory there
is, and abort, so this runs as a process of its own, under limits. It imports nothing of ours.
"""

import contextlib
import csv
import datetime
import decimal
import json
import os
import sys
import zipfile
from typing import Any

MEMORY_BYTES = 1 << 30
WORKBOOK_SECONDS = 60
WORKBOOK_CELLS = 20_000_000
REFUSED = 3


class Refusal(Exception):
    pass


def parquet(room: int) -> None:
    import pyarrow
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(sys.stdin.buffer, buffer_size=1 << 20, pre_buffer=False)
    about = file.metadata
    size = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
    _check(max(size, 8 * about.num_rows * about.num_columns), room)
    room *= 4  # JSON repeats the names.
    for batch in file.iter_batches(batch_size=256, use_threads=False):
        columns = []
        for column in batch.columns:
            values = column.cast(_in_microseconds(column.type), safe=False).to_pylist()
            is_map = pyarrow.types.is_map(column.type)
            columns.append([dict(value or ()) for value in values] if is_map else values)
        for row in zip(*columns, strict=True):
            line = json.dumps(dict(zip(batch.schema.names, row, strict=True)), default=_plain)
            _check(len(line), room)
            room -= len(line)
            print(line)


def _in_microseconds(kind: Any) -> Any:
    """Python's times hold no nanoseconds."""
    import pyarrow as pa

    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_in_microseconds(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(kind.key_type, _in_microseconds(kind.item_type))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.large_list(_in_microseconds(kind.value_type))
    if getattr(kind, "unit", "") != "ns":
        return kind
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    return pa.type_for_alias(str(kind).replace("ns", "us"))


def _plain(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return float(value) if isinstance(value, decimal.Decimal) else str(value)


def workbook(room: int, wanted: str) -> None:
    """The first line lists the sheets, with the one that is read first."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    _limit("RLIMIT_CPU", WORKBOOK_SECONDS)
    file = sys.stdin.buffer
    if zipfile.is_zipfile(file):
        _check(sum(part.file_size for part in zipfile.ZipFile(file).infolist()), room)
    file.seek(0)
    book = CalamineWorkbook.from_filelike(file)
    if wanted and wanted not in book.sheet_names:
        raise Refusal(f"No sheet is named {wanted}. The sheets are {', '.join(book.sheet_names)}.")
    shown = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    for name in [wanted] if wanted else shown:
        sheet = book.get_sheet_by_name(name)
        if sheet.height * sheet.width > WORKBOOK_CELLS:
            raise Refusal(
                f"The sheet spans more than the limit of {WORKBOOK_CELLS:,} cells. "
                "Delete stray cells far from the table, or save it as CSV."
            )
        if sheet.height:
            print(json.dumps([name] if wanted else shown[shown.index(name) :]))
            rows = csv.writer(sys.stdout, delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows():
                size = rows.writerow(map(_cell, row))
                _check(size, room)
                room -= size
            return
    raise Refusal("It is empty. Give a sheet with at least one job.")


def _cell(value: Any) -> str:
    if isinstance(value, datetime.time):  # A short duration is stored as a time of day.
        return value.isoformat()
    if isinstance(value, datetime.date) and value.year == 1900:  # A long one is a date from day 0.
        zero = datetime.datetime(1899, 12, 31 if value.month < 3 else 30)
        value = datetime.datetime.fromisoformat(value.isoformat()) - zero
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.6f}s"
    if isinstance(value, float):
        text = f"{value:.15g}"
        return text + "0" * (text[-4:-3] == "." and "e" not in text)  # 1.234 could be thousands.
    return " ".join(str(value).splitlines())


def _check(size: int, room: int) -> None:
    if size > room:
        raise Refusal("It expands past the limit for its size. If it is a log, save it as CSV.")


def _limit(name: str, most: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has them.
        import resource

        resource.setrlimit(getattr(resource, name), (most, most))


def main(kind: str, room: str, sheet: str) -> None:
    os.environ |= {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}
    _limit("RLIMIT_CORE", 0)
    _limit("RLIMIT_DATA", MEMORY_BYTES)
    try:
        if kind == "parquet":
            parquet(int(room))
        else:
            workbook(int(room), sheet)
    except MemoryError:
        sys.exit(1)
    except Exception as error:
        damaged = f"It is damaged, or of another format ({error}). Unpack it, or save it as CSV."
        print(error if isinstance(error, Refusal) else damaged, file=sys.stderr)
        sys.exit(REFUSED)


if __name__ == "__main__":
    main(*sys.argv[1:])
