"""Outputs as the records that are written."""

import functools
from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import attrgetter

import numpy as np

from glbstream import codec
from glbstream.engine.effects import Envelope, Output
from glbstream.events import Rejection, Tick

from ..kafka.batches.writing import are_plain
from ..log.columns import HEADER_BYTES, HEADERS, VALUE, Headers, Record, size_of
from ..log.outputs import ERROR, FORWARDED, ROOM
from ..log.protocol import Row
from ..log.row_spans import RowSpans, Spans
from ..partition.driver import Applied, bodies, values
from ..partition.intake import envelope_of

_WORTH_SPANS = 64
_envelope, _cause, _packed = attrgetter("envelope"), attrgetter("cause"), attrgetter("packed")
_KEPT = 1000  # bytes of the key and the value of a record that is too large to keep whole


def envelope(applied: Applied, output: Output) -> Envelope:
    """The record that an output is about."""
    return output.envelope or envelope_of(applied.records.record(output.cause))


def answer_rows(applied: Applied, outputs: Sequence[Output]) -> list[Row]:
    """Assignments or results, each keyed by its job's id and with its job's headers."""
    keys = [str(body.id).encode() for body in bodies(outputs)]
    headers: Iterable[Headers] = repeat(())
    if applied.records.table[:, HEADERS].any() or any(map(_envelope, outputs)):
        headers = [envelope(applied, output).headers for output in outputs]
    return list(zip(keys, values(outputs), headers, repeat(None), strict=False))


def answer_spans(applied: Applied, outputs: Sequence[Output]) -> RowSpans | None:
    """The same rows, if they are many and their headers can be copied as they were fetched."""
    records, made = applied.records, bodies(outputs)
    if len(outputs) < _WORTH_SPANS or any(map(_envelope, outputs)):
        return None
    table = records.table.take(list(map(_cause, outputs)), axis=0)
    headers = Spans(
        np.frombuffer(records.text, np.uint8),
        table[:, VALUE + 1].copy(),
        table[:, VALUE + 1] + table[:, HEADER_BYTES],
    )
    if table[:, HEADER_BYTES].min() < 0 or (table[:, HEADERS].any() and not are_plain(headers)):
        return None
    keys = Spans.of_lines("".join([f"{body.id}\n" for body in made]).encode(), len(made))
    lines = not any(map(_packed, outputs)) and Spans.of_lines(codec.encode_lines(made), len(made))
    plain = functools.partial(answer_rows, applied, outputs)
    return keys and RowSpans(keys, lines or Spans.of(values(outputs)), headers, plain)


def order_rows(applied: Applied, outputs: Sequence[Output]) -> list[Row]:
    """Each keyed by its machine. One that hands out a job has the job's headers."""
    return [
        (
            order.machine.encode(),
            value,
            envelope(applied, o).headers if order.assignment else (),
            None,
        )
        for o, order, value in zip(outputs, bodies(outputs), values(outputs), strict=True)
    ]


def tick_row(pool: str, now: float, seen: int) -> Row:
    return pool.encode(), codec.encode(Tick(pool, seen)), (), round(now * 1000)


def forwarded_row(record: Record, partition: int) -> Row:
    origin = (FORWARDED, f"{partition}:{record.offset}".encode())
    timestamp = record.timestamp if (record.timestamp or 0) >= 0 else None
    return record.key, record.value, [*envelope_of(record).headers, origin], timestamp


def dead_letter_row(
    record: Envelope, rejection: Rejection, topic: str, partition: int, cause: int
) -> Row:
    error = {
        "reason": rejection.reason,
        "message": rejection.message,
        "topic": topic,
        "partition": partition,
        "offset": record.offset,
    }
    if rejection.reason == "failed":
        error["cause"] = cause
    key, value, size = record.key, record.value, size_of(record)
    headers = [header for header in record.headers if not header[0].startswith(ERROR)]
    # The whole record stays in its topic, at that offset.
    if size + max(len(rejection.message.encode()) - 2048, 0) > ROOM - 4096:
        error["truncated"] = size
        key, value, headers = key and key[:_KEPT], value and value[:_KEPT], []
    return key, value, headers + [(ERROR + k, str(v).encode()) for k, v in error.items()], None
