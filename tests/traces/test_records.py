"""JSON Lines, JSON arrays, MessagePack, kcat dumps and test durations."""

import io
import json

import msgpack
import pytest

from glbstream.events import Done, Machine
from glbstream.traces.raw import stream

from .conftest import read_path

EVENTS = [
    {"type": "machine", "name": "a"},
    {"id": 7, "cost": 2, "arrival": 1.5},
    {"id": '],"\\', "costs": {"a": 3}, "payload": {"arrival": 9, "x": [[], "}"]}},
    {"id": "bad", "cost": -1},
    {"type": "done", "id": 7, "arrival": "1970-01-01T00:01:00Z"},
]
LOGS = {
    "lines": "".join(json.dumps(event) + "\r\n" for event in EVENTS),
    "array": json.dumps(EVENTS),
    "indented array": json.dumps(EVENTS, indent=2),
    "indented objects": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "msgpack": b"".join(map(msgpack.packb, EVENTS)),
    "msgpack array": msgpack.packb(EVENTS),
}


@pytest.mark.parametrize("chunk", [1, 7, 65536])
@pytest.mark.parametrize("kind", LOGS)
def test_events_however_the_bytes_arrive(load, monkeypatch, kind, chunk):
    monkeypatch.setattr(stream, "CHUNK_BYTES", chunk)
    log = load(LOGS[kind])
    assert log.jobs == [(7, 2), ('],"\\', {"a": 3})]
    assert log.entries[0].event == Machine("a")
    assert isinstance(log.entries[4].event, Done)
    assert log.entries[4].event.id == 7
    assert log.times == [None, 1.5, None, None, 60]
    assert [reason for _, reason in log.rejected] == ["invalid"]
    if kind in ("lines", "msgpack"):
        assert [entry.line for entry in log.entries] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("junk", ["oops", "[1, 2]", '{"id": 1, "co', "\0\0\0\0\0", "{}"])
def test_a_bad_first_line_spoils_no_other(load, junk):
    log = load(f'{junk}\n\n{{"id": 2, "cost": 1}}\n')
    assert log.jobs == [(2, 1)]
    assert [line for line, _ in log.rejected] == [1]


def test_a_large_event_is_one_rejected_row(load):
    large, small = {"id": 1, "cost": 1, "payload": "x" * 1_000_000}, {"id": 2, "cost": 1}
    for content in (
        f"{json.dumps(large)}\n{json.dumps(small)}",
        json.dumps([large, small]),
        msgpack.packb(large) + msgpack.packb(small),
    ):
        log = load(content)
        assert (log.jobs, log.rejected) == ([(2, 1)], [(1, "too_large")])


def test_a_bad_arrival_is_a_warning(load):
    log = load('{"id": 1, "cost": 1, "arrival": "soon"}\n' * 2)
    assert (log.jobs, log.times) == ([(1, 1)] * 2, [None, None])
    assert log.warned('"soon"')


def test_items_of_an_array_have_their_own_lines(load):
    log = load('[\n{"id": 1,\n "cost": 1},\n\n 5,\n {"id": 2, "cost": 1}]')
    assert [entry.line for entry in log.entries] == [2, 5, 6]
    assert log.rejected == [(5, "undecodable")]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('[{"id": 1, "cost": 1},', "cut short"),
        ('[{"id": "1, "cost": 1},\n{"id": 2}]', "no partner"),
        ('{"a": 1,\n"b": 2', "cut short"),
        (LOGS["msgpack"][:-1], "cut short in record 5"),
        (b"\x92" + msgpack.packb(EVENTS[0]), "cut short in record 2"),
        (LOGS["msgpack"] + b"\xc1", "Record 6 is not MessagePack"),
        (b"\x81\xa1a\xc6\xff\xff\xff\xff", "cut short"),
        (b"\xdf\xff\xff\xff\xff\xa1a", "cut short"),
    ],
)
def test_broken_structure_is_refused(refusal, content, words):
    assert words in refusal(content)


@pytest.mark.parametrize(
    "text", ['{"t::a[1,2]": 0.5, "t::b": 2}', '[["t::a[1,2]", 0.5], ["t::b", 2]]']
)
def test_durations(load, text):
    assert load(text).jobs == [("t::a[1,2]", 0.5), ("t::b", 2)]


def test_durations_on_one_long_line(load):
    durations = {f"test_{n}": n for n in range(10_000)}
    assert load(json.dumps(durations)).jobs == list(durations.items())


def test_bad_durations(load):
    log = load('{\n"t::a": null,\n"t::b": -1,\n"t::c": NaN,\n"t::d": 1\n}')
    assert log.jobs == [("t::d", 1)]
    assert log.rejected == [(2, "no_machine"), (3, "invalid"), (4, "no_machine")]


def envelope(value, headers=None, partition=0, offset=4):
    """A line of kcat -J, which escapes quotes and control bytes and copies all others."""
    record = {"topic": "glb.jobs", "partition": partition, "offset": offset, "ts": 1500}
    record |= {"headers": headers} if headers else {}
    record["payload"] = value and value.decode("latin-1")
    return json.dumps(record, ensure_ascii=False).encode("latin-1") + b"\n"


def test_kcat(load):
    log = load(
        b"% Auto-selecting Consumer mode\n"
        + envelope('{"id": "é", "cost": 2}'.encode(), ["note", "glb.forwarded-from"])
        + envelope(msgpack.packb({"id": 10, "cost": 0.1}))
        + envelope(None)
    )
    assert log.jobs == [("é", 2), (10, 0.1)]
    assert log.times == [1.5] * 3
    assert log.rejected == [(4, "undecodable")]


@pytest.mark.parametrize("mark", [["glb.forwarded-from", "1:7"], {"glb.forwarded-from": "1:7"}])
def test_a_forwarded_event_is_read_once_and_where_its_pool_saw_it(load, monkeypatch, mark):
    stray, other = b'{"id": "stray", "cost": 1}', b'{"id": "other", "cost": 1}'
    dump = envelope(stray, None, 1, 7) + envelope(other, None, 0, 2) + envelope(stray, mark, 0, 3)
    assert [(e.event.id, e.offset) for e in load(dump).entries] == [("other", 2), ("stray", 3)]
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(dump))))
    piped = read_path("-")
    assert [name for name, _ in piped.jobs] == ["stray", "other"]
    assert piped.warned("Skipped 1 forwarded")


def test_kcat_through_jq(load):
    record = json.loads(envelope(b"{}")) | {"payload": {"id": 1, "cost": 2}}
    for text in (json.dumps(record), json.dumps(record, indent=2), json.dumps([record])):
        assert load(text).jobs == [(1, 2)]


def test_a_job_with_a_payload_and_an_offset_is_not_an_envelope(load):
    assert load('{"id": 1, "cost": 2, "offset": 0, "payload": "x"}').jobs == [(1, 2)]
