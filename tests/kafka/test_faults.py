"""After each fault, what was committed equals an undisturbed replay. `soak.py` runs many more."""

import json
import re
import signal
import time

import pytest

from ..broker import Cluster
from . import hanging
from .deployment import Deployment, wait_for
from .dying import STEPS
from .traffic import Traffic, pools
from .worker.tuning import tuned

pytestmark = pytest.mark.kafka


def prepare(deployment, **settings):
    deployment.configure(pools(deployment.name), group_timeout=3, **settings)
    return deployment


def sharing(*workers):
    def shared():
        held = sorted(p for worker in workers for p in worker.partitions())
        return held == [0, 1, 2, 3] and all(worker.partitions() for worker in workers)

    wait_for(shared, "the workers to share the partitions")
    return [worker.ready() for worker in workers]


def test_sigkill_at_each_step_of_the_commit(deployment):
    survivor = prepare(deployment).worker(role="all").ready()
    dying = tuned({"partition.runner._GROUP_SECONDS": 0.05}, "tests.kafka.dying")
    with Traffic(deployment) as traffic:
        for step in STEPS:
            doomed = deployment.worker(program=(*dying, step))
            assert doomed.wait(90) == -signal.SIGKILL
        traffic.await_answers()
    traffic.assert_undisturbed()
    traffic.assert_monitored()
    assert survivor.poll() is None
    assert deployment.run("verify").returncode == 0


def test_workers_join_leave_pause_and_die_under_load(deployment):
    first, second = sharing(prepare(deployment).worker(role="all"), deployment.worker(role="all"))
    with Traffic(deployment) as traffic:
        third = sharing(first, second, deployment.worker(role="all"))[-1]
        third.terminate()
        assert third.wait(30) == 0
        sharing(first, second)
        traffic.await_answers()
        # A rebalance has not disturbed a healthy worker.
        assert not first.events("taking the partitions afresh")
        assert not second.events("taking the partitions afresh")

        second.send_signal(signal.SIGSTOP)
        wait_for(lambda: first.partitions() == [0, 1, 2, 3], "the paused worker to be replaced")
        traffic.await_answers()
        second.send_signal(signal.SIGCONT)
        sharing(first, second)
        traffic.await_answers()
        assert second.poll() is None

        # Both agents die everywhere, and a backlog builds before the restart.
        first.kill()
        second.kill()
        sent = len(traffic.ids)
        wait_for(lambda: len(traffic.ids) > sent + 200, "a backlog")
        deployment.worker(role="all")
        traffic.await_answers()
    traffic.assert_undisturbed()
    traffic.assert_monitored()


def test_a_worker_waits_out_an_outage_at_its_start_and_under_load(java, tmp_path):
    with (
        Cluster(tmp_path / "kafka", own_controller=True) as cluster,
        Deployment(cluster.address, tmp_path) as deployment,
    ):
        cluster.kill()
        worker = prepare(deployment).worker(role="all")
        (waiting, *_) = wait_for(lambda: worker.events("waiting for the broker"), "it to say why")
        assert cluster.address in waiting["why"]
        assert (worker.get("/livez")[0], worker.get("/readyz")[0]) == (200, 503)
        cluster.start()
        worker.ready()
        with Traffic(deployment) as traffic:
            wait_for(lambda: len(deployment.read("assignments")) > 300, "steady load")
            cluster.kill()
            # The outage outlasts our requests' timeouts.
            sent = len(traffic.ids)
            wait_for(lambda: len(traffic.ids) > sent + 400 * 32, "a long outage")
            status, why = worker.get("/readyz")
            assert (status, "Cannot reach Kafka" in why) == (503, True)
            assert worker.get("/livez")[0] == 200
            assert len(worker.events()) < 150
            cluster.start()
            traffic.await_answers()
            # After a short outage the same transaction goes on, and the worker is ready again.
            cluster.kill()
            wait_for(lambda: worker.get("/readyz")[0] == 503, "it to notice")
            cluster.start()
            worker.ready()
        traffic.assert_undisturbed()
        traffic.assert_monitored()
        assert not [e for e in worker.events() if "no progress" in e.get("why", "")]


def test_three_brokers_lose_a_leader(java, tmp_path):
    with (
        Cluster(tmp_path / "kafka", nodes=3) as cluster,
        Deployment(cluster.address, tmp_path) as deployment,
    ):
        prepare(deployment, replication=3)
        workers = sharing(deployment.worker(), deployment.worker())
        topic = deployment.topic("dispatcher-changelog")
        partition = deployment.admin.list_topics(timeout=30).topics[topic].partitions[0]
        assert len(partition.replicas) == 3
        with Traffic(deployment, rate=200) as traffic:
            wait_for(lambda: len(deployment.read("assignments")) > 300, "steady load")
            cluster.kill(partition.leader)
            sent = len(traffic.ids)
            wait_for(lambda: len(traffic.ids) > sent + 200, "more jobs")
            traffic.await_answers()
        traffic.assert_undisturbed()
        assert [worker.poll() for worker in workers] == [None, None]


def test_aborted_jobs_and_an_aborted_changelog_tail_are_not_seen(deployment):
    worker = deployment.worker().ready()
    producer = deployment.producer(transactional_id=f"{deployment.name}-user")
    producer.init_transactions()
    for number in range(6):
        producer.begin_transaction()
        jobs = [{"id": 10 * number + i, "costs": {"a": 1, "b": 2}} for i in range(10)]
        deployment.send(jobs, producer=producer)
        (producer.abort_transaction if number % 2 else producer.commit_transaction)()
    committed = [*range(10), *range(20, 30), *range(40, 50)]
    deployment.assert_exactly_once(committed)
    worker.terminate()
    assert worker.wait(30) == 0

    # A tombstone for everything, never committed, is now the last thing in the changelog.
    changelog = deployment.read("dispatcher-changelog")
    producer.begin_transaction()
    for record in changelog:
        producer.produce(record.topic(), None, record.key(), record.partition())
    producer.flush()
    producer.abort_transaction()
    deployment.send([{"id": i, "costs": {"a": 1, "b": 2}} for i in range(100, 5100)])
    deployment.worker()
    deployment.assert_exactly_once([*committed, *range(100, 5100)])

    def lags():
        status = json.loads(deployment.run("status", "--json").stdout)
        return [lag["dispatcher"] for lag in status["lag"]]

    wait_for(lambda: lags() == [0, 0, 0, 0], "the group's offsets to catch up")


def test_health_follows_progress_through_idle_spells_and_a_hang(deployment, tmp_path):
    def send(ids):
        deployment.send([{"id": i, "costs": {"a": 1}} for i in ids])

    trap = tmp_path / "trap"
    worker = deployment.worker(program=("-m", "tests.kafka.hanging", trap)).ready()
    send(range(2000))
    deployment.assignments(2000)
    time.sleep(hanging.DEAD_SECONDS + 1)
    assert (worker.get("/livez")[0], worker.events("taking the partitions afresh")) == (200, [])

    trap.touch()
    send([2000])
    wait_for(lambda: worker.get("/livez")[0] == 503, "it to admit that it is stuck")
    home = deployment.home("default")
    assert f"no progress on partition {home}, from offset 2,000." in worker.get("/livez")[1]
    wait_for(lambda: worker.events("the decision was stopped"), "the first try to end")
    retakes = wait_for(lambda: worker.events("taking the partitions afresh")[1:], "a second stall")
    assert int(re.search(r"no progress for (\d+) s", retakes[0]["why"])[1]) >= 6
    trap.unlink()
    deployment.assert_exactly_once(range(2001))
    wait_for(lambda: worker.get("/livez")[0] == 200, "it to be well again")


def test_a_transaction_that_is_left_open_is_named_and_shows_as_lag(deployment, tmp_path):
    def lag():
        name = f'glbstream_lag_records{{agent="dispatcher",partition="{home}"}} '
        return float(worker.get("/metrics")[1].partition(name)[2].partition("\n")[0] or 0)

    worker, home = deployment.worker().ready(), deployment.home("default")
    producer = deployment.producer(transactional_id=f"{deployment.name}-other")
    producer.init_transactions()
    producer.begin_transaction()
    deployment.send([{"id": "open", "costs": {"a": 1}}], producer=producer)
    deployment.send([{"id": i, "costs": {"a": 1}} for i in range(10)])
    wait_for(lambda: lag() == 11, "the jobs behind it to count as lag")

    producer.produce(deployment.topic("dispatcher-changelog"), b"v", b"k", home)
    producer.flush()
    worker.terminate()
    worker = deployment.worker(program=("-m", "tests.kafka.hanging", tmp_path / "no trap"))
    (retake, *_) = wait_for(lambda: worker.events("taking the partitions afresh"), "a stall")
    assert f"dispatcher-changelog partition {home} has a transaction open" in retake["why"]
    producer.abort_transaction()
    deployment.assert_exactly_once(range(10))
