"""A live deployment's own log, read from its topic and from a dump."""

import json

import pytest

from ...cli.conftest import cli  # noqa: F401
from ..deployment import loads, wait_for

pytestmark = pytest.mark.kafka
SECONDS = {"fast": 0.01, "slow": 0.04}


def test_a_topic_knows_its_settings_and_where_jobs_ran_and_its_dump_replays_alike(deployment, cli):  # noqa: F811
    machines = [{"name": name, "slots": 4} for name in SECONDS]
    queue = {"load": "queue", "policy": "round-robin", "machine_timeout": 0, "machines": machines}
    deployment.configure({"default": queue, "shards": {"policy": "round-robin", "machines": 2}})
    deployment.worker().ready()
    deployment.send({"id": n, "cost": 1 + n % 2, "pool": "shards"} for n in range(4))
    stray = (deployment.home("default") + 1) % deployment.partitions
    deployment.send([{"id": n, "cost": 50} for n in range(20)], partition=stray)
    deployment.send({"id": n, "cost": 50} for n in range(20, 40))
    published = []

    def answer():
        given = [loads(record.value()) for record in deployment.read("assignments")]
        new = [each for each in given if each["pool"] == "default"][len(published) :]
        published.extend(new)
        deployment.send(
            {"type": "done", "id": a["id"], "seq": a["seq"], "seconds": SECONDS[a["machine"]]}
            for a in new
        )
        return len(published) == 40

    wait_for(answer, "all the jobs to be handed out")
    deployment.await_records("results", 40)
    topic = f"kafka://{deployment.broker}/{deployment.topic('jobs')}"
    with open("dump", "w") as dump:
        for record in deployment.read("jobs"):
            envelope = {
                "topic": record.topic(),
                "partition": record.partition(),
                "offset": record.offset(),
                "ts": record.timestamp()[1],
                "headers": {name: value.decode() for name, value in record.headers() or ()},
                "payload": record.value().decode(),
            }
            print(json.dumps(envelope), file=dump)
    for source in (topic, "dump"):
        replayed = cli(f"replay {source} --output -")
        assert [each for each in replayed.objects if each["pool"] == "default"] == published
        assert "replay's own" not in replayed.err

    deployment.config.unlink()
    rows = {(r["pool"], r["policy"]): r for r in cli(f"compare {topic} --json").objects}
    counts = {name: sum(each["machine"] == name for each in published) for name in SECONDS}
    expected = {name: counts[name] * seconds for name, seconds in SECONDS.items()}
    assert rows["default", "as-it-ran"]["loads"] == pytest.approx(expected)
    assert rows["shards", "as-it-ran"]["loads"] == {"m0": 2, "m1": 4}
