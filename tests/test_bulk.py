"""The bulk decoder against the plain one."""

import json
import math
import random
import struct

import msgpack
import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st

from glbstream import Job, codec
from glbstream.bulk import decode_many
from glbstream.engine.pools import Pools
from glbstream.settings import PoolSettings
from glbstream.topic_names import Topics

from .test_codec import damaged


def seen_by_a_pool(event):
    if isinstance(event, codec.ScannedJob) and event.costs is not None:
        costs = struct.unpack(f"{len(event.names)}d", event.packed)
        return event.id, event.pool, list(zip(event.names, costs, strict=True)), event.payload
    if isinstance(event, Job):
        return (
            event.id,
            event.pool,
            event.cost or event.options or [*(event.costs or {}).items()],
            event.payload,
        )
    return event


def assert_same(values):
    assert list(map(seen_by_a_pool, decode_many(values))) == [
        seen_by_a_pool(codec.decode(v)) for v in values
    ]


def test_numbers_are_read_to_the_last_bit():
    draw = random.Random(0)
    texts = [repr(draw.uniform(0, 10 ** draw.randint(-3, 15))) for _ in range(60_000)]
    texts += [
        f"{draw.randrange(10 ** draw.randint(1, 19))}.{draw.randrange(1000)}" for _ in range(20_000)
    ]
    texts += [
        f"{2**53 + k}{tail}" for k in range(9) for tail in ("", ".0", ".5")
    ]  # ties, and near them
    texts = [text for text in texts if float(text) <= 1e18]
    events = decode_many([b'{"id":1,"costs":{"a":%s}}' % text.encode() for text in texts])
    assert [seen_by_a_pool(event)[2] for event in events] == [
        [("a", float(text))] for text in texts
    ]
    assert sum(isinstance(event, codec.ScannedJob) for event in events) > 0.85 * len(texts)


def test_odd_costs_get_the_plain_decoders_answer():
    odd = [
        *(
            "{}",
            "null",
            "[]",
            "7",
            '"a"',
            '{"a":1,"a":2}',
            '{"a":{"b":1}}',
            '{"a":"1"}',
            '{"a":null}',
        ),
        *('{"a":-1}', '{"a":-0}', '{"a":1e3}', '{"a":1.5E-2,"b":1}', '{"a":1000000000000000001}'),
        *('{"a":2000000000000000000}', '{"a":0.' + "0" * 30 + "1}", '{ "a" : 1 ,\n"b":2 }'),
        *(
            '{"1":2,"3.5":4}',
            r'{"a\"1":1}',
            r'{"a\\":1,"b":2}',
            r'{"\u0061":1}',
            r'{"\ud800":1}',
            '{"é":1}',
        ),
        json.dumps({f"machine-{i}": i for i in range(500)}),
    ]
    values = [
        b'{"id":1,"costs":%s%s}' % (text.encode(), more)
        for text in odd
        for more in (b"", b',"cost":1')
    ]
    values += [
        b'{"id":1,"costs":{"\xff":1}}',
        b'{"id":1,"costs":{"a":1},"names":["b"],"packed":"AAAA"}',
        None,
    ]
    values += [
        b'{"id":1,"cost":1,"names":["b"]}',
        b'{"id":1,"costs":{"a":1},"payload":' + b"[" * 70 + b"]" * 70 + b"}",
    ]
    for value in values:
        assert_same([value])
    assert_same([value for value in values for _ in range(2)])


def test_odd_messagepack_costs_get_the_plain_decoders_answer():
    numbers = [
        0,
        127,
        128,
        300,
        70_000,
        2**40,
        2**63,
        -1,
        -0.0,
        0.1,
        1e18,
        2e18,
        math.nan,
        math.inf,
    ]
    odd = [{"a": x, "b": 1.5} for x in [*numbers, None, True, "1", b"1", [1], {"b": 1}]]
    odd += [
        {},
        [],
        49,
        123,
        200,
        None,
        "a",
        {1: 1},
        {b"a": 1},
        {"": 1},
        {"é" * 20: 1},
        {"a" * 300: 1},
    ]
    odd += [{f"m{i}": i / 3 for i in range(size)} for size in (15, 16, 1000)]
    values = [msgpack.packb({"id": 1, "costs": costs}) for costs in odd]
    values += [msgpack.packb({"id": 1, "costs": {"a": 0.1}}, use_single_float=True)]
    values += [
        b"\x82\xa2id\x01\xa5costs" + tail
        for tail in (b"\x82\xa1a\x01\xa1a\x02", b"\x81\xa1\xff\x01")
    ]
    for value in values:
        assert_same([value])
    assert_same([*values, b'{"id":1,"costs":{"a":1,"b":1.5}}', *values])
    assert [isinstance(e, codec.ScannedJob) for e in decode_many(values[:6])] == [True] * 5 + [
        False
    ]


@settings(max_examples=200)
@given(st.lists(damaged(), max_size=4))
def test_damaged_records_get_the_plain_decoders_answer(values):
    assert_same(values)


def test_pools_give_the_same_outcomes_and_state_either_way():
    draw, values = random.Random(1), []
    for number in range(4000):
        names = draw.choices(["abc", "ab", "abz", "ga", "g"], [40, 1, 1, 1, 1])[0]
        event = {
            "id": draw.choices([number, number - 3, number - 200], [40, 1, 1])[0],
            "pool": draw.choices("xyz", [20, 2, 1])[0],
        }
        event["costs"] = {name: draw.randint(0, 9) for name in names}
        if draw.random() < 0.02:
            event = {"type": "machine", "name": draw.choice("ab"), "group": "g", "pool": "x"}
            event["state"] = draw.choices(["active", "draining"], [4, 1])[0]
        values.append(json.dumps(event).encode() if number % 100 < 70 else msgpack.packb(event))
    results = []
    for events in (decode_many(values), list(map(codec.decode, values))):
        settings = {"*": PoolSettings(dedupe=100), "y": PoolSettings(load="open", job_timeout=50)}
        pools = Pools(settings, Topics("glb"))
        outcomes = pools.apply(events, range(4000), range(4000))
        results.append((msgspec.to_builtins(outcomes), pools.save()))
    assert results[0] == results[1]
