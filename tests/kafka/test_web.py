"""A real worker's health checks, metrics and dashboard, and the alert rules on them."""

import contextlib
import ipaddress
import json
import socket
import subprocess
import sys
import urllib.parse
from collections import defaultdict
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from glbstream.agents.worker.metrics import MACHINES_IN_POOL, POOLS

from ..broker import HOST, Child, free_port
from ..conftest import ROOT, lacking, tool
from .deployment import Deployment, wait_for

# It sorts first, so it is among the pools in the metrics, and the one that the dashboard opens on.
HOSTILE = '"\\\n</script><script>window.ran = 1</script>&#'
MACHINE = '<img src=x onerror="window.ran = 1">"}\n'
FLEET = {f"m{i}": 1 + i for i in range(300)}
JOBS = [
    {"id": 0, "pool": HOSTILE, "options": [{MACHINE: 3, "plain": 4}]},
    {"id": 0, "pool": "big", "options": [FLEET]},
    *({"id": 0, "pool": f"pool-{i}", "costs": {"m": 1}} for i in range(300)),
]
ALERTS = ROOT / "ops" / "alerts.yml"


@pytest.fixture(scope="module")
def busy(broker, tmp_path_factory):
    with Deployment(broker, tmp_path_factory.mktemp("web")) as deployment:
        deployment.configure({"*": {"policy": "simultaneous"}}, partitions=2)
        worker = deployment.worker(role="all").ready()
        deployment.send([b"garbage", JOBS[-1], *JOBS])
        wait_for(
            lambda: len(json.loads(worker.get("/api/pools")[1])) > len(JOBS), "every pool's report"
        )
        deployment.diagnostics(len(JOBS))
        yield worker


def samples(worker):
    """From each series' name to its label values, in the order of the labels' names."""
    found = defaultdict(dict)
    for family in text_string_to_metric_families(worker.get("/metrics")[1]):
        for name, labels, value, *_ in family.samples:
            found[name][tuple(labels[key] for key in sorted(labels))] = value
    return dict(found)


def promtool(*arguments, **options):
    command = [tool("promtool", "prometheus"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.kafka
def test_the_metrics_pass_promtool_and_tell_what_happened(busy):
    promtool("check", "metrics", input=busy.get("/metrics")[1])
    found = samples(busy)
    assert found["glbstream_assigned_total"] == {(): len(JOBS)}
    dead = {reason: n for (reason,), n in found["glbstream_dead_letters_total"].items() if n}
    assert dead == {"undecodable": 1, "duplicate": 1}
    agents = {("dispatcher",), ("monitor",)}
    assert found["glbstream_ready"] == dict.fromkeys(agents, 1)
    assert set(found["glbstream_commit_seconds_count"]) == agents
    assert all(found["glbstream_commit_seconds_count"].values())
    assert sum(n for (_, pool), n in found["glbstream_pool_phase"].items() if pool == HOSTILE) == 1
    assert found["glbstream_machine_load"][MACHINE, HOSTILE] == 3
    assert found["glbstream_pool_norm"][HOSTILE,] == pytest.approx(5)
    assert found["glbstream_pool_ratio"][HOSTILE,] == pytest.approx(1, abs=0.01)
    no_lag = {(agent, partition): 0 for (agent,) in agents for partition in "01"}
    wait_for(lambda: samples(busy)["glbstream_lag_records"] == no_lag, "no lag")


@pytest.mark.kafka
def test_labels_are_bounded(busy):
    found = samples(busy)
    assert len(found["glbstream_pool_norm"]) == POOLS < len(JOBS)
    assert len({pool for _, pool in found["glbstream_pool_phase"]}) == POOLS
    assert len({pool for _, pool in found["glbstream_machine_load"]}) <= POOLS
    shown = {machine for machine, pool in found["glbstream_machine_load"] if pool == "big"}
    assert shown == set(list(FLEET)[-MACHINES_IN_POOL:])


def test_the_alert_rules_pass_their_own_tests():
    promtool("check", "rules", ALERTS)
    promtool("test", "rules", ALERTS.with_name("alerts.test.yml"))


@pytest.mark.kafka
def test_a_queue_pools_troubles_and_costs_reach_the_commands_and_the_metrics(deployment):
    pool = {"load": "queue", "machine_timeout": 0, "machines": ["a"], "max_attempts": 1, "lead": 0}
    deployment.configure({"default": pool}, partitions=2)
    worker = deployment.worker(role="all").ready()
    deployment.send(
        [
            *({"id": 1, "kind": "k"}, {"type": "done", "id": 1, "seconds": 8}),
            *({"id": 2, "kind": "k"}, {"type": "done", "id": 2, "error": "no disk"}),
            {"id": 3, "costs": {"gpu": 60}},
        ]
    )
    wait_for(lambda: samples(worker).get("glbstream_pool_stuck_jobs") == {("default",): 1}, "it")
    found = samples(worker)
    assert found["glbstream_group_backlog_seconds"]["gpu", "default"] == 8  # the usual job
    assert found["glbstream_pool_failed_total"] == found["glbstream_pool_jobs"] == {("default",): 1}
    assert found["glbstream_pool_differences_total"] == {("default",): 0}
    shown = deployment.run("status").stdout
    assert "Job 3 cannot run" in shown and "no disk" in shown
    (row,) = json.loads(deployment.run("costs", "--json").stdout)["rows"]
    assert (row["kind"], row["on"], row["samples"]) == ("k", "a", 1)
    assert row["seconds"] == pytest.approx(8, rel=0.1)
    assert 'There is no pool "other"' in deployment.run("costs", "--pool", "other").stderr


@pytest.mark.kafka
def test_the_routes(busy):
    assert busy.get("/livez") == busy.get("/readyz") == (200, "ok\n")
    view = json.loads(busy.get(f"/api/pool?name={urllib.parse.quote(HOSTILE)}")[1])
    assert view["diagnostics"]["loads"] == {MACHINE: 3, "plain": 4}
    for absent in ("/api/pool?name=absent", "/api/pool", "/table/", "/router/"):
        assert busy.get(absent)[0] == 404


@pytest.mark.kafka
def test_the_dashboard_draws_and_names_stay_text(busy):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=tool("chromium", "chromium")).new_page()
        errors, requests = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"http://{busy.listen}/", timeout=120_000)
        page.select_option("#pools", HOSTILE, timeout=120_000)
        expect(page.locator("#loads .bars .point")).to_have_count(2, timeout=30_000)
        assert page.input_value("#pools") == HOSTILE
        assert "<img src=x" in page.text_content("#loads")
        page.select_option("#pools", "big")
        expect(page.locator("#loads")).to_contain_text("300 machines", timeout=120_000)
        assert page.evaluate("window.ran") is None
        assert not errors
        assert {urllib.parse.urlsplit(url).netloc for url in requests} == {busy.listen}


def test_with_no_broker_a_worker_is_alive_but_not_ready(tmp_path):
    with Deployment(f"{HOST}:{free_port()}", tmp_path) as deployment:
        worker = deployment.worker()
        wait_for(lambda: worker.events("waiting for the broker"), "the worker to say why")
        assert worker.get("/livez")[0] == 200
        status, why = worker.get("/readyz")
        assert (status, "(connection refused)" in why) == (503, True)
        promtool("check", "metrics", input=worker.get("/metrics")[1])


def listening(process):
    """The addresses at which a process takes TCP connections."""
    proc, own, found = Path("/proc", str(process.pid)), set(), []
    for descriptor in (proc / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            own.add(str(descriptor.readlink()))
    for table in (proc / "net").glob("tcp*"):
        for _, local, _, state, *rest in map(str.split, table.read_text().splitlines()[1:]):
            if state == "0A" and f"socket:[{rest[5]}]" in own:
                host, port = local.split(":")
                address = ipaddress.ip_address(
                    int(host, 16).to_bytes(len(host) // 2, sys.byteorder)
                )
                found.append(f"{address}:{int(port, 16)}")
    return found


@pytest.mark.kafka
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
@pytest.mark.parametrize(
    ("flags", "addresses"),
    [([], ["127.0.0.1:6066"]), (["--listen", ""], [])],
    ids=["default", "off"],
)
def test_a_worker_listens_only_where_it_is_asked_to(deployment, tmp_path, flags, addresses):
    if addresses:
        try:
            socket.create_server((HOST, 6066)).close()
        except OSError:
            lacking("This needs port 6066, which is in use.")
    deployment.configure(partitions=1)
    command = [sys.executable, "-m", "glbstream", "worker", "--config", deployment.config, *flags]
    with Child(command, tmp_path / "worker.log") as worker:
        wait_for(lambda: worker.output().count('"recovered"') >= 2, "both agents", timeout=180)
        assert listening(worker) == addresses
