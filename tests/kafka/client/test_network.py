"""A worker, machines and clients when the network changes under them."""

import os
import subprocess
import sys
import urllib.error
import urllib.request

import pytest
from confluent_kafka.admin import NewPartitions

from glbstream import Job
from glbstream.agents import SyncClient
from glbstream.agents.log.outputs import home

from ...broker import HOST, free_port
from ..deployment import Deployment, wait_for
from ..gateway import FETCH, PRODUCE, Gateway
from ..releases import checked_out
from .machines import Machines

pytestmark = pytest.mark.kafka
NAMES = ["m1", "m2", "m3", "m4"]
MACHINE_TIMEOUT = 8


class Fleet:
    """A worker and four machines, which start at once behind a limit of four logins a second."""

    def __init__(self, deployment, gateway):
        self.deployment, self.gateway = deployment, gateway
        self.machines, self.sent = Machines(deployment, deployment.directory), 0
        self.worker = deployment.worker(role="all", env=self.environment("worker"))
        self.probes = {name: f"{HOST}:{free_port()}" for name in NAMES}
        self.served = {
            name: self.machines.start(name, "--probe", probe, env=self.environment(name))
            for name, probe in self.probes.items()
        }
        self.worker.ready()
        for served in self.served.values():
            served.serving()
        self.use_each()
        deployment.diagnostics(self.sent)
        self.logins_at_start = gateway.logins.copy()
        gateway.logins_a_second = 1000

    def environment(self, user):
        return os.environ | self.gateway.settings_for(user)

    def use_each(self):
        """Each machine runs a job at its first attempt."""
        jobs = [{"id": self.sent + n, "costs": {name: 1}} for n, name in enumerate(NAMES)]
        self.deployment.send(jobs)
        self.sent += len(jobs)
        results = self.machines.results(self.sent).values()
        assert {(result["status"], result["attempts"]) for result in results} == {("finished", 1)}

    def is_ready(self, name):
        try:
            return urllib.request.urlopen(f"http://{self.probes[name]}/readyz").status == 200
        except urllib.error.HTTPError:
            return False


@pytest.fixture(scope="module")
def fleet(broker, tmp_path_factory):
    with (
        Gateway(broker, logins_a_second=4) as gateway,
        Deployment(broker, tmp_path_factory.mktemp("fleet")) as deployment,
    ):
        pool = {"load": "queue", "machine_timeout": MACHINE_TIMEOUT}
        deployment.configure({"default": pool}, request_timeout=60)
        yield Fleet(deployment, gateway)
        print(deployment.workers[0].output()[-6000:])


def test_all_start_behind_a_limit_on_logins_and_share_their_connections(fleet):
    logins = fleet.logins_at_start
    print(f"Logins: {dict(logins)}. Throttled: {dict(fleet.gateway.throttled)}.")
    assert fleet.gateway.throttled.total() > 0
    assert 0 < logins["worker"] <= 40
    assert all(0 < logins[name] <= 9 for name in NAMES)
    assert not fleet.gateway.asked_for_all_topics
    assert not fleet.worker.events("starting over")


def test_a_silent_connection_is_replaced_long_before_the_request_timeout(fleet):
    def beats():
        events = fleet.machines.published("jobs")
        return sum(e.get("type") == "heartbeat" and e["name"] == "m1" for e in events)

    assert fleet.gateway.silence("m1", PRODUCE) == 1
    assert fleet.gateway.silence("m2", FETCH) == 1
    before = beats()
    wait_for(lambda: beats() >= before + 2, "two more heartbeats", 30)
    fleet.use_each()
    assert not fleet.worker.events("machine lost")
    assert len(fleet.machines.published("assignments")) == fleet.sent


def test_all_find_a_broker_at_its_new_address_and_none_is_ready_meanwhile(fleet):
    gateway = fleet.gateway
    gateway.move()  # Until now, its address was also that of the bootstrap.
    with SyncClient(fleet.deployment.config, broker=gateway.address) as client:
        assert client.result(0).status == "finished"

        def are_cut_off():  # One may go on through the bootstrap's address until a request fails.
            gateway.move(is_reachable=False)
            return not any(map(fleet.is_ready, NAMES))

        wait_for(are_cut_off, "the machines not to be ready")
        wait_for(lambda: "advertised.listeners" in fleet.worker.get("/readyz")[1], "the cause")
        gateway.move()
        assert client.run(Job("moved"), timeout=90).status == "finished"
    fleet.sent += 1
    wait_for(lambda: all(map(fleet.is_ready, NAMES)), "the machines to be ready")
    fleet.use_each()
    fleet.worker.ready()


def test_machines_of_both_releases_are_heard_while_the_work_topic_grows(deployment, tmp_path):
    def grow(count):
        more = NewPartitions(deployment.topic("work"), count)
        deployment.admin.create_partitions([more])[more.topic].result()

        def has_grown():
            topics = deployment.admin.list_topics(more.topic, timeout=30).topics
            return len(topics[more.topic].partitions) == count

        wait_for(has_grown, "the partitions")

    def start(count):
        """A machine of each release, under names that each count puts on another partition."""
        for label, folder in (("old", release), ("new", None)):
            names = (f"{label}-{count}-{n}" for n in range(100))
            name = next(own for own in names if len({home(own, c) for c in (3, 5, 70)}) == 3)
            started[name] = machines.start(name, cwd=folder)
        for served in started.values():
            served.serving()

    def use_each():
        jobs = [{"id": f"{name}/{len(ids)}", "costs": {name: 1}} for name in started]
        deployment.send(jobs)
        ids.extend(job["id"] for job in jobs)
        assert {result["attempts"] for result in machines.results(len(ids)).values()} == {1}

    release, machines, started, ids = checked_out("0a04042"), Machines(deployment, tmp_path), {}, []
    deployment.configure({"default": {"load": "queue"}}, partitions=1)
    deployment.create("work", partitions=3)  # as a broker might, for an early consumer
    worker = deployment.worker().ready()
    start(3)
    grow(5)
    start(5)
    use_each()
    worker.terminate()
    grow(70)
    deployment.worker().ready()
    start(70)
    use_each()
    assert sorted(run.id for run in machines.runs()) == sorted(ids)
    # Only a machine that does not say where it listens is sent copies.
    orders = [order for order in machines.published("work") if order["type"] == "run"]
    assert sum(order["machine"].startswith("new") for order in orders) == len(ids) / 2
    assert [e["instance"] for e in machines.published("jobs") if "." not in e.get("instance", ".")]

    command = [sys.executable, "-m", "glbstream", "submit", "-", "--wait"]
    command += ["--config", deployment.config]
    old_client = subprocess.run(command, cwd=release, input=b'{"id": "j"}', capture_output=True)
    assert old_client.returncode == 0, old_client.stderr

    unknown = deployment.run("submit", "-", "--pool", "nowhere", input='{"id": "j"}')
    assert (unknown.returncode, "refused 1: 1 unknown_pool" in unknown.stdout) == (1, True)
