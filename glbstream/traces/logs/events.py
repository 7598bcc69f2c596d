"""Logs of encoded events: JSON Lines, a JSON array, and MessagePack."""

import codecs
import contextlib
import difflib
from collections.abc import Iterable, Iterator
from typing import Any, get_args

import msgspec

from ... import codec
from ...codec.decoding import lacks_cost
from ...codec.nesting import is_msgpack
from ...codec.wire_types import LATER_FIELDS, UNCHECKED_TYPES
from ...errors import InputError
from ...events import Event, Job, Rejection
from ...text import quoted
from ..cells.numbers import Numbers, is_number
from ..cells.times import Times
from ..raw.lines import NOT_UTF8, is_blank
from ..reading import BadRow, Entry, Needs, NumberedEntry, Reading

_SPELL_CHECKED = 100  # records
_COSTS = frozenset(["cost", "costs", "options"])
_JOB_FIELDS = frozenset([*Job.__struct_fields__, "type", "arrival"])
_NOT_SPARE = _JOB_FIELDS.difference(LATER_FIELDS["job"])  # A sender may mean those its own way.
_WHOLE = ("id", "priority", "seq", "slots", "replicas", "max_attempts")
_MENDABLE = frozenset([Rejection, *UNCHECKED_TYPES])
_LEGACY = Rejection("undecodable", NOT_UTF8)
_OTHER_TYPES = [kind.__struct_config__.tag for kind in get_args(Event) if kind is not Job]


class _Timed(msgspec.Struct, gc=False):
    arrival: Any = None


_json_arrival = msgspec.json.Decoder(_Timed).decode
_msgpack_arrival = msgspec.msgpack.Decoder(_Timed).decode


def is_event(record: object, needs: Needs) -> bool:
    """Whether a decoded record shows that its log is one of events, and not some other table."""
    if not isinstance(record, dict):
        return False
    if record.get("type") in _OTHER_TYPES:
        return True
    if _COSTS.intersection(record) and ("id" in record or record.keys() <= _JOB_FIELDS):
        return True
    if needs.cost or not record:
        return False
    own = [value for name, value in record.items() if name not in _JOB_FIELDS]
    if not own or "payload" in record:
        return True
    # Beside a bare id, a number may well be the cost. Another of a job's fields settles it.
    has_more = len(record.keys() & _JOB_FIELDS - {"arrival", "type"}) > 1
    return "id" in record and (has_more or all(type(v) is str and not is_number(v) for v in own))


def has_only_job_fields(record: object) -> bool:
    return isinstance(record, dict) and record.keys() <= _JOB_FIELDS


def read_events(
    records: Iterable[tuple[int, bytes]], reading: Reading, text: bool, numbered: bool
) -> Iterator[Entry]:
    """With `numbered`, a job that has no id is given its position."""
    times = Times(reading, Numbers(reading))
    # This loop runs for every job of the largest logs. tuple.__new__ spares it a Python call.
    decode, new = codec.decode, tuple.__new__
    takes_bare = not reading.needs.cost
    checked = _SPELL_CHECKED if reading.needs.payload else 0
    for position, (line, value) in enumerate(records):
        event, entry = decode(value), Entry
        if type(event) in _MENDABLE or (takes_bare and lacks_cost(event)):
            event, entry = _mended(value, position if numbered else None) or (event, Entry)
            if type(event) is Rejection:
                if not text or not is_blank(value):
                    is_legacy = text and "is not UTF-8" in event.message
                    yield Entry(_LEGACY if is_legacy else event, line, None)
                continue
        if position < checked and isinstance(event, Job):
            _warn_of_slips(value, line, reading)
        if value.find(b"arrival") < 0:
            yield new(entry, (event, line, None))
        else:
            reading.line = line
            yield new(entry, (event, line, _arrival(value, times, reading)))


def _fields_of(value: bytes) -> dict[str, msgspec.Raw]:
    form: Any = msgspec.msgpack if is_msgpack(value) else msgspec.json
    try:
        return dict(form.decode(value, type=dict[str, msgspec.Raw]))
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return {}


def _mended(value: bytes, position: int | None) -> tuple[Event | Rejection, type[Entry]] | None:
    """The event as a file means it: pandas writes 5 as 5.0, and a row may lack an id or payload."""
    fields: dict[str, Any] = _fields_of(value)
    form: Any = msgspec.msgpack if is_msgpack(value) else msgspec.json
    changes: dict[str, Any] = {}
    for name in fields.keys() & _WHOLE:
        with contextlib.suppress(ValueError, OverflowError, RecursionError, msgspec.MsgspecError):
            number = form.decode(fields[name])
            if type(number) is float and number == int(number) and abs(number) < 2**53:
                changes[name] = int(number)
    is_job = "type" not in fields and bool(fields.keys() & _JOB_FIELDS)
    if is_numbered := is_job and position is not None and "id" not in fields:
        changes["id"] = position
    if is_job and fields.keys() - _JOB_FIELDS and not fields.keys() & {"payload", *_COSTS}:
        changes["payload"] = {name: own for name, own in fields.items() if name not in _NOT_SPARE}
    entry = NumberedEntry if is_numbered else Entry
    return (codec.decode(form.encode(fields | changes)), entry) if changes else None


def _warn_of_slips(value: bytes, line: int, reading: Reading) -> None:
    """A job may have fields of its sender's own, so a misspelt one is no fault."""
    names = _fields_of(value).keys()
    for name in sorted(names - _JOB_FIELDS):
        for meant in difflib.get_close_matches(name, _JOB_FIELDS - names, 1, 0.8):
            text = f'The field {quoted(name)} on line {line} is ignored. Did you mean "{meant}"?'
            reading.warn(text, about=f"slip of {meant}")


def _arrival(value: bytes, times: Times, reading: Reading) -> float | None:
    """Kafka would accept the event whatever this field holds, so a bad one is only a warning."""
    arrival = "?"
    try:
        parse = _msgpack_arrival if is_msgpack(value) else _json_arrival
        arrival = parse(value.removeprefix(codecs.BOM_UTF8)).arrival
        if type(arrival) in (float, int) and abs(arrival) < 1e11:
            return float(arrival)
        return times.moment(str(arrival), "arrival")
    except InputError:
        if reading.needs.arrival:
            raise
        return None
    except (BadRow, msgspec.MsgspecError, TypeError, OverflowError, UnicodeError):
        reading.warn(
            f"Arrivals that are not times are ignored: the first is {quoted(arrival)}, on line "
            f"{reading.line}. Give seconds, or a date such as 2024-01-31 13:45:00.",
            about="arrival",
        )
        return None
