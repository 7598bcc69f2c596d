"""A queue pool of the last release is taken over, under that release's own `serve` processes."""

import json
import re
from collections import Counter

import pytest

from ..client.machines import Machines
from ..deployment import wait_for
from ..releases import checked_out

pytestmark = pytest.mark.kafka
DELAY = 8


def test_a_busy_queue_is_taken_over(deployment, tmp_path):
    def report():
        reports = [json.loads(record.value()) for record in deployment.read("diagnostics")]
        return reports[-1] if reports else {"flow": {}}

    def flow_is(**expected):
        return lambda: expected.items() <= report()["flow"].items()

    def learned(**options):
        found = json.loads(deployment.run("costs", "--json", **options).stdout)
        rows = {row["on"]: row["seconds"] for row in found["rows"]}
        return found["samples"], found["error"], rows

    release, machines = checked_out("0a04042"), Machines(deployment, tmp_path)
    deployment.configure({"default": {"load": "queue", "lead": 0}}, partitions=1)
    old = deployment.worker(role="all", cwd=release)
    served = [machines.start(name, "--slots", 2, cwd=release) for name in "ab"]
    old.ready(600)
    for process in served:
        process.serving()
    jobs = {f"early-{n}": 0.1 for n in range(12)}
    machines.send(jobs)
    machines.results(12)

    samples, error, seconds = learned(cwd=release)
    assert samples >= 8 and seconds.keys() == {"a", "b"}

    machines.send(running := {f"running-{n}": "hold" for n in range(4)})
    machines.await_runs(16)
    machines.send(waiting := {f"waiting-{n}": None for n in range(20)})
    # These names meant nothing to that release, so they must not start to matter now.
    odd = {"id": "odd", "after": ["nothing"], "needs": {"gpu": 8}, "batch": 32}
    deployment.send([odd, {"id": "large", "pad": "x" * 2000}])
    delayed = [{"id": f"delayed-{n}", "delay": DELAY} for n in range(3)]
    deployment.send(delayed)
    ids = [*jobs, *running, *waiting, "odd", "large", "new", *(job["id"] for job in delayed)]
    wait_for(flow_is(running=4, waiting=22, delayed=3), "the old monitor to see them all")
    old.terminate()
    assert old.wait(60) == 0
    assert report()["flow"]["delayed"] == 3

    new = deployment.worker(role="all").ready()
    machines.send({"new": None})
    wait_for(lambda: report()["open_job_count"] == 30, "the new monitor to see one more")
    assert learned() == (samples, pytest.approx(error), pytest.approx(seconds))
    machines.release()
    results = machines.results(len(ids))
    assert {(own["status"], own["attempts"]) for own in results.values()} == {("finished", 1)}
    assert Counter(run.id for run in machines.runs()) == Counter(ids)
    assert [process.poll() for process in served] == [None, None]

    wait_for(flow_is(finished=len(ids), retries=0, lost_machines=0), "the monitor to catch up")
    assert report()["differences"] == 0 and not new.events("leaving a partition alone")
    verdict = deployment.run("verify")
    assert (verdict.returncode, "No faults" in verdict.stdout) == (0, True), verdict.stdout
    assert "no choices were replayed" in verdict.stdout
    assert not re.search("^0 records were replayed", verdict.stdout, re.MULTILINE)
