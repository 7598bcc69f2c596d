"""Sending, `dispatch` and the loop over `assignments`, in pools that assign at once."""

import asyncio
import time
from contextlib import aclosing

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.protocol.commit import OffsetFetchRequest
from confluent_kafka.admin import NewPartitions

from glbstream import Assignment, InputError, Job, RejectedError, Settings, codec
from glbstream.agents import Client
from glbstream.agents.kafka.broker_log import KafkaLog
from glbstream.agents.kafka.brokers import Brokers

from ..deployment import loads, wait_for

pytestmark = pytest.mark.kafka


def jobs(machine, numbers, pool="plain"):
    return [Job(f"{machine}-{n}", costs={machine: 1}, pool=pool) for n in numbers]


async def take(iterator, count):
    """The numbers of the next jobs. All but the last count as handled."""
    async with aclosing(iterator), asyncio.timeout(90):
        return [int((await anext(iterator)).id.rpartition("-")[2]) for _ in range(count)]


async def test_a_refused_send_spoils_no_other(deployment):
    deployment.create("jobs", max_message_bytes=20_000)
    async with asyncio.timeout(90), Client(deployment.config) as client:
        await client.submit(Job("first", cost=1))
        with pytest.raises(RejectedError, match="With its headers"):
            await client.submit(Job("huge", payload="x" * 850_000), headers={"h": b"x" * 250_000})
        sizes = {"a": 9000, "b": 9000, "large": 30_000, "c": 9000}
        sends = [client.submit(Job(id, payload="x" * size)) for id, size in sizes.items()]
        a, b, large, c = await asyncio.gather(*sends, return_exceptions=True)
        assert (a, b, c) == (None, None, None)
        assert "max.message.bytes" in str(large)
        with pytest.raises(RejectedError, match="too_large"):
            await client.submit([Job("before"), Job("large", payload="x" * 30_000), Job("after")])
        await client.submit(Job("last"))
    ids = [loads(record.value())["id"] for record in deployment.await_records("jobs", 6)]
    assert ids == ["first", "a", "b", "c", "before", "last"]


async def test_sequence_numbers_wrap_as_kafka_expects(deployment):
    async with KafkaLog(Settings.load(deployment.config)) as log:
        await log.prepare_jobs()
        writer = log.writer(deployment.topic("jobs"), deployment.home("default"))
        await writer._sealed([])
        # Newer brokers want a producer's first number to be 0, unless the partition has records.
        deployment.send([{"id": -1}])
        producer, writer._sequence = writer._producer, 2**31 - 3
        for first in range(0, 6, 2):
            await writer.write([(None, b'{"id":%d}' % n, (), None) for n in (first, first + 1)])
        assert (writer._producer, writer._sequence) == (producer, 3)
    assert [loads(r.value())["id"] for r in deployment.await_records("jobs", 7)] == [*range(-1, 6)]


async def test_wrong_use_is_refused_in_plain_words(shared):
    client, job = Client(shared.config), Job("j", cost=1)
    with pytest.raises(InputError, match="async with"):
        await client.dispatch(job)
    async with client:
        with pytest.raises(InputError, match="SyncClient"):
            await asyncio.to_thread(asyncio.run, client.dispatch(job))
        with pytest.raises(InputError, match="open already"):
            await client.__aenter__()
        for wrong in ("j1", b"{}", 7, None):
            with pytest.raises(RejectedError, match=f"not a {type(wrong).__name__}"):
                await client.submit(wrong)
        with pytest.raises(RejectedError, match="not a safe name"):
            await client.machine("node1:gpu0", pool="copied")
        await client.machine("node2:gpu0", pool="copied", topic=shared.topic("node2"))
        await client.machine("node2:gpu0", pool="copied", speed=2)
        with pytest.raises(InputError, match="not a safe name"):
            await anext(client.assignments("node1:gpu0", pool="copied"))
    with pytest.raises(InputError, match="not open"):
        await client.submit(job)


async def test_a_dispatch_that_is_repeated_after_a_timeout_learns_its_machine(shared):
    first, late = jobs("retried", range(2))
    async with Client(shared.config) as client:
        await client.dispatch(first)
        with pytest.raises(TimeoutError):
            await client.dispatch(late, timeout=0)
        assert (await client.dispatch(late)).machine == "retried"
        with pytest.raises(RejectedError, match="duplicate"):
            await client.dispatch(late)

    def duplicates():
        return [r for r in shared.read("dead-letters") if b"retried-1" in r.value()]

    wait_for(lambda: len(duplicates()) == 2, "both repeats to have met the first")


async def test_of_two_loops_with_one_name_one_works_and_the_other_takes_over(shared, caplog):
    async with asyncio.timeout(90), Client(shared.config) as client:
        await client.submit(jobs("twin", range(6)))
        old, new = (client.assignments("twin", pool="plain") for _ in range(2))
        assert (await anext(old)).id == "twin-0"
        taking = asyncio.create_task(take(new, 3))
        await asyncio.to_thread(wait_for, lambda: "standing by" in caplog.text, "it to stand by")
        assert await take(old, 3) == [1, 2, 3]
        assert await taking == [3, 4, 5]  # 3 was in hand.


async def test_work_that_blocks_for_longer_than_the_group_timeout_is_not_repeated(shared):
    async with Client(shared.config) as client:
        await client.submit(jobs("slow", range(3)))
        loop = client.assignments("slow", pool="plain")
        await anext(loop)
        time.sleep(shared.settings["group_timeout"] + 1)  # noqa: ASYNC251
        assert await take(loop, 1) == [1]
        assert await take(client.assignments("slow", pool="plain"), 2) == [1, 2]


async def test_a_machine_may_change_between_the_pools_topic_and_its_own(shared):
    bare = {"broker": shared.broker, "name": shared.name}
    async with Client(bare) as without, Client(shared.config) as with_deliver:
        await without.machine("mover", pool="copied")
        await without.submit(jobs("mover", range(9), "copied"))
        assert await take(without.assignments("mover", pool="copied"), 3) == [0, 1, 2]
        assert await take(with_deliver.assignments("mover", pool="copied"), 3) == [2, 3, 4]
        assert await take(without.assignments("mover", pool="copied"), 3) == [4, 5, 6]


async def test_earlier_offsets_count_even_if_the_broker_first_says_it_is_loading(
    shared, monkeypatch
):
    async with Client(shared.config) as client:
        assignments = [await client.dispatch(job) for job in jobs("veteran", range(4))]
        wanted = assignments[1].id.encode()
        found = wait_for(lambda: [r for r in shared.read("assignments") if r.key() == wanted], "it")
        # The first release committed without joining the group.
        group = f"{shared.name}-machine-plain-veteran"
        place = TopicPartition(found[0].topic(), found[0].partition())
        async with AIOKafkaConsumer(
            bootstrap_servers=shared.broker, group_id=group, enable_auto_commit=False
        ) as earlier:
            earlier.assign([place])
            await earlier.commit({place: found[0].offset() + 1})

        send, loading = Brokers.ask, [True, True]

        async def send_while_loading(brokers, node, request, *more):
            response = await send(brokers, node, request, *more)
            if isinstance(request, OffsetFetchRequest) and loading and loading.pop():
                response.topics, response.error_code = [], errors.GroupLoadInProgressError.errno
            return response

        monkeypatch.setattr(Brokers, "ask", send_while_loading)
        assert await take(client.assignments("veteran", pool="plain"), 2) == [2, 3]
        assert not loading


async def test_a_loop_follows_its_own_topic_as_that_grows(shared):
    def copy_to(partition, assignment):
        producer = shared.producer()
        producer.produce(topic, codec.encode(assignment), partition=partition)
        assert producer.flush(60) == 0

    topic = shared.topic("grower")
    first, second = (Assignment(n, "plain", n, n, {"grower": 1}, 0) for n in range(2))
    shared.create("grower", partitions=1)
    copy_to(0, first)
    async with (
        asyncio.timeout(90),
        Client(shared.config) as client,
        aclosing(client.assignments("grower", pool="plain", topic=topic)) as loop,
    ):
        assert await anext(loop) == first
        shared.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
        wait_for(lambda: len(shared.admin.list_topics(topic).topics[topic].partitions) == 2, "it")
        copy_to(1, second)
        assert await anext(loop) == second
