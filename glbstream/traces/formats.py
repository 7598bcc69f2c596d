"""Opening a log and choosing its reader."""

import csv
from collections.abc import Callable, Iterator

from .. import codec
from ..events import Job
from ..text import printable
from .lines import as_utf8, byte_lines, text_lines
from .reading import Entry, Reading, ReadOptions, checked
from .stream import Stream, file_chunks, unpacked

FORMATS = ("jsonl", "json", "msgpack", "csv", "etc", "swf", "sacct", "kcat", "durations")


def read(
    source: str,
    options: ReadOptions = ReadOptions(),  # noqa: B008
    warn: Callable[[str], None] = lambda message: None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Entry]:
    reading = Reading("standard input" if source == "-" else printable(source), options, warn)
    stream = as_utf8(unpacked(Stream(file_chunks(source, reading, progress)), reading), reading)
    if stream.peek(1).lstrip().startswith(b"{"):
        for number, line in byte_lines(stream, reading):
            if line.strip():
                yield Entry(codec.decode(line), number, None)
        return
    jobs: dict[str | int, dict[str, float]] = {}
    for index, row in enumerate(csv.DictReader(text for _, text in text_lines(stream, reading))):
        name, pool, time = row.pop("id", index), row.pop("pool", "default"), row.pop("arrival", "")
        if "machine" in row:
            jobs.setdefault(name, {})[row["machine"]] = float(row["cost"])
            continue
        cost = float(row["cost"]) if "cost" in row else None
        costs = None if "cost" in row else {m: float(c) for m, c in row.items() if c}
        yield checked(Job(name, cost, costs, pool=pool), index + 2, float(time) if time else None)
    for index, (name, costs) in enumerate(jobs.items()):
        yield checked(Job(name, costs=costs), index + 2)
