"""The main job on a real broker, seen by outside clients."""

import json
import subprocess

import msgpack
import pytest

from bench import public_traces
from glbstream import codec

from ..broker import HOST, free_port
from ..conftest import tool
from .deployment import Deployment, loads, wait_for

pytestmark = pytest.mark.kafka
FLEET = {"*": {"policy": "greedy", "machines": ["a", "b"]}}


@pytest.fixture(scope="module")
def running(broker, tmp_path_factory):
    """One worker for the tests that only send it things. Each has a pool of its own."""
    with Deployment(broker, tmp_path_factory.mktemp("dispatch")) as deployment:
        deployment.configure(FLEET)
        worker = deployment.worker(role="all").ready()
        yield deployment
        assert worker.poll() is None
        assert not worker.events("taking the partitions afresh")


def answers(deployment, pool, count):
    def found():
        own = [r for r in deployment.read("assignments") if loads(r.value())["pool"] == pool]
        return len(own) >= count and own

    return wait_for(found, f"{count} assignments in {pool}")


def dead(deployment, marker, count):
    def found():
        own = [r for r in deployment.read("dead-letters") if (r.key() or b"").startswith(marker)]
        return len(own) >= count and own

    return wait_for(found, f"{count} dead letters")


@pytest.mark.traces
def test_gavel_through_a_sigkill_equals_replay(deployment, traces, tmp_path):
    trace = public_traces.gavel(traces)
    lines = [codec.encode(job) + b"\n" for _, job in trace.arrivals]
    pool = {
        "policy": "simultaneous",
        "max_job_load": 1e5,
        "horizon": len(lines),
        "machines": trace.machines,
    }
    deployment.configure({"default": pool}, group_timeout=3)
    log = tmp_path / "gavel.jsonl"
    log.write_bytes(b"".join(lines))
    replayed = deployment.run("replay", log, "--output", "-").stdout.splitlines()

    doomed, producer = deployment.worker().ready(), deployment.producer()
    deployment.send(lines[:300], producer=producer)
    deployment.assignments(300)
    deployment.send(lines[300:600], producer=producer)
    doomed.kill()
    deployment.send(lines[600:], producer=producer)
    deployment.worker()
    assignments = deployment.assignments(len(lines))
    assert len(assignments) == 951
    assert assignments == list(map(json.loads, replayed))
    assert {a["phase"] for a in assignments} == {"greedy", "smooth", "restarted"}


def test_kcat_is_answered_and_its_headers_survive(running):
    kcat = [tool("kcat", "kcat"), "-P", "-b", running.broker, "-t", running.topic("jobs")]
    job = b'{"id": "k1", "pool": "kcat", "costs": {"a": 5, "b": 2}, "payload": {"n": 1.50}}\n'
    subprocess.run([*kcat, "-H", "traceparent=00-abc"], input=job, check=True, timeout=60)
    (record,) = answers(running, "kcat", 1)
    assert (record.key(), record.partition()) == (b"k1", running.home("kcat"))
    assert record.headers() == [("traceparent", b"00-abc")]
    assert loads(record.value())["machine"] == "b"
    assert b'"payload":{"n": 1.50}' in record.value()


def test_a_header_name_that_is_not_utf8_stops_nothing(running):
    kcat = [
        tool("kcat", "kcat"),
        "-P",
        "-z",
        "gzip",
        "-b",
        running.broker,
        "-t",
        running.topic("jobs"),
    ]
    jobs = b"".join(b'{"id": %d, "pool": "latin", "cost": 1}\n' % i for i in range(20))
    subprocess.run([*kcat, "-H", b"caf\xe9=1"], input=jobs, check=True, timeout=60)
    records = answers(running, "latin", 20)
    assert sorted(loads(record.value())["id"] for record in records) == list(range(20))
    assert records[0].headers() == [("caf\ufffd", b"1")]


@pytest.mark.parametrize("compression", ["zstd", "lz4", "snappy", "gzip"])
def test_compressed_jobs_keyed_by_id_are_forwarded_home(running, compression):
    producer = running.producer(compression_type=compression, linger_ms=100)
    for number in range(40):
        job = {"id": number, "pool": compression, "cost": 1, "payload": b"\0" * 200}
        producer.produce(running.topic("jobs"), msgpack.packb(job), key=str(number))
    assert producer.flush(60) == 0
    records = answers(running, compression, 40)
    assignments = [msgpack.unpackb(record.value()) for record in records]
    assert {record.partition() for record in records} == {running.home(compression)}
    assert not any(record.headers() for record in records)
    assert (
        sorted(a["id"] for a in assignments) == [a["seq"] for a in assignments] == list(range(40))
    )
    assert {a["payload"] for a in assignments} == {b"\0" * 200}


def test_garbage_between_two_jobs_is_one_dead_letter_each(running):
    garbage = {
        b"\xff\x00 not an event": "undecodable",
        None: "undecodable",
        b"\x82\xa2id\x01\xa7options\xdd\xff\xff\xff\xff": "undecodable",
        b'{"id": "x", "cost": "high"}': "invalid",
        b'{"id": "x", "cost": 1, "payload": ' + b"[" * 100_000: "too_large",
    }
    first, last = ({"id": name, "pool": "garbage", "cost": 1} for name in ("first", "last"))
    partition = running.home("garbage")
    running.send([first, *garbage, last], partition, key="garbage", headers={"mine": "kept"})
    assert [loads(r.value())["id"] for r in answers(running, "garbage", 2)] == ["first", "last"]
    start = loads(answers(running, "garbage", 2)[0].value())["offset"]
    letters = dead(running, b"garbage", len(garbage))
    for offset, letter, (value, reason) in zip(
        range(start + 1, start + 6), letters, garbage.items(), strict=True
    ):
        headers = {key: text.decode() for key, text in letter.headers()}
        assert (letter.value(), headers.pop("glb.error.message")[-1]) == (value, ".")
        assert headers == {
            "mine": "kept",
            "glb.error.reason": reason,
            "glb.error.topic": running.topic("jobs"),
            "glb.error.partition": str(partition),
            "glb.error.offset": str(offset),
        }


def test_records_at_the_size_limits_stop_nothing(running):
    def job(name, size):
        return {"id": name, "pool": "large", "cost": 1, "payload": "x" * size}

    running.send([job("fits", 899_000)], partition=(running.home("large") + 1) % 4)
    answers(running, "large", 1)
    running.send([job("over", 901_000)], key="large-value")
    running.send([job("headers", 899_000)], key="large-headers", headers={"h": "y" * 140_000})
    running.send([b"z" * 1_048_000], key="large-garbage")
    running.send([job("after", 1)])
    assert [loads(r.value())["id"] for r in answers(running, "large", 2)] == ["fits", "after"]
    letters = {record.key(): record for record in dead(running, b"large-", 3)}
    headers = {key: dict(record.headers()) for key, record in letters.items()}
    assert {h["glb.error.reason"] for h in headers.values()} == {b"too_large"}
    assert loads(letters[b"large-value"].value()) == job("over", 901_000)
    truncated = {key for key, h in headers.items() if "glb.error.truncated" in h}
    assert truncated == {b"large-headers", b"large-garbage"}


def test_a_flood_of_bad_records_is_not_a_flood_of_log_lines(running):
    producer, before = running.producer(linger_ms=0), len(running.workers[0].events())
    for _ in range(100):
        running.send([b"junk"] * 50, producer=producer, key="flood")
    assert len(dead(running, b"flood", 5000)) == 5000
    assert 0 < len(running.workers[0].events()) - before < 70


def test_submit_tail_status_verify_and_a_topic_as_the_source(deployment, tmp_path):
    deployment.configure({"default": {"policy": "greedy", "load": "open"}})
    log = tmp_path / "jobs.csv"
    log.write_text("id,cost\n007,4\nb,oops\nc,2\nd,1\n")
    assert deployment.run("submit", log, "--strict").returncode == 2
    sent = deployment.run("submit", log, "--machines", "[red]x,y")
    assert (sent.returncode, "Sent 5 events" in sent.stdout, "line 3" in sent.stderr) == (
        0,
        True,
        True,
    )
    assert "no worker has run under this name" in sent.stderr
    deployment.worker(role="all")
    more = '{"type": "machine", "name": "[red]x", "state": "draining"}\n'
    more += '{"type": "done", "id": "007"}\n'
    assert deployment.run("submit", "-", input=more).returncode == 0
    deployment.send([{"id": "e", "cost": 1}, b"\xff"], partition=0)
    deployment.diagnostics(4)

    tailed = deployment.run("tail", "--from-start", "--limit", 4).stdout.splitlines()
    chosen = [(a["id"], a["machine"]) for a in map(json.loads, tailed)]
    assert chosen == [("007", "[red]x"), ("c", "y"), ("d", "y"), ("e", "y")]
    letter = json.loads(deployment.run("tail", "--dead-letters", "--no-follow").stdout)
    assert (letter["reason"], letter["value_base64"]) == ("undecodable", "/w==")

    shown = deployment.run("status").stdout
    assert "drained, 0 open" in next(line for line in shown.splitlines() if "[red]x" in line)
    (report,) = json.loads(deployment.run("status", "--json").stdout)["pools"]
    assert (report["loads"], report["open_loads"]) == ({"[red]x": 4, "y": 4}, {"[red]x": 0, "y": 4})

    groups = {group.group_id for group in deployment.admin.list_consumer_groups().result().valid}
    url = f"kafka://{deployment.broker}/{deployment.topic('jobs')}"
    replayed = deployment.run("replay", url, "--output", "-").stdout.splitlines()
    assert [(a["id"], a["machine"]) for a in map(json.loads, replayed)] == chosen
    assert groups == {g.group_id for g in deployment.admin.list_consumer_groups().result().valid}

    assert deployment.run("verify").returncode == 0
    producer = deployment.producer()
    producer.produce(
        deployment.topic("assignments"), tailed[1], partition=deployment.home("default")
    )
    producer.flush(60)
    verdict = deployment.run("verify")
    assert (verdict.returncode, "1 doubled" in verdict.stdout) == (1, True)


def test_changed_settings_are_logged_and_followed(deployment):
    def jobs(ids):
        return [{"id": i, "costs": {"a": 1 + i % 3, "b": 2}} for i in ids]

    deployment.configure({"default": {"policy": "simultaneous", "horizon": 20, "epsilon": 1}})
    worker = deployment.worker().ready()
    deployment.send(jobs(range(30)))
    deployment.assignments(30)
    worker.terminate()
    worker.wait(30)
    assert {"switch", "restart", "epoch", "rebalance", "recovered"} <= {
        e["event"] for e in worker.events()
    }
    assert len(worker.events()) < 30

    deployment.configure({"default": {"policy": "earliest-finish", "horizon": 20, "epsilon": 1}})
    worker = deployment.worker()
    deployment.worker(role="monitor")
    deployment.send(jobs(range(30, 40)))
    assignments = deployment.assignments(40)
    assert [a["epoch"] for a in assignments] == [0] * 20 + [1] * 10 + [2] * 10
    (change,) = wait_for(lambda: worker.events("settings changed"), "the change to be logged")
    assert change["policy"] == "simultaneous -> earliest-finish"
    report = deployment.diagnostics(40)["default"]
    assert (report["policy"], report["epoch"]) == ("earliest-finish", 2)
    assert report["loads"] == {m: sum(a["loads"].get(m, 0) for a in assignments) for m in "ab"}
    assert deployment.run("verify").returncode == 0


def test_commands_say_when_there_is_no_broker_or_no_topic(deployment):
    nothing = deployment.run("status")
    assert (nothing.returncode, "There is no topic" in nothing.stderr) == (1, True)
    down = deployment.run("tail", "--broker", f"{HOST}:{free_port()}")
    assert (down.returncode, down.stderr.count("\n"), "Cannot reach Kafka" in down.stderr) == (
        1,
        1,
        True,
    )
