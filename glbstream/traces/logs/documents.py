"""Finding the records inside a JSON document, from as much of it as its start shows."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ...text import quoted
from ..raw.json_values import outline
from ..raw.lines import HEAD_CHARS
from ..raw.stream import Stream
from ..reading import Needs, Reading, Unclear
from .events import has_only_job_fields, is_event

_USUAL = ("jobs", "tasks", "tests", "events", "records", "results", "items", "data")
_Found = dict[tuple[str, ...], int]


def records_path(stream: Stream, reading: Reading) -> list[str] | None:
    """The keys that lead to the records. None if the text is itself a series of records."""
    if (given := reading.options.records) is not None:
        return [step for step in given.split(".") if step]
    # A log of events is told by its first line, since a live pipe may be slow to send more.
    values = outline(head := stream.peek(1)[:HEAD_CHARS])
    is_settled = len(values) > 1 or (values and is_event(values[0], reading.needs))
    if not is_settled and len(head) < HEAD_CHARS:
        values = outline(stream.peek(HEAD_CHARS)[:HEAD_CHARS])
    if not values or not isinstance(document := values[0], dict):
        return None
    holds_jobs = reading.options.wants_table or not document.keys().isdisjoint(_USUAL)
    if has_only_job_fields(document) or is_event(document, Needs(holds_jobs or reading.needs.cost)):
        return None
    found = dict(_collections(document, ()))
    reading.lists = [".".join(path) for path, _ in _collections(document, (), within=True)]
    if len(values) > 1:  # Documents that were joined, or else records.
        return ["jobs"] if ("jobs",) in found and "meta" in document else None
    if not found:
        return [] if all(isinstance(item, dict | list) for item in document.values()) else None
    return list(_chosen(found, reading))


def _collections(
    fields: dict[str, Any], path: tuple[str, ...], within: bool = False
) -> Iterator[tuple[Any, int]]:
    """The path and length of each list or map of records. `within` looks into such maps too."""
    items = list(fields.values())
    if len(items) > 1 and all(isinstance(item, dict) for item in items):
        names = Counter(name for item in items for name in item)
        if 2 * max(names.values(), default=0) > len(items):
            yield path, len(items)
            if not within:
                return
    for name, item in fields.items():
        if isinstance(item, dict):
            inner = list(_collections(item, (*path, name), within))
            yield from inner or [((*path, name), len(item))] * (name in _USUAL and bool(item))
        elif isinstance(item, list) and item and isinstance(item[0], dict | list):
            yield (*path, name), len(item)


def _chosen(found: _Found, reading: Reading) -> tuple[str, ...]:
    usual = [path for path in found if path and path[-1] in _USUAL]
    paths = [path for path in usual if path[-1] == "jobs"] or usual or list(found)
    names = ", ".join(quoted(".".join(path)) for path in list(found)[:12])
    listed = f"It has several lists of records: {names}."
    if len(paths) > 1:
        raise Unclear(f"{listed} Choose one with --records, where * stands for any key.", reading)
    if len(found) > 1:
        reading.warn(f"{listed} To read another, give --records.")
    return paths[0]
