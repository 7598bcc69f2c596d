"""`status`, `costs`, the metrics and the verdicts, from pools that are driven by hand."""

import json
import math
import re
import subprocess

import msgspec
import pytest
import yaml
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from glbstream import Job, Machine, Pool
from glbstream.agents.commands import costs
from glbstream.agents.commands.status.report import render
from glbstream.agents.commands.status.watcher import Status
from glbstream.agents.log.outputs import ROOM
from glbstream.agents.monitor.agent import _row
from glbstream.agents.telemetry.counters import Counters
from glbstream.agents.worker.metrics import Metrics
from glbstream.diagnostics import Diagnostics
from glbstream.errors import InputError
from glbstream.events import Done, Heartbeat, Tick
from glbstream.offline.compare import Comparison
from glbstream.settings import PoolSettings
from glbstream.traces import Entry
from glbstream.views import attention, health, wording
from glbstream.views.commands import Commands
from glbstream.views.freshness import Lag
from glbstream.workloads.generators import gpu

from ..conftest import ROOT, tool
from ..diagnostics.rig import Rig, queue_rig, working

ODD = "[red]a\x1b[2J\nb"


@pytest.fixture(scope="module")
def troubled():
    """One machine has died with a job, another works, and some jobs have nowhere to run."""
    fleet = [{"name": ODD, "group": "g"}, {"name": "well", "group": "g"}]
    rig = Rig(load="queue", machine_timeout=5, machines=fleet, learn=False)
    rig.at(0, Heartbeat(ODD, "1"), Job(ODD, cost=30), Heartbeat("well", "1"))
    rig.at(0, Job("quick", cost=2, payload="a secret"), Job("large", costs={"gpu": 90}))
    rig.at(2, Done("quick", result="a secret")).at(4, Heartbeat("well", "1")).at(6, Tick())
    rig.card.differences = 2
    return rig.card.report()


def shown(*reports, flags=()):
    return render(Status("glb", [Lag(0, 0, 0)], list(reports)), flags).plain


def concerns(report):
    return [item.text for item in attention.concerns(report, Commands())]


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0, "0 s"),
        (0.0123, "12.3 ms"),
        (1, "1 s"),
        (99.99, "100 s"),
        (150, "2.5 min"),
        (9e3, "2.5 h"),
    ],
)
def test_times_have_units(seconds, text):
    assert health.duration(seconds) == text


def test_status_leads_with_what_is_wrong(troubled):
    text, name = shown(troubled), r"[red]a\x1b[2J\nb"
    parts = [
        "2 machines: 1 lost, 1 ready",
        "1 job is running and 1 is waiting. Over the last 6 s, a job took 2 s on average",
        "does not give 2 published outputs",
        'Job "large" cannot run. The pool has no machine or group named "gpu".',
        f"1 machine is lost, since no heartbeat came: {name}.",
        "oldest wait",
        "backlog",
        "tried again",
        f'Its machine "{name}" was lost.',
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert "\x1b" not in text and "secret" not in text
    assert not re.search("norm|phase|epoch", text)


def test_a_large_fleet_fits_a_screen_and_a_record_with_its_lost_machine():
    names = [f"{n:0>150}" for n in range(3000)]
    rig = Rig(load="queue", machine_timeout=5, machines=names).at(0, Heartbeat(names[-1], "1"))
    report = rig.at(4, *(Heartbeat(name, "1") for name in names[:-1])).at(6, Tick()).card.report()
    value = _row(report)[1]
    cut = msgspec.json.decode(value, type=Diagnostics)
    assert len(value) < ROOM and cut.machines_left_out
    assert cut.flow.states == {"ready": 2999, "lost": 1}
    assert cut.flow.machines[names[-1]].state == "lost"
    text = shown(cut)
    assert "2,980 more" in text and len(text.splitlines()) < 70


def test_costs_are_the_times_that_jobs_took(capsys):
    rig = queue_rig(machines=[{"name": "a", "group": "g"}, "b"])
    truth = {("x", "a"): 2, ("x", "b"): 6, (ODD, "a"): 5, (ODD, "b"): 3}
    working(rig, 600, 1.8, seconds=lambda job: truth[job.kind, job.machine], kinds=("x", ODD))
    costs.show(rig.pools["default"], as_json=True)
    found = json.loads(capsys.readouterr().out)
    rows = {(row["kind"], row["on"]): row for row in found["rows"]}
    assert rows["x", "g"]["seconds"] == pytest.approx(2, rel=0.2)
    assert rows[ODD, "b"]["seconds"] == pytest.approx(3, rel=0.2)
    assert (found["samples"], found["complete"]) == (600, True)
    assert 0.1 < found["error"] == rig.card.report().estimates.error < 0.4
    costs.show(rig.pools["default"], as_json=False)
    text = capsys.readouterr().out
    assert re.search(r"^  x +g +[12]\.\d+ +\d+ +\d+%$", text, re.MULTILINE)
    assert "\x1b" not in text


def test_costs_says_when_there_are_none(capsys):
    costs.show(queue_rig().pools["default"], as_json=False)
    assert "learned nothing yet" in capsys.readouterr().out
    with pytest.raises(InputError, match="only a queue pool learns"):
        costs.show(Rig().pools["default"], as_json=False)


def exposed(report):
    counters, registry = Counters(), CollectorRegistry()
    counters.diagnostics[report.pool] = report
    registry.register(Metrics([], counters))
    return generate_latest(registry).decode()


def promtool(*arguments, **options):
    command = [tool("promtool", "prometheus"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_metrics_tell_the_same(troubled):
    text = exposed(troubled)
    promtool("check", "metrics", input=text)
    found = {
        (name.removeprefix("glbstream_"), *(v for k, v in labels.items() if k != "pool")): value
        for family in text_string_to_metric_families(text)
        for name, labels, value, *_ in family.samples
    }
    expected = {
        ("pool_waiting_jobs",): 1,
        ("pool_stuck_jobs",): 1,
        ("pool_oldest_wait_seconds",): 6,
        ("pool_response_p99_seconds",): 2,
        ("pool_retries_total",): 1,
        ("pool_lost_machines_total",): 1,
        ("pool_differences_total",): 2,
        ("pool_machines", "lost"): 1,
        ("pool_machines", "resting"): 0,
        ("group_backlog_seconds", "gpu"): 90,
        ("group_slots", "g"): 1,
        ("machine_busy_ratio", ODD.replace("\x1b", r"\x1b")): 1,
    }
    assert {key: found[key] for key in expected} == expected


def test_the_queries_of_grafana_and_the_alerts_parse_and_name_real_metrics(troubled, tmp_path):
    board = json.loads((ROOT / "ops" / "grafana.json").read_text())
    queries = [target["expr"] for panel in board["panels"] for target in panel["targets"]]
    queries = [query.replace("$__rate_interval", "1m").replace("$pool", ".*") for query in queries]
    rules = [{"record": f"query{n}", "expr": query} for n, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "g", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")
    (alerts,) = yaml.safe_load((ROOT / "ops" / "alerts.yml").read_text())["groups"]
    queries += [rule["expr"] for rule in alerts["rules"]] + [json.dumps(board["templating"])]
    used = {
        name.removesuffix("_bucket") for name in re.findall(r"glbstream_\w+", " ".join(queries))
    }
    real = set(re.findall(r"^# TYPE (\w+)", exposed(troubled), re.MULTILINE))
    assert len(used) > 20 and used <= real
    manual = (ROOT / "docs/guide/monitoring.md").read_text()
    assert not [name for name in real if f"`{name.removeprefix('glbstream_')}`" not in manual]


def test_the_verdict_on_total_loads_also_names_the_lowest_makespan():
    events = list(gpu(jobs=2000, machines=6))
    comparison = Comparison({"default": PoolSettings()}, ["auto", "round-robin"])
    comparison.replay(Entry(event, 0, None) for event in events)
    ranked, pool = comparison.ranked()["default"], Pool(policy="auto", p="inf")
    for event in events:
        pool.apply(event)
    loads, best = list(pool.loads.values()), ranked[0].diagnostics
    hint = wording.makespan_hint(ranked)
    assert f"use auto with --p inf: it reaches {max(loads):,.0f}, " in hint
    assert f"{1 - max(loads) / best.makespan:.1%} lower" in hint
    assert f"The ℓ2 norm is {math.hypot(*loads) / best.norm - 1:.1%} higher." in hint

    comparison = Comparison({"default": PoolSettings()}, ["greedy", "random"])
    alike = [Machine("a"), Machine("b"), *(Job(job, cost=1) for job in range(10))]
    comparison.replay(Entry(event, 0, None) for event in alike)
    assert "no setting that was tried beats greedy" in wording.makespan_hint(
        comparison.ranked()["default"]
    )


def test_the_papers_state_is_in_status_and_the_metrics():
    # R = 1·2·(√4 − 1)/1 = 2, which the fifth unit job passes. Half of the other 15 is 7.
    rig = Rig(policy="simultaneous", epsilon=1, horizon=20, machines=4)
    report = rig.at(0, *(Job(job, cost=1) for job in range(6))).card.report()
    regret = math.hypot(*report.loads.values()) - report.lower_bound
    assert regret > 0
    terms = {"regret": f"{regret:.4g}", "phase": "smooth", "threshold": 2}
    for name, value in (terms | {"switch": "seq 5", "restart": "seq 12"}).items():
        assert re.search(rf"^{name} +{value}  [A-Z].+\.", shown(report), re.MULTILINE), name
    metrics = dict(re.findall(r'^glbstream_pool_(\w+){pool="default"} (.+)', exposed(report), re.M))
    names = "regret", "threshold", "switch_seq", "restart_seq"
    assert [float(metrics[name]) for name in names] == pytest.approx([regret, 2, 5, 12])


def test_a_machine_is_named_once_its_heartbeats_are_late():
    rig = Rig(load="queue", machine_timeout=30, machines=["a", "b"])
    rig.at(0, Heartbeat("a", "1"), Heartbeat("b", "1")).at(14, Heartbeat("a", "1"))
    assert concerns(rig.card.report()) == []
    assert concerns(rig.at(16, Tick()).card.report()) == ["b has sent no heartbeat for 16 s."]
    assert concerns(rig.at(17, Heartbeat("b", "1")).card.report()) == []


def test_a_young_pools_loads_are_the_seconds_that_its_jobs_took():
    rig = queue_rig(machines=["a"])
    for number, seconds in enumerate([3, 5, 4]):
        rig.at(10 * number, Job(number)).at(10 * number + seconds, Done(number, seconds=seconds))
    assert rig.card.report().loads == {"a": pytest.approx(12)}
