"""Clients and machines through faults, on a broker of their own."""

import itertools
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions

from glbstream import Job
from glbstream.agents import SyncClient

from ...broker import Cluster
from ..deployment import Deployment, loads, wait_for
from ..soak.queue_pool import POOL, QueueSoak
from ..soak.workers import GROUP_TIMEOUT
from ..test_security import RIGHTS, environment, user
from .machines import Machines

pytestmark = pytest.mark.kafka
SHORT_MEMORY = {"offsets.retention.minutes": 1, "offsets.retention.check.interval.ms": 1000}


@pytest.fixture(scope="module")
def soak(java, tmp_path_factory):
    directory = tmp_path_factory.mktemp("outages")
    with (
        Cluster(directory / "kafka", secure=True, properties=SHORT_MEMORY) as cluster,
        Deployment(cluster.address, directory) as deployment,
    ):
        pools = {"default": POOL, "guarded": {"load": "queue"}, "plain": {"load": "open"}}
        deployment.configure(pools, group_timeout=GROUP_TIMEOUT)
        yield QueueSoak(cluster, deployment, seed=1, workers=1)


def send(client, machine, numbers):
    client.submit(Job(f"{machine}-{n}", costs={machine: 1}, pool="plain") for n in numbers)


def loop(client, machine):
    return closing(client.assignments(machine, pool="plain"))


def handle(assignments, count):
    return [assignment.id for assignment in itertools.islice(assignments, count)]


def offsets(deployment, machine):
    group = ConsumerGroupTopicPartitions(f"{deployment.name}-machine-plain-{machine}")
    (answer,) = deployment.admin.list_consumer_group_offsets([group]).values()
    return answer.result().topic_partitions


def test_a_machine_waits_for_its_worker_and_needs_just_the_documented_rights(soak, tmp_path):
    deployment, machines = soak.deployment, Machines(soak.deployment, tmp_path, "guarded")

    def having(rights):
        return environment(user(soak.cluster, deployment, rights))

    machine = machines.start("m", env=having(RIGHTS["Client.serve"]))
    wait_for(lambda: "worker --load queue" in machine.output(), "it to say what is missing")
    soak.join()
    machine.serving()
    runner = {"input": '{"id": "j"}', "env": having(RIGHTS["Client.run"])}
    assert deployment.run("submit", "-", "--wait", "--pool", "guarded", **runner).returncode == 0
    told = deployment.run("job", "j", "--pool", "guarded", env=having(RIGHTS["job"]))
    assert "finished on m" in told.stdout, told.stderr
    for right in RIGHTS["Client.serve"]:
        fewer = RIGHTS["Client.serve"] - {right} | {right._replace(operation="Describe")}
        refused = machines.start("refused", env=having(fewer))
        assert refused.wait(120) == 1, refused.output()
        assert right.name.replace("glb", deployment.name) in refused.output().splitlines()[-1]
        assert "Traceback" not in refused.output()
    machines.kill_all()


def test_faults_and_outages_repeat_nothing(soak, caplog):
    deployment = soak.deployment
    with ThreadPoolExecutor() as threads, SyncClient(deployment.config) as client, soak:
        # One machine reports its jobs and goes away. One reports none, and stays with little to do.
        for machine in ("away", "idle", "restarted"):
            send(client, machine, range(4))
        with loop(client, "away") as away:
            for assignment in itertools.islice(away, 4):
                client.done(assignment)
        with loop(client, "restarted") as restarted:
            handle(restarted, 4)
        with loop(client, "idle") as idle:
            handle(idle, 4)
            quiet_from = time.monotonic()

            with soak.broker_away(), caplog.at_level(logging.WARNING):
                report = threads.submit(client.done, "idle-0", pool="plain")
                restarted = client.assignments("restarted", pool="plain")
                first_again = threads.submit(next, restarted)
                with pytest.raises(TimeoutError, match="no answer"):
                    client.dispatch(Job("early", costs={"x": 1}, pool="plain"), timeout=1)
                wait_for(lambda: "Cannot reach Kafka" in caplog.text, "the client to say why")
                assert not report.done()
            assert first_again.result(120).id == "restarted-3"  # It was in hand.
            report.result(120)
            restarted.close()
            soak.recover()

            soak.dispatcher_outage()
            soak.recover()
            runs = soak.machines.runs()
            assert len(runs) == len({run.id for run in runs})
            assert {a["attempt"] for a in soak.machines.published("assignments")} == {1}

            for fault in (soak.machine_kill, soak.machine_pause, soak.machine_kill_and_restart):
                fault()
                soak.recover()
                soak.mend()

            wait_for(lambda: not offsets(deployment, "away"), "Kafka to drop the offsets", 120)
            time.sleep(max(0, quiet_from + 63 - time.monotonic()))
        send(client, "away", [4])
        with loop(client, "away") as away, loop(client, "idle") as idle:
            assert handle(away, 1) + handle(idle, 1) == ["away-4", "idle-3"]

    soak.check()
    assert soak.repeats
    events = [loads(record.value()) for record in deployment.read("jobs")]
    assert events.count({"type": "done", "id": "idle-0", "pool": "plain"}) == 1
    verdict = deployment.run("verify")
    assert verdict.returncode == 0, verdict.stdout
