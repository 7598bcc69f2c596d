"""`Client` and `attach`, and the examples that use them, on a real broker."""

import asyncio
import os
import subprocess
import sys
import tomllib
from contextlib import aclosing

import faust
import pytest

from glbstream import GlbstreamError, InputError, Job, RejectedError
from glbstream.agents import Client, attach

from ..broker import HOST, Child, free_port
from ..project.test_examples import EXAMPLES, customer_jobs, install_policies
from .deployment import wait_for

pytestmark = pytest.mark.kafka


async def take(iterator, count):
    async with aclosing(iterator), asyncio.timeout(60):
        return [(await anext(iterator)).id for _ in range(count)]


async def test_the_client(deployment):
    deployment.configure({"*": {"policy": "greedy", "load": "open"}})
    async with Client(deployment.config) as client:
        await client.machine("a")
        with pytest.raises(TimeoutError, match="Is a worker running"):
            await client.dispatch(Job("early", cost=1), timeout=1)
        await asyncio.to_thread(deployment.worker().ready)

        await client.machine("b", speed=2)
        await client.done("early")
        first = await client.dispatch(
            {"id": "j", "cost": 4, "payload": [1]}, headers={"trace": b"t"}
        )
        assert (first.loads, first.seq, first.payload) == ({"b": 2}, 1, [1])
        assert deployment.await_records("assignments", 2)[1].headers() == [("trace", b"t")]
        with pytest.raises(RejectedError, match="duplicate"):
            await client.dispatch(Job("j", cost=1))
        with pytest.raises(RejectedError, match='"cost" must be'):
            await client.submit(
                [Job("sent", costs={"b": 1}), Job("bad", cost=-1), Job("unsent", cost=1)]
            )

        many = [Job(i, costs={"x": 1, "y": 1}, pool=f"p{i % 5}") for i in range(300)]
        answers = await asyncio.gather(*map(client.dispatch, many))
        assert [(a.id, a.pool) for a in answers] == [(job.id, job.pool) for job in many]

        await client.submit(Job(i, costs={"ab"[i % 2]: 1}) for i in range(6))
        assert await take(client.assignments("b"), 3) == ["j", "sent", 1]
        # The one in hand had not been finished with.
        assert await take(client.assignments("b"), 3) == [1, 3, 5]
        assert await take(client.assignments("b", group=f"{deployment.name}-other"), 1) == ["j"]


async def test_the_client_says_when_there_is_no_broker():
    with pytest.raises(GlbstreamError, match="Cannot reach Kafka"):
        await Client(broker=f"{HOST}:{free_port()}").__aenter__()


def test_the_fleet_example(deployment):
    pool = tomllib.loads((EXAMPLES / "glbstream.toml").read_text())["pools"]["default"]
    deployment.configure(
        {"default": pool | {"deliver": pool["deliver"].replace("video", deployment.name)}}
    )
    deployment.worker(role="all").ready()
    command = [sys.executable, EXAMPLES / "fleet.py", deployment.config]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout.count(" finished "), "Traceback" in done.stderr) == (
        0,
        12,
        False,
    )
    wait_for(lambda: deployment.diagnostics(12)["default"]["open_job_count"] == 0, "every done")
    copies = [deployment.read(f"work.gpu-{i}") for i in range(3)]
    assert sum(map(len, copies)) == 12


def test_an_own_policy_in_the_worker(deployment, tmp_path):
    deployment.configure({"default": {"policy": "sticky", "machines": ["a", "b"]}})
    path = os.pathsep.join(install_policies(tmp_path))
    deployment.worker(env=os.environ | {"PYTHONPATH": path}).ready()
    deployment.send(
        {"id": job.id, "cost": 1, "payload": job.payload} for job in customer_jobs("xyyyx")
    )
    assert [a["machine"] for a in deployment.assignments(5)] == ["a", "b", "b", "b", "a"]


def test_a_host_apps_own_agent_and_table_go_on_working(deployment, tmp_path):
    def host(log):
        command = [sys.executable, EXAMPLES / "host_app.py", "worker", "--without-web"]
        return deployment.enter_context(Child(command, tmp_path / log, cwd=tmp_path))

    def send(ids):
        deployment.send([{"id": i, "costs": {"a": 1}} for i in ids])

    deployment.create("jobs")
    first = host("first.log")
    send(range(50))
    wait_for(lambda: "a has had 50 jobs" in first.output(), "the host's own agent")
    assert deployment.diagnostics(50)["default"]["loads"] == {"a": 50}
    first.terminate()
    assert first.wait(60) == 0, first.output()

    second = host("second.log")
    send(range(50, 80))
    wait_for(lambda: "a has had 80 jobs" in second.output(), "the host's table to be recovered")
    deployment.assert_exactly_once(range(80))
    assert "a has had 50 jobs" not in second.output()
    assert deployment.diagnostics(80)["default"]["loads"] == {"a": 80}
    state = "The pool has assigned 80 jobs, and its loads are {'a': 80.0}"
    wait_for(lambda: state in second.output(), "the state that `attach` gives")

    # A repeat of an assignment, as Faust may deliver one, is not counted.
    repeat, producer = deployment.read("assignments")[-1], deployment.producer()
    producer.produce(repeat.topic(), repeat.value(), partition=repeat.partition())
    assert producer.flush(60) == 0
    deployment.send([{"id": "last", "costs": {"b": 1}}])
    wait_for(lambda: "b has had 1 jobs" in second.output(), "the job after the repeat")
    assert "a has had 81 jobs" not in second.output()


async def test_attach_says_which_of_the_hosts_settings_to_change():
    with pytest.raises(InputError) as raised:
        attach(faust.App("host", processing_guarantee="exactly_once"), {})
    assert 'processing_guarantee="at_least_once"' in str(raised.value)
    assert "table_standby_replicas=0" in str(raised.value)

    app = faust.App("host", table_standby_replicas=0)
    attach(app, {})
    assert "glbstream.dispatcher" in app.agents
    with pytest.raises(InputError, match="once"):
        attach(app, {})
