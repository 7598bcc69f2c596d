"""Queue pools from Python and from the commands, with real machines and one real worker."""

import asyncio
import contextlib
import json
import os
import shlex
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from glbstream import InputError, Job
from glbstream.agents import Client, SyncClient

from ...broker import Child
from ...project.test_examples import EXAMPLES
from ..deployment import loads, wait_for
from .conftest import MACHINE_TIMEOUT
from .machines import Machines

pytestmark = pytest.mark.kafka


@contextlib.asynccontextmanager
async def serving(deployment, *arguments, **options):
    """A client that serves until it is closed."""
    async with asyncio.timeout(120), Client(deployment.config) as client:
        task = asyncio.create_task(client.serve(*arguments, **options))
        await asyncio.sleep(0)
        yield client
    await task


def test_threads_share_a_sync_client(shared, pool):
    with ThreadPoolExecutor(9) as threads:
        with SyncClient(shared.config) as client:
            machine = threads.submit(client.serve, "m", lambda job: -job.payload, pool=pool)
            runs = threads.map(lambda n: client.run(Job(n, pool=pool, payload=n)), range(80))
            assert [result.result for result in runs] == [-n for n in range(80)]
            assert client.result(5, pool=pool).result == -5
            assignment = client.dispatch(Job("j", pool="plain", costs={"sync": 1}))
            assert next(client.assignments("sync", pool="plain")) == assignment
        assert machine.result(60) is None
    with pytest.raises(InputError, match="not open"):
        client.cancel("j")


async def test_a_pool_that_is_not_a_queue_never_gets_the_machine(shared):
    async with asyncio.timeout(60), Client(shared.config) as client:
        with pytest.raises(InputError, match='"plain" is not a queue'):
            await client.serve("stranger", print, pool="plain")
    events = [loads(record.value()) for record in shared.read("jobs")]
    assert {e["type"] for e in events if e.get("name") == "stranger"} == {"heartbeat"}


async def test_beats_go_on_while_a_handler_blocks_and_a_killed_machines_job_moves(shared, tmp_path):
    machines = Machines(shared, tmp_path, "brief")
    doomed = machines.start("doomed").serving()
    machines.send({"moved": "hold"})
    machines.await_runs(1)

    async def block(job):
        if job.id == "long":
            doomed.kill()
            time.sleep(MACHINE_TIMEOUT + 3)  # noqa: ASYNC251

    async with serving(shared, "blocked", block, pool="brief", slots=2) as client:
        long = await client.run(Job("long", pool="brief", costs={"blocked": 1}))
        moved = await client.result("moved", pool="brief")
    assert (long.attempts, moved.attempts, moved.machine) == (1, 2, "blocked")
    told = await asyncio.to_thread(shared.run, "job", "moved", "--pool", "brief")
    assert "as doomed was lost" in told.stdout
    # Ticks come a second apart, so they measure the wait even on a busy host.
    cause = machines.published("assignments")[-1]["cause"]
    log = [r for r in shared.read("jobs") if r.key() == b"brief" and r.offset() <= cause]
    events = [loads(record.value()) for record in log]
    last_beat = max(at for at, event in enumerate(events) if event.get("name") == "doomed")
    assert sum(e.get("type") == "tick" for e in events[last_beat:]) <= MACHINE_TIMEOUT + 2


def test_a_rolling_deploy_repeats_and_loses_nothing(machines):
    old = [machines.start(name, "--slots", 2) for name in ("a", "b", "c")]
    ids = []

    def backlog():
        ids.extend(fresh := [f"j{len(ids) + n}" for n in range(60)])
        machines.send(dict.fromkeys(fresh, 0.05))

    old[0].serving()
    while "a.0" not in {run.process for run in machines.runs()}:
        backlog()
        machines.await_runs(len(ids) - 30)
    # The new one starts first under the same name, then under a new name, and then starts last.
    for machine, name in zip([m.serving() for m in old], ("a", "d", "c"), strict=True):
        if name != "c":
            new = machines.start(name, "--slots", 2)
            while '"serving"' not in new.output():
                backlog()
                machines.await_runs(len(ids) - 30)
        backlog()
        if name != "a":
            machine.terminate()
        assert machine.wait(60) == 0, machine.output()
    machines.start("c").serving()
    backlog()
    results = machines.results(len(ids))
    assert sorted(run.id for run in machines.runs()) == sorted(ids)
    assert {(r["status"], r["attempts"]) for r in results.values()} == {("finished", 1)}
    assert {result["result"] for result in results.values()} >= {"a.0", "a.3", "d.4"}
    assert "a newer process has this name" in old[0].output()


def test_sigterm_waits_for_the_grace_and_a_second_signal_does_not(machines):
    brief = machines.start("brief", "--grace", 0.5)
    machines.send({"j": "hold"})
    machines.await_runs(1)
    patient = machines.start("patient", "--grace", 600)
    brief.terminate()
    assert brief.wait(60) == 0

    machines.await_runs(2)
    patient.terminate()
    last = machines.start("last", "--grace", 600).serving()
    assert patient.poll() is None
    patient.send_signal(signal.SIGINT)
    assert patient.wait(60) == 0

    machines.await_runs(3)
    last.terminate()
    wait_for(lambda: '"stopping"' in last.output(), "it to stop")
    machines.release()
    assert last.wait(60) == 0
    result = machines.results(1)["j"]
    assert (result["status"], result["result"]) == ("finished", last.tag)
    reports = [event for event in machines.published("jobs") if event.get("type") == "done"]
    assert [report.get("interrupted") for report in reports] == [True, True, None]


def test_the_commands(shared, machines, pool, tmp_path):
    def run(*arguments, code=0):
        done = shared.run(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
        said = [line for line in done.stderr.splitlines() if not line.startswith("import time")]
        assert done.returncode == code, said
        assert "aiokafka" in done.stderr
        assert not {"numba", "faust"} & set(done.stderr.split())
        return done.stdout, "\n".join(said)

    served = machines.start("m", "--slots", 2, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    (nameless := tmp_path / "nameless.jsonl").write_text('{"payload": 0}\n' * 3)
    for _ in range(2):
        assert "Of 3 jobs: 3 finished." in run("submit", nameless, "--wait", "--pool", pool)[0]
    assert len({run.id for run in machines.runs()}) == 6

    (mixed := tmp_path / "mixed.jsonl").write_text('{"id": "ok"}\n{"id": "x", "payload": "fail"}\n')
    out, said = run("submit", mixed, "--wait", "--pool", pool, code=1)
    assert "1 failed" in out
    assert 'Job "x": failed: The command exited with 3. no good' in said
    (again := tmp_path / "again.jsonl").write_text('{"id": "ok"}\n')
    assert "already had their ids: 1." in run("submit", again, "--wait", "--pool", pool)[0]

    out, said = run("submit", again, "--pool", pool, "--name", shared.name, code=1)
    assert "The dispatcher refused 1: 1 duplicate." in out
    assert f"tail --dead-letters --no-follow --config {shared.config} --name {shared.name}" in said
    assert "takes one pool" in shared.run("submit", again, "--pool", "a", "--pool=b").stderr

    machines.send({7: "hold"})
    machines.await_runs(9)
    assert "no result yet" in run("job", 7, "--pool", pool)[0]
    assert run("cancel", 7, "ok", "--pool", pool)[0] == "7: cancelled\nok: had already finished\n"
    story = [json.loads(line) for line in run("job", "x", "--json", "--pool", pool)[0].splitlines()]
    assert [step["event"] for step in story] == ["job", "assignment", "done", "result"]
    assert story[1]["text"].startswith("attempt 1 handed to m")
    assert "holds nothing" in run("job", "nobody", code=1)[1]

    lines = map(json.loads, run("tail", "--results", "--no-follow")[0].splitlines())
    statuses = Counter(result["status"] for result in lines if result["pool"] == pool)
    assert statuses == {"finished": 7, "failed": 1, "cancelled": 1}
    assert not {"numba", "faust"} & set(served.output().split())


def test_cancel_answers_briefly_and_truly_for_thousands(shared, machines, pool):
    machines.send(dict.fromkeys(range(3000)))
    done = shared.run("cancel", *range(6000), "--pool", pool)
    assert done.stdout.splitlines() == [f"{n}: cancelled" for n in range(3000)]
    assert done.returncode == 1
    assert '"3004" and 2,995 more had no result' in done.stderr
    assert "holds no such job" in done.stderr
    assert len(done.stderr) < 300
    assert "is not a queue" in shared.run("cancel", "j", "--pool", "plain").stderr


def test_submit_says_when_no_worker_has_seen_its_jobs(deployment):
    done = deployment.run("submit", "-", input='{"id": "j", "cost": 1}')
    assert (done.returncode, "No worker is running" in done.stderr) == (0, True), done.stderr


FORKING = """
import asyncio, os, sys
from glbstream import Job
from glbstream.agents import Client, SyncClient

def job(id):
    return Job(f"{sys.argv[2]}-{id}", pool="plain", costs={"forked": 1})

def in_fork(work):
    if not (child := os.fork()):
        print(work().id, flush=True)
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0

with SyncClient(sys.argv[1]) as client:
    client.dispatch(job("before"))
    in_fork(lambda: client.dispatch(job("child")))
    print(client.dispatch(job("after")).id, flush=True)

loop = asyncio.new_event_loop()
loop.run_until_complete((client := Client(sys.argv[1])).__aenter__())
in_fork(lambda: asyncio.run(client.dispatch(job("async"))))
loop.run_until_complete(client.__aexit__())
"""
GREEN = """
from gevent import monkey; monkey.patch_all()
import sys, gevent
from glbstream import Job
from glbstream.agents import SyncClient

def run(n):
    with SyncClient(sys.argv[1]) as client:
        return client.run(Job(n, pool=sys.argv[2], payload=n)).result

with SyncClient(sys.argv[1]) as first:
    gevent.spawn(first.serve, "green", lambda job: -job.payload, pool=sys.argv[2])
    print(*(own.get() for own in [gevent.spawn(run, n) for n in range(3)]), run(3))
"""


@pytest.mark.parametrize(
    ("program", "expected"),
    [(FORKING, "{0}-child {0}-after {0}-async"), (GREEN, "0 -1 -2 -3")],
    ids=["forks", "gevent"],
)
def test_a_client_works_under_servers_that_fork_or_use_green_threads(
    shared, pool, program, expected
):
    command = [sys.executable, "-c", program, shared.config, pool]
    done = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert (done.returncode, done.stdout.split()) == (0, expected.format(pool).split()), done.stderr


def test_the_examples(shared, tmp_path):
    machines = Machines(shared, tmp_path)
    command = [sys.executable, EXAMPLES / "plain_machine.py", shared.broker, shared.name, "plain-1"]
    with Child(command, tmp_path / "plain.log") as plain:
        machines.send({"a": "one", "b": 2, "c": "three"})
        ended = {id: (r.get("result"), r["attempts"]) for id, r in machines.results(3).items()}
        assert ended == {"a": ("ONE", 1), "b": (None, 3), "c": ("THREE", 1)}
        plain.terminate()
        assert plain.wait(60) == 0, plain.output()
    assert "leave" in [event.get("type") for event in machines.published("jobs")]

    example = [sys.executable, EXAMPLES / "word_count.py"]
    settings = {"env": os.environ | {"GLB_CONFIG": str(shared.config)}}
    with Child([*example, "serve"], tmp_path / "counter.log", **settings) as counter:
        asked = subprocess.run([*example, "a b", "c"], capture_output=True, timeout=120, **settings)
        assert asked.stdout == b"a b: 2\nc: 1\n", asked.stderr
        counter.terminate()
        assert counter.wait(60) == 0, counter.output()


def test_a_command_that_outgrows_its_grant_is_ended_and_finishes_with_more(machines, tmp_path):
    (tmp_path / "hold.py").write_text(
        "import os, time\n"
        "held = b'x' * (50 << 20)\n"
        "while not os.path.exists(os.path.dirname(__file__) + '/go'): time.sleep(0.05)\n"
        "print(os.environ['GLBSTREAM_NEEDS'])"
    )
    run = f"hold={shlex.join([sys.executable, '-S', str(tmp_path / 'hold.py')])}"
    served = machines.start("m", "--has", "cpu=2,memory=80MiB", "--run", run).serving()
    job = {"pool": machines.pool, "kind": "hold", "needs": {"memory": "auto"}, "max_attempts": 1}
    machines.deployment.send([job | {"id": "a"}, job | {"id": "b"}])
    wait_for(lambda: "ran short of memory" in served.output(), "a job to be ended")
    machines.release()
    grants = [json.loads(result["result"])["memory"] for result in machines.results(2).values()]
    assert sorted(grants) == [40 << 20, 80 << 20]
