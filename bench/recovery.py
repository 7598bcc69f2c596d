"""The largest pool on a real broker: its records' sizes, and how long a restart takes."""

import tempfile
from pathlib import Path

from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import OffsetSpec

from glbstream import limits
from tests.broker import Cluster
from tests.kafka.deployment import Deployment, wait_for

from .rig import BROKER_JVM

JOBS = limits.OPEN_JOBS


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(Path(folder, "kafka"), jvm=BROKER_JVM) as cluster,
        Deployment(cluster.address, Path(folder)) as deployment,
    ):
        pool = {"policy": "greedy", "load": "open", "machines": limits.MACHINES}
        deployment.configure({"default": pool}, partitions=1, group_timeout=3)
        worker, producer = deployment.worker().ready(), deployment.producer(linger_ms=100)

        def dispatch(events: list) -> int:
            """Returns the bytes of state that they cost."""
            before = len(deployment.read("dispatcher-changelog"))
            deployment.send(events, producer=producer)
            wait_for(lambda: _lag(deployment) == 0, "the dispatcher to catch up")
            return sum(map(_size, deployment.read("dispatcher-changelog")[before:]))

        for first in range(0, JOBS, 100_000):
            dispatch(
                [b'{"id":"j%d","cost":%d}' % (i, 1 + i % 9) for i in range(first, first + 100_000)]
            )
        small = dispatch([{"type": "done", "id": "j500"}, {"id": "next", "cost": 1}])
        largest = max(map(_size, deployment.read("dispatcher-changelog")))
        worker.kill()

        worker = deployment.worker().ready()
        (recovered,) = worker.events("recovered")
        # Only a pool that has all its open jobs back refuses the first of these and takes the last.
        dispatch(
            [{"id": "over", "cost": 1}, {"type": "done", "id": "j0"}, {"id": "fits", "cost": 1}]
        )
        assert [h["glb.error.reason"] for h in deployment.dead_letters(1)] == [b"pool_full"]

    print(f"| {limits.MACHINES:,} machines and {JOBS:,} open jobs | Measured |\n| --- | --- |")
    print(f"| The largest record of state | {largest:,} bytes |")
    print(f"| State written for one `done` and one job | {small:,} bytes |")
    print(f"| Recovery after SIGKILL | {recovered['seconds']:.1f} s |")


def _lag(deployment: Deployment) -> int:
    jobs = TopicPartition(deployment.topic("jobs"), 0)
    group = ConsumerGroupTopicPartitions(deployment.name, [jobs])
    done = deployment.admin.list_consumer_group_offsets([group])[deployment.name].result()
    (end,) = deployment.admin.list_offsets({jobs: OffsetSpec.latest()}).values()
    return end.result().offset - done.topic_partitions[0].offset


def _size(record) -> int:
    return len(record.key()) + len(record.value() or b"")


if __name__ == "__main__":
    main()
