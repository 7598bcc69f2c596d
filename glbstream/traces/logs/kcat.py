"""`kcat -J` dumps of the jobs topic: on each line, a JSON envelope around one record."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ... import codec
from ...events import Rejection
from ..raw.json_values import json_values
from ..raw.lines import byte_lines
from ..raw.stream import Stream
from ..reading import DumpedEntry, Entry, Reading

_FORWARDED = "glb.forwarded-from"
_NO_ENVELOPE = Rejection(
    "undecodable", 'The line is not a JSON object with a "payload". Dump the topic with kcat -C -J.'
)


def is_kcat(line: bytes) -> bool:
    record = _envelope(line)
    return record is not None and "offset" in record and "id" not in record


def read_kcat(stream: Stream, reading: Reading, again: Stream | None) -> Iterator[Entry]:
    """A forwarded event is read from its copy, which its pool saw, if `again` can look ahead."""
    reading.explain("a kcat dump", "with the costs that the events give")
    marked = (line for _, line in _lines(again, reading) if _FORWARDED.encode() in line)
    originals = {_origin(_envelope(line) or {}) for line in marked}
    skipped = 0
    for number, line in _lines(stream, reading):
        if (record := _envelope(line)) is None:
            yield Entry(_NO_ENVELOPE, number, None)
            continue
        stamp, offset = record.get("ts"), record.get("offset")
        if f"{record.get('partition')}:{offset}" in originals if again else _origin(record):
            skipped += 1
            continue
        time = stamp / 1000 if type(stamp) is int and 0 <= stamp < 2**63 else None
        entry = DumpedEntry(codec.decode(record["payload"]), number, time)
        entry.offset = offset if type(offset) is int and 0 <= offset < 2**63 else None
        yield entry
    if skipped and not again:
        reading.warn(
            f"Skipped {skipped:,} forwarded {'copy' if skipped == 1 else 'copies'} of events from "
            "other partitions. To replay them in their pool's order, save the dump as a file."
        )


def _lines(stream: Stream | None, reading: Reading) -> Iterator[tuple[int, bytes]]:
    if stream:
        # jq may have indented the envelopes, or gathered them into an array.
        reshaped = re.match(rb"\s*(\[|\{\s*\n)", stream.peek(3))
        lines = json_values(stream, reading, b"[") if reshaped else byte_lines(stream, reading)
        # kcat's own remarks start with a percent sign.
        yield from (each for each in lines if not each[1].isspace() and each[1][:2] != b"% ")


def _envelope(line: bytes) -> dict[str, Any] | None:
    """The envelope, with its payload as the record's bytes."""
    # kcat copies a value's bytes into the string as they are, so MessagePack is not valid UTF-8.
    try:
        record = json.loads(line.decode(errors="surrogateescape"), strict=False)
        payload = record["payload"]
        if payload is not None:
            text = payload if isinstance(payload, str) else json.dumps(payload)
            record["payload"] = text.encode(errors="surrogateescape")
        return dict(record)
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def _origin(record: dict[str, Any]) -> str:
    """Where a copy came from. Headers are a flat list, or a map in newer versions of kcat."""
    if isinstance(headers := record.get("headers"), list):
        headers = dict(zip(map(str, headers[::2]), headers[1::2], strict=False))
    return str(headers.get(_FORWARDED, "")) if isinstance(headers, dict) else ""
