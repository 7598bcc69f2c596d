"""JSON and MessagePack, which hold either events or the records of some table."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from ...text import quoted
from ..raw.json_values import containers_at, json_values
from ..raw.lines import HEAD_CHARS, HEAD_LINES, NOT_UTF8, byte_lines, is_blank
from ..raw.msgpack_values import msgpack_values
from ..raw.stream import Stream
from ..reading import BadRow, Entry, Reading
from ..tables.jobs import read_table
from ..tables.records import RecordTable, as_fields
from ..tables.table import key
from .documents import records_path
from .events import has_only_job_fields, is_event, read_events
from .sacct import is_sacct_record, read_sacct, sacct_fields

_Values = Iterable[tuple[int, bytes]]
_MEMBER = re.compile(rb'"(?:[^"\\]|\\.)*+"\s*:')


def read_jsonl(stream: Stream, reading: Reading) -> Iterator[Entry]:
    lines = byte_lines(stream, reading)
    return _read_document(stream, reading) or _read("JSON Lines", lines, reading)


def read_json(stream: Stream, reading: Reading) -> Iterator[Entry]:
    values = json_values(stream, reading, inside=b"[")
    return _read_document(stream, reading) or _read("JSON", values, reading)


def read_msgpack(stream: Stream, reading: Reading) -> Iterator[Entry]:
    return _read("MessagePack", msgpack_values(stream, reading), reading, text=False)


def read_durations(stream: Stream, reading: Reading) -> Iterator[Entry]:
    """pytest-split's file: a JSON object from test to seconds, or its older list of pairs."""
    records = ((line, _record(value, True)) for line, value in json_values(stream, reading, b"[{"))
    table = RecordTable("test durations", records, reading)
    table.fixed, table.cost_source = {"id": 0, "cost": 1}, "each test's seconds"
    return read_table(table, reading)


def read_parquet(stream: Stream, reading: Reading) -> Iterator[Entry]:
    """From the rows as JSON Lines."""
    records = ((line, _record(value, True)) for line, value in byte_lines(stream, reading))
    return read_table(RecordTable("Parquet", records, reading), reading)


def _read_document(stream: Stream, reading: Reading) -> Iterator[Entry] | None:
    if (path := records_path(stream, reading)) is None:
        return None
    inner = Stream(containers_at(path, stream, reading)) if path else stream
    form = f"the JSON records in {quoted('.'.join(path))}" if path else "a JSON map of records"
    return _read(form, json_values(inner, reading, inside=b"[{"), reading)


def _read(form: str, values: _Values, reading: Reading, text: bool = True) -> Iterator[Entry]:
    """The first event settles it, so that a live pipe need not send a second."""
    values, head, seen, size = iter(values), [], [], 0
    may_be_events, has_event = not reading.options.wants_table, False
    for line, value in values:
        if text and is_blank(value):
            continue
        head.append((line, value))
        size += len(value)
        if isinstance(record := _record(value, text), dict):
            seen.append(record)
            may_be_events = may_be_events and not (text and _MEMBER.match(value) and len(head) == 1)
        has_event = may_be_events and is_event(record, reading.needs)
        if has_event or len(head) == HEAD_LINES or size > 4 * HEAD_CHARS:
            break
    values = itertools.chain(head, values)
    if has_event or (may_be_events and head and all(map(has_only_job_fields, seen))):
        reading.explain(form, "with the costs that the events give")
        has_ids = any(record.keys() & {"id", "type"} for record in seen)
        return read_events(values, reading, text, numbered=not (reading.needs.cost and has_ids))
    records = ((n, _record(value, text)) for n, value in values if not (text and is_blank(value)))
    if seen and is_sacct_record(seen[0]):
        jobs = ((n, sacct_fields(job) if isinstance(job, dict) else job) for n, job in records)
        return read_sacct(RecordTable(form, jobs, reading), reading)
    return read_table(RecordTable(form, records, reading), reading)


def _record(value: bytes, text: bool) -> dict[str, Any] | BadRow:
    """A value's fields. A member of a map has its key among them, as its id if it has no other."""
    try:
        if not text:
            return as_fields(msgspec.msgpack.decode(value))
        if not _MEMBER.match(value):
            return as_fields(_json(value))
        [(name, inner)] = _json(b"{%b}" % value).items()
    except UnicodeError:
        return BadRow(NOT_UTF8, "undecodable")
    except (ValueError, TypeError, RecursionError, msgspec.MsgspecError) as error:
        return BadRow(f"The record cannot be decoded: {error}. Mend or remove it.", "undecodable")
    if not isinstance(fields := as_fields(inner), dict):
        return {"id": name, "cost": inner}
    return {"key" if "id" in map(key, fields) else "id": name} | fields


def _json(value: bytes) -> Any:
    try:
        return msgspec.json.decode(value)
    except msgspec.DecodeError:  # Python writes NaN and Infinity, which JSON does not have.
        loose = json.loads(value.decode("utf-8-sig").rstrip("\x1a"))
        json.dumps(loose, ensure_ascii=False).encode()  # Half of a surrogate pair is not text.
        return loose
