"""A command as the handler, with real processes."""

import asyncio
import json
import os
import signal
import subprocess
import sys

import msgspec
import psutil
import pytest

from glbstream import InputError, Job
from glbstream.agents.client.serving import command
from glbstream.agents.client.serving.command import Command
from glbstream.agents.client.serving.processes import Processes

from ..kafka.deployment import wait_for
from .lone import Lone, until

pytestmark = pytest.mark.glbstream(load="queue", max_attempts=2)
# Each member adds its id to a file once it has set what it does at SIGTERM. They are a child, one
# with no environment, one in a session of its own with none, and a daemon that has lost its parent.
FAMILY = """
member='trap "$1" TERM; echo $$ >> "$0"; while :; do sleep 0.05; done'
sh -c "$member" "$0" "$1" &
(env -i PATH="$PATH" sh -c "$member" "$0" "$1" &)
setsid env -i PATH="$PATH" sh -c "$member" "$0" "$1" &
(setsid sh -c "$member" "$0" "$1" &)
wait
"""
SERVER = """
import asyncio, sys
from glbstream import Assignment
from glbstream.agents.client.serving.command import Command
from glbstream.agents.client.serving.processes import Processes
with Processes(2) as processes:
    asyncio.run(Command(processes, sys.argv[1:])(Assignment("j", "p", 0, 0, {}, 0, attempt=1)))
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="It needs setsid.")


@pytest.fixture(scope="module")
def processes():
    with Processes(stop_seconds=0.5) as processes:
        yield processes


@pytest.fixture
def run(processes):
    def start(script, *arguments, **options):
        return Lone(Command(processes, ["bash", "-c", script, *map(str, arguments)])).start(
            **options
        )

    return start


def is_alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def four_in(file):
    pids = file.read_text().split() if file.exists() else []
    return pids if len(pids) == 4 else None


async def result_of(harness, handler, job, **options):
    await harness.serve("m", handler, patience=60)
    await harness.send(job, **options)
    await harness.advance(3)
    (result,) = await harness.results()
    return result


async def test_a_job_reaches_it_by_input_and_variables_only(harness, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    secrets = ["GLB_SASL_PASSWORD", "GLB_TLS_KEY_PASSWORD_FILE", "GLB_OAUTH_CLIENT_SECRET"]
    for name in [*secrets, "OWN", "TRACESTATE"]:
        monkeypatch.setenv(name, "inherited")
    text = "$(touch a); `touch b` '\"\n"
    names = [*secrets, "OWN", "GLBSTREAM_JOB_ID", "GLBSTREAM_ATTEMPT", "TRACEPARENT", "TRACESTATE"]
    program = f"import json, os; print(json.dumps([json.loads(input()), *map(os.getenv, {names})]))"
    job, headers = Job(text, payload={"é": text}), {"traceparent": b"00-a-b-01"}
    with Processes(2) as own:
        handler = Command(own, [sys.executable, "-c", program])
        result = await result_of(harness, handler, job, headers=headers)
    expected = [{"é": text}, None, None, None, "inherited", text, "1", "00-a-b-01", None]
    assert json.loads(result.result) == expected
    assert not list(tmp_path.iterdir())


async def test_output_is_whole_up_to_the_limit(run):
    done = await run("cat", payload="é" * 440_000, id="\1" * 1024).report()
    assert json.loads(done["result"]) == "é" * 440_000 and "note" not in done


@pytest.mark.parametrize(
    ("script", "size"),
    [
        ("yes €€€ | head -n 500000 | tee /dev/stderr", "5,000,003"),
        ("head -c 200000 /dev/zero", "200,003"),  # JSON takes six bytes for each.
    ],
)
async def test_past_the_limit_the_end_is_kept_and_the_result_says_so(run, script, size):
    done = await run(f"{script}; printf end", payload="x" * 500_000).report()
    assert done["result"].endswith("end") and "\ufffd" not in done["result"]
    assert 889_990 <= len(msgspec.json.encode(done["result"])) <= 890_000
    assert done["note"].startswith(f"The output had {size} bytes")


async def test_a_result_leaves_room_for_its_jobs_headers(run):
    done = await run(
        "head -c 800000 /dev/zero | tr '\\0' x", headers=[("h", b"x" * 499_999)]
    ).report()
    assert len(done["result"]) == 439_998 and "note" in done


async def test_output_that_is_not_text_says_so(run):
    done = await run(r"printf 'a\377b'").report()
    assert done["result"] == "a\ufffdb" and "not UTF-8" in done["note"]
    assert "note" not in await run(r"printf 'a\357\277\275b'").report()


async def test_a_filter_drains_after_its_script_has_exited(run):
    done = await run("exec > >(sleep 0.3; tr a-z A-Z); echo whole").report()
    assert done["result"] == "WHOLE\n" and "note" not in done
    done = await run("exec 2> >(sleep 0.3; cat >&2); echo why >&2; exit 1").report()
    assert done["error"] == "The command exited with 1. why"


@linux
async def test_what_it_leaves_in_the_background_ends_with_it(run, monkeypatch):
    monkeypatch.setattr(command, "_QUIET_SECONDS", 0.1)
    done = await run("sleep 600 & echo $!").report()
    assert not is_alive(done["result"]) and "still held it open" in done["note"]
    done = await run("setsid sleep 600 &> /dev/null & echo $!").report()
    assert not is_alive(done["result"]) and "note" not in done


@pytest.mark.parametrize(
    ("script", "attempts", "error"),
    [
        ("echo out; echo why >&2; exit 1", 2, "The command exited with 1. why"),
        ("exit 7", 1, "The command exited with 7."),
        ("kill -KILL $$", 2, "The command was killed by signal 9."),
    ],
)
async def test_anything_but_exit_0_is_an_error(harness, processes, script, attempts, error):
    result = await result_of(harness, Command(processes, ["sh", "-c", script], [7]), Job("j"))
    assert (result.status, result.attempts, result.error) == ("failed", attempts, error)


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"id": "a\0"}, "NUL"),
        ({"payload": [msgspec.msgpack.Ext(5, b"x")]}, "as JSON, which cannot hold this one: a Ext"),
        ({"payload": {(1, 2): 3}}, "as JSON, which cannot hold"),
    ],
)
async def test_a_job_that_cannot_reach_a_command_fails_at_once(run, job, words):
    done = await run("true", encoding=msgspec.msgpack, **job).report()
    assert words in done["error"] and done["retry"] is False


def test_a_command_that_does_not_exist_is_refused_at_the_start(processes):
    with pytest.raises(InputError, match="No shell"):
        Command(processes, ["echo hello"])


@linux
async def test_each_descendant_has_its_time_to_clean_up(tmp_path):
    file, clean_up = tmp_path / "pids", "sleep 0.3; seq 50000; echo $$ >> $0.clean; exit"
    with Processes(stop_seconds=60) as patient:
        machine = Lone(Command(patient, ["sh", "-c", FAMILY, str(file), clean_up])).start()
        pids = await until(lambda: four_in(file))
        machine.order("stop", seq=0, reason="cancelled")
        await machine.report()
    assert sorted(four_in(tmp_path / "pids.clean")) == sorted(pids)


@linux
async def test_none_survives_by_ignoring_sigterm_and_no_other_job_is_touched(run, tmp_path):
    files = [tmp_path / "stopped", tmp_path / "other"]
    machines = [run(FAMILY, file, "") for file in files]
    stopped, other = [await until(lambda file=file: four_in(file)) for file in files]
    machines[0].order("stop", seq=0, reason="cancelled")
    await machines[0].report()
    assert [is_alive(pid) for pid in stopped + other] == [False] * 4 + [True] * 4
    machines[1].instance.stop_all("the test is over")
    await machines[1].report()


@linux
def test_none_outlives_a_killed_server(tmp_path):
    file = tmp_path / "pids"
    with subprocess.Popen([sys.executable, "-c", SERVER, "sh", "-c", FAMILY, file, ""]) as server:
        try:
            pids = wait_for(lambda: four_in(file), "the command to start")
        finally:
            server.kill()
    wait_for(lambda: not any(map(is_alive, pids)), "all to end")


async def test_a_supervisors_signal_may_reach_the_command_first(run, tmp_path):
    file = tmp_path / "pid"
    machine = run('echo $$ > "$0"; exec sleep 600', file)
    pid = int(await until(lambda: file.exists() and file.read_text()))
    os.kill(pid, signal.SIGTERM)
    await until(lambda: not is_alive(pid))
    await asyncio.sleep(0.05)
    machine.instance.leave()
    assert (await machine.report())["interrupted"]
