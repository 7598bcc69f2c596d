"""A broker with a hosted service's ways: rules for topics, small requests, quotas, restarts."""

import asyncio
import copy
import time
from pathlib import Path

import pytest
from aiokafka import AIOKafkaConsumer
from aiokafka.cluster import ClusterMetadata
from aiokafka.errors import KafkaError
from confluent_kafka import Consumer, TopicPartition

from glbstream import Settings
from glbstream.agents.kafka.broker_log import KafkaLog
from glbstream.agents.kafka.topics import TopicError
from glbstream.agents.log.commit import commit
from glbstream.agents.log.protocol import Transaction

from ...broker import Cluster
from ...jars import classpath, compile_java
from ..deployment import wait_for
from .tuning import config_of, set_config, set_quota, tuned

pytestmark = pytest.mark.kafka
EVENT_HUBS_BYTES = 1_046_528
TUNING = {
    "segment.bytes": "16777216",
    "delete.retention.ms": "600000",
    "min.cleanable.dirty.ratio": "0.3",
}


@pytest.fixture(scope="module")
def cluster(java, tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("hosted"), Path(__file__).parent / "ServiceRules.java"
    compile_java(source, classpath(), folder)
    properties = {
        "create.topic.policy.class.name": "ServiceRules",
        "auto.create.topics.enable": True,
        "socket.request.max.bytes": EVENT_HUBS_BYTES,
    }
    with Cluster(folder, properties=properties, plugins=[folder]) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def broker(cluster):
    return cluster.address


def named(deployment, service, pools=None, **settings):
    deployment.name = service + deployment.name
    deployment.configure(pools, **settings)
    return deployment


async def prepare(deployment):
    async with KafkaLog(Settings.load(deployment.config)) as log:
        return await log.admin.prepare()


def partitions(deployment, kind):
    topic = deployment.admin.list_topics(timeout=30).topics.get(deployment.topic(kind))
    return len(topic.partitions) if topic else 0


@pytest.mark.parametrize(
    ("service", "refused"),
    [("open", set()), ("serverless", set(TUNING)), ("tiered", {"delete.retention.ms"})],
)
async def test_only_the_refused_tuning_is_left_out(deployment, service, refused):
    assert await prepare(named(deployment, service)) == 4
    for kind in ("dispatcher-changelog", "monitor-changelog", "diagnostics"):
        config = config_of(deployment, kind)
        assert config["cleanup.policy"] == "compact"
        assert {key for key, value in TUNING.items() if config[key] != value} == refused


async def test_what_correctness_or_the_user_asks_for_is_never_left_out(deployment):
    with pytest.raises(TopicError, match=r"changelog: Compaction is not offered"):
        await prepare(named(deployment, "uncompacted"))
    deployment.create("dispatcher-changelog", "monitor-changelog", retention_ms=-1)
    assert await prepare(deployment) == 4

    named(deployment, "cloud", topic_config={"assignments": {"segment.bytes": 2_000_000}})
    with pytest.raises(TopicError, match=r"assignments: A value is below .* topic_config"):
        await prepare(deployment)


async def test_a_queue_gets_its_topics_and_each_topic_its_own_configuration(deployment):
    own = {
        "*": {"compression.type": "lz4"},
        "jobs": {"retention": {"ms": 1_209_600_000}, "compression.type": "zstd"},
        "machines": {"retention.ms": 5000},
    }
    deployment.configure({"default": {"load": "queue"}}, topic_config=own)
    async with KafkaLog(Settings.load(deployment.config)) as log:
        await log.admin.prepare()
        await log.prepare_deliveries([deployment.topic("to.a")])
    week = "604800000"
    expected = {
        "jobs": (4, "zstd", "1209600000"),
        "results": (4, "lz4", week),
        "work": (64, "lz4", "3600000"),
        "to.a": (1, "lz4", "5000"),
    }
    for kind, (count, *values) in expected.items():
        config = config_of(deployment, kind)
        assert [config["compression.type"], config["retention.ms"]] == values
        assert partitions(deployment, kind) == count


async def test_a_topic_that_keeps_records_for_ever_loses_none(deployment):
    await prepare(deployment)
    for kind in ("jobs", "dispatcher-changelog"):
        set_config(deployment, kind, "cleanup.policy", "")
    assert await prepare(deployment) == 4
    set_config(deployment, "jobs", "cleanup.policy", "compact,delete")
    with pytest.raises(TopicError, match="would lose records"):
        await prepare(deployment)


async def test_a_worker_starts_after_an_early_consumer_and_keeps_to_the_rules(deployment):
    pools = {"*": {"policy": "round-robin", "deliver": "cloud.{pool}.{machine}", "machines": 3}}
    named(deployment, "cloud", pools, max_request_bytes=EVENT_HUBS_BYTES, request_timeout=30)
    async with AIOKafkaConsumer(
        deployment.topic("assignments"), bootstrap_servers=deployment.broker
    ):
        wait_for(lambda: partitions(deployment, "assignments"), "the broker to make the topic")
    assert partitions(deployment, "assignments") == 1

    # One commit then has large batches for four topics of the one broker.
    deployment.create("jobs")
    jobs = [{"id": i, "pool": "p1", "cost": 1, "payload": "x" * 400_000} for i in range(12)]
    deployment.send(jobs, producer=deployment.producer())
    worker = deployment.worker(role="all").ready()
    deployment.assert_exactly_once(range(12))
    assert partitions(deployment, "assignments") == 4
    (left_out,) = worker.events("topic tuning left out")
    assert left_out["setting"] == "segment.bytes=16777216"
    assert worker.events("taking the partitions afresh") == []


def test_commits_shrink_to_fit_a_quota(deployment):
    deployment.configure(partitions=1, group_timeout=3)
    deployment.create("jobs")
    set_quota(deployment, 256 * 1024)
    jobs = [{"id": i, "costs": {"a": 1}, "payload": "x" * 1000} for i in range(9000)]
    deployment.send(jobs, producer=deployment.producer())
    hasty = {
        "log.commit.TIMEOUT": 6,
        "partition.pace._COMMIT_SECONDS": 1,
        "worker.service._SLOW_COMMIT_SECONDS": 2,
    }
    worker = deployment.worker(program=tuned(hasty))
    wait_for(lambda: "throttling" in worker.get("/readyz")[1], "/readyz to name the cause", 180)
    assert deployment.name in worker.events("throttled")[0]["why"]
    wait_for(lambda: worker.events("taking the partitions afresh"), "a commit to be given up")
    assert "throttling" in worker.events("taking the partitions afresh")[0]["why"]
    assert len(deployment.assignments(1)) < len(jobs)
    set_quota(deployment, 1e12)
    deployment.assert_exactly_once(range(len(jobs)))


async def test_a_request_ends_at_its_timeout(cluster, deployment):
    async with KafkaLog(Settings.load(deployment.config, request_timeout=2)) as log:
        with cluster.paused(), pytest.raises(KafkaError):
            await asyncio.wait_for(log.admin.partitions(), 12)  # The default is 15 s.


async def test_a_cluster_that_names_no_broker_at_first_is_asked_again(deployment, monkeypatch):
    update, asked = ClusterMetadata.update_metadata, []

    def fenced_at_first(cluster, answer):
        if cluster not in asked:
            asked.append(cluster)
            answer = copy.copy(answer)
            answer.brokers = []
        update(cluster, answer)

    await prepare(deployment)
    async with KafkaLog(Settings.load(deployment.config)) as log:
        monkeypatch.setattr(ClusterMetadata, "update_metadata", fenced_at_first)
        transactor = await log.transactor(deployment.name, 0)
        await commit(transactor, Transaction(7))
        await transactor.close()
        await (await log.transactor(deployment.name, 0)).close()  # It waits for the commit to end.
        assert asked
        assert await log.group_position(deployment.name, 0) == 7


async def test_offsets_that_are_still_loading_are_not_taken_for_none(cluster, deployment):
    def store(group, offsets, times=1):
        consumer = Consumer({**deployment.clients, "group.id": group})
        for _ in range(times):
            consumer.commit(offsets=offsets, asynchronous=False)
        consumer.close()

    async def first_answer(log, delay):
        await asyncio.sleep(delay)
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            try:
                return await log.group_position("ours", 0)
            except (KafkaError, TimeoutError):
                continue

    deployment.create("jobs", partitions=100)
    jobs = deployment.topic("jobs")
    store("ours", [TopicPartition(jobs, 0, 50)])
    store("padding", [TopicPartition(jobs, p, 1, "x" * 4000) for p in range(100)], times=200)
    async with KafkaLog(Settings.load(deployment.config)) as log:
        assert await log.group_position("nobody", 0) is None
        cluster.kill()
        asking = asyncio.gather(*(first_answer(log, i / 40) for i in range(10)))
        await asyncio.to_thread(cluster.start)
        assert await asking == [50] * 10
