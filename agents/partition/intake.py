"""From a jobs partition's records to the inputs of its pools."""

from collections.abc import Callable

import numpy as np

from glbstream.codec import decode
from glbstream.codec.bulk import decode_many
from glbstream.codec.table import EventTable
from glbstream.engine.effects import Envelope, Inputs
from glbstream.events import Event, Job, Rejection

from ..log.columns import SIZE, VALUE, Columns, Record, size_of
from ..log.outputs import FORWARDED, ROOM

_SMALL = 50_000  # no assignment outgrows ROOM if its job's record is smaller
_GROWTH_PER_LOAD = 24
_GROWTH = 16_384


def take_in(records: Columns, rules: int, only_queues: bool = False) -> Inputs:
    large = np.flatnonzero(records.table[:, SIZE] > _SMALL).tolist()
    known = {place: _fitted(records.record(place), rules) for place in large}
    record: Callable[[int], Record] = records.record
    if only_queues:
        parsed = records.records()
        record = parsed.__getitem__
        events = [known.get(place) or decode(own.value, rules) for place, own in enumerate(parsed)]
        table = EventTable.for_queues(events)
    else:
        table = decode_many(records.text, records.table[:, VALUE:], known, rules)
    offsets = records.offsets.tolist()
    return Inputs(table, offsets, records.times, lambda at: envelope_of(record(at)), is_ticked=True)


def envelope_of(record: Record) -> Envelope:
    """A record as its producer sent it."""
    given = record.headers
    headers = [header for header in given if header[0] != FORWARDED] if given else []
    return Envelope(record.offset, record.key, record.value, headers)


def _fitted(record: Record, rules: int) -> Event | Rejection:
    """A record's event, unless what we would have to write for it might not fit in a record."""
    event = decode(record.value, rules)
    options = event.options if isinstance(event, Job) else None
    growth = _GROWTH + _GROWTH_PER_LOAD * max(map(len, options or [{}]))
    if isinstance(event, Rejection) or size_of(record) + growth <= ROOM:
        return event
    return Rejection(
        "too_large",
        f"With its key and headers the record has {size_of(record):,} bytes, and its answer might "
        f"pass the limit of {ROOM:,}. Send smaller headers, or a smaller payload.",
        event.pool,
    )
