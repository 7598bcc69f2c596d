"""How much is stored, and how."""

import json
import random
import tracemalloc
import zlib

import pytest

from glbstream import Done, Job, Pool, limits
from glbstream.agents.kafka.internals import fetching, producing
from glbstream.agents.partition import store
from glbstream.agents.partition.driver import Driver
from glbstream.agents.partition.eras import Era
from glbstream.agents.testing import Harness
from glbstream.agents.testing.memory_log import MemoryLog, Partition
from glbstream.codec.stored import pack, unpack
from glbstream.errors import StateError
from glbstream.settings import PoolSettings


def written(harness):
    return [
        r for (topic, _), p in harness._log.data.items() if "dispatcher" in topic for r in p.records
    ]


def size(records):
    return sum(len(r.key) + len(r.value or b"") for r in records)


def test_values_of_any_size_are_split_replaced_and_deleted_whole():
    draw, log, model = random.Random(1), Partition(), {}
    writer = store.Store({}, partitions=1)
    for step in range(200):
        key, length = (
            ("kind", draw.randrange(3)),
            draw.choice([None, 1, 2**18 - 1, 2**18, 2**18 + 1, 2**20]),
        )
        model[key] = length and bytes([step % 3]) * length
        writer.write("pool", {key: model[key]})
        log.append(writer.seal(step))
        table = store.Changelog()
        table.feed(log.records)
        assert table.check().offset == step
        pools = table.take()[0]
        assert (pools["pool"].records() if pools else {}) == {k: v for k, v in model.items() if v}
    assert max(len(record.value or b"") for record in log.records) == 2**18


async def test_a_commit_follows_the_batch_on_the_largest_pool():
    count = 100_000
    async with Harness(policy="greedy", load="open", machines=limits.MACHINES) as harness:
        for first in range(0, count, 50_000):
            await harness.send(
                *(b'{"id":%d,"cost":%d}' % (i, 1 + i % 9) for i in range(first, first + 50_000))
            )
            await harness.assignments("none")
        before = written(harness)
        await harness.send(Job("one", cost=1), Done(77))
        state = await harness.state()
        assert size(written(harness)[len(before) :]) < 10_000 < size(before) / 200
        assert max(len(record.value or b"") for record in before) <= 2**18

        await harness.crash()
        await harness.restart()
        await harness.send(Done("one"), Done(0), Job(count - 1, cost=1))
        assert (await harness.state()).open_jobs == state.open_jobs - 2 == count - 2
        assert [letter.reason for letter in await harness.dead_letters()] == ["duplicate"]


async def test_ids_and_finished_jobs_do_not_pile_up():
    async def held(harness):
        await harness.state()
        table = store.Changelog()
        table.feed(harness._log.data["glb.dispatcher-changelog", 3].records)
        return len(table.records)

    async with Harness(policy="greedy", load="open", dedupe=300, machines=2) as harness:
        counts = []
        for first in range(0, 5120, 512):
            await harness.send(*(Job(i, cost=1) for i in range(first, first + 512)))
            await held(harness)
            await harness.send(*(Done(i) for i in range(first, first + 512)))
            counts.append(await held(harness))
    assert len(set(counts)) == 1


def test_a_saved_pool_from_a_newer_release_or_from_nowhere_is_refused():
    saved = unpack(Pool().save())
    for row in saved["records"]:
        row[2] = pack(unpack(row[2]) | {"format": 99}) if row[0] == "head" else row[2]
    with pytest.raises(StateError, match="format 99"):
        Pool.restore(pack(saved))
    with pytest.raises(StateError, match=r"not what Pool\.save wrote"):
        Pool.restore(b"junk")


def test_a_waiting_payload_is_held_once_even_while_it_is_recovered():
    def driver():
        made = Driver(MemoryLog("glb", 1), 0)
        made.adopt(Era.after(None, 0, {"default": PoolSettings(load="queue")}))
        return made

    def take(numbers):
        values = [json.dumps({"id": n, "payload": "x" * size}).encode() for n in numbers]
        first.apply(fetching.columns([producing.batch_of(values)], 0))
        writer.write("default", first.save()[0]["default"])
        log.append([(key, zlib.compress(value), (), None) for key, value, *_ in writer.seal(0)])

    size, jobs, first, log, writer = 40_000, 200, driver(), Partition(), store.Store({}, 1)
    take(["one that warms up"])
    tracemalloc.start()
    try:
        for start in range(0, jobs, 10):
            take(range(start, start + 10))
        held, table = tracemalloc.get_traced_memory()[0], store.Changelog()
        tracemalloc.reset_peak()
        table.feed(r._replace(value=zlib.decompress(r.value)) for r in log.records)
        writer, second = store.Store(table.records, 1), driver()
        second.restore(*table.take())
        peak = tracemalloc.get_traced_memory()[1] - held
    finally:
        tracemalloc.stop()
    assert second.pools["default"].queue.unended == jobs + 1
    assert jobs * size < min(held, peak) and max(held, peak) < 1.3 * jobs * size
