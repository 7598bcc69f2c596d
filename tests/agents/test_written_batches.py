"""The batches that we write ourselves, against aiokafka's writing of the same rows."""

import json
import random

import msgpack
import pytest
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from glbstream.agents.dispatcher import rows
from glbstream.agents.kafka.batches import writing
from glbstream.agents.kafka.internals import fetching
from glbstream.agents.kafka.internals.written_batches import Written
from glbstream.agents.partition.driver import Driver
from glbstream.agents.partition.eras import Era
from glbstream.agents.testing.memory_log import MemoryLog
from glbstream.events import Assignment
from glbstream.settings import PoolSettings

from .test_columns import sealed

HEADERS = [[], [("trace", b"t" * 200)], [("a", None), ("", b""), ("a", b"\xff")]]


def answered(encode, last_id=999, last_headers=(), edit=lambda data: data):
    draw, builder = random.Random(1), DefaultRecordBatchBuilder(2, 0, 0, -1, -1, 0, 1 << 24)
    for number in range(300):
        payload = "x" * draw.choice([0, 1, 60, 9000])
        job = {"id": draw.choice([number, f"é{number}"]), "cost": 1, "payload": payload}
        event = job if number % 7 else {"type": "done", "id": 0}
        builder.append(number, 5, b"key", encode(event), draw.choice(HEADERS))
    builder.append(300, 5, None, encode({"id": last_id, "cost": 1}), list(last_headers))
    driver = Driver(MemoryLog("glb", 1), 0)
    driver.enter(Era.after(None, 0, {"default": PoolSettings.parse({"machines": 2})}))
    applied = driver.apply(fetching.columns([sealed(edit(bytearray(builder.build())), 0)], 0))
    return applied, applied.of(Assignment)


def as_json(event):
    return json.dumps(event).encode()


@pytest.mark.parametrize("batch_bytes", [100, 30_000, 900_000])
@pytest.mark.parametrize(
    "encode",
    [as_json, msgpack.packb, lambda e: json.dumps(e | {"payload": [1]}, indent=1).encode()],
)
def test_each_batch_is_the_same_to_the_byte(encode, batch_bytes):
    applied, outputs = answered(encode)
    plain = rows.answer_rows(applied, outputs)
    for batch, count in writing.bodies(rows.answer_spans(applied, outputs), batch_bytes):
        ours, theirs = Written(batch, count), BatchBuilder(1 << 24, 0, is_transactional=1)
        for key, value, headers, _ in plain[:count]:
            theirs.append(timestamp=ours._made, key=key, value=value, headers=headers)
        for builder in (ours, theirs):
            builder._set_producer_state(2**40, 3, 77)
        assert bytes(ours._build()) == bytes(theirs._build())
        assert count == 1 or ours.size() <= batch_bytes
        del plain[:count]
    assert not plain


@pytest.mark.parametrize(
    "odd",
    [
        {"last_id": "two\nlines"},
        {"last_headers": [("glb.forwarded-from", b"1:2")]},
        {
            "last_headers": [("ZZZ", b"")],
            "edit": lambda data: data.replace(b"ZZZ", b"\xff\xfe\xfd"),
        },
    ],
)
def test_what_cannot_be_copied_as_it_came_is_left_to_the_plain_rows(odd):
    assert rows.answer_spans(*answered(as_json, **odd)) is None
