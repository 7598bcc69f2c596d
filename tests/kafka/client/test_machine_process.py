"""A machine as a supervisor sees it, on a real broker."""

import contextlib
import json
import signal
import sys
import time
import urllib.error
import urllib.request

import psutil
import pytest

from ...broker import HOST, Child, free_port
from ..deployment import wait_for

pytestmark = pytest.mark.kafka
PROGRAM = """
import multiprocessing, sys, psutil
from glbstream.agents import FinalError, SyncClient

def connections(_):
    return len(psutil.Process().net_connections())

def handler(job):
    if job.payload:
        raise FinalError("A long story. " * 100 + job.payload)
    with multiprocessing.get_context("fork").Pool(4) as pool:
        return connections(0) > 0, max(pool.map(connections, range(4)))

with SyncClient(sys.argv[1]) as client:
    client.serve("m", handler, pool=sys.argv[2], probe=sys.argv[3])
"""


def ask(address):
    try:
        with urllib.request.urlopen(f"http://{address}/readyz", timeout=30) as response:
            return response.status, response.read().decode().strip()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode().strip()
    except OSError:
        return None


def test_the_probe_follows_its_life_and_a_signal_to_the_whole_tree_is_no_failure(shared, machines):
    address, (worker,) = f"{HOST}:{free_port()}", shared.workers
    worker.send_signal(signal.SIGSTOP)
    try:
        machine = machines.start("m", "--slots", 2, "--probe", address)
        assert wait_for(lambda: ask(address), "a probe") == (
            503,
            "The pool has not welcomed it yet.",
        )
    finally:
        worker.send_signal(signal.SIGCONT)
    wait_for(lambda: ask(address) == (200, "ok"), "it to be ready")
    machines.send({"j": "hold"})
    machines.await_runs(1)
    tree = psutil.Process(machine.pid).children(recursive=True)
    machine.terminate()
    wait_for(lambda: ask(address) == (503, "It is stopping."), "it to stop")
    for process in tree:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.name() != "sleep":
                process.terminate()
    assert machine.wait(60) == 0, machine.output()
    (report,) = [event for event in machines.published("jobs") if event.get("type") == "done"]
    assert (report["interrupted"], report["machine"]) == (True, "m")


def test_a_handler_may_fork_and_its_forks_hold_no_connection(shared, machines, pool, tmp_path):
    address = f"{HOST}:{free_port()}"
    with Child([sys.executable, "-c", PROGRAM, shared.config, pool, address], tmp_path / "m") as m:
        wait_for(lambda: ask(address) == (200, "ok"), "it to be ready")
        machines.send(dict.fromkeys("abcdefgh"))
        results = machines.results(8).values()
        assert [result["result"] for result in results] == [[True, 0]] * 8
        machines.send({"bad": "The last line."})
        assert "in handler" in machines.results(9)["bad"]["traceback"]
        assert shared.run("job", "bad", "--pool", pool).stdout.count('The last line."') == 3
        m.terminate()
        assert m.wait(60) == 0, m.output()


def test_output_that_is_cut_fits_through_kafka_and_its_result_says_so(machines):
    machines.start("m")
    machines.send({"j": "flood"})
    result = machines.results(1)["j"]
    assert (result["status"], result["result"][-4:]) == ("finished", "xm.0")
    assert len(result["result"]) > 800_000
    assert "5,000,003 bytes" in result["note"]


def test_a_welcome_with_a_shorter_timeout_cuts_the_sleep_short(shared, machines, pool):
    def beats():
        records = [r for r in shared.read("jobs") if r.key() == pool.encode()]
        return [r.timestamp()[1] / 1000 for r in records if b'"heartbeat"' in r.value()]

    machines.start(pool).serving()  # It now sleeps for 10 s.
    (record, *_) = [r for r in shared.read("work") if r.key() == pool.encode()]
    order = json.loads(record.value()) | {"type": "welcome", "machine_timeout": 0.4}
    producer = shared.producer()
    producer.produce(record.topic(), json.dumps(order), record.key(), record.partition())
    assert producer.flush(60) == 0
    told = time.time()
    later = wait_for(lambda: [at for at in beats() if at > told + 0.5], "another beat")
    assert later[0] < told + 5
