import json
import math
import random
import subprocess
import sys

import msgspec
import numpy as np
import pytest

from glbstream import SmoothBaseline
from glbstream.diagnostics import Diagnostics
from glbstream.events import Assignment, Done, Job, Machine
from glbstream.workloads.generators import gangs, unrelated

from .rig import Rig, busy_log, plain_norm, totals


def flat(value, path=""):
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: value}
    return {k: v for key, part in value.items() for k, v in flat(part, f"{path}/{key}").items()}


def everything(rig):
    timeline = rig.card.timeline
    return flat([msgspec.to_builtins(rig.card.report()), timeline.points, timeline.marks])


def nearly(values):
    return {k: pytest.approx(v, rel=1e-9) if isinstance(v, float) else v for k, v in values.items()}


def unit_jobs(start, stop):
    return [Job(job, cost=1) for job in range(start, stop)]


def test_a_worked_example():
    jobs = [Job(0, costs={"a": 3, "b": 5}), Job(1, costs={"a": 4, "b": 4})]
    report = Rig(machines="a,b").feed(jobs).card.report()
    assert (report.jobs, report.loads, report.makespan) == (2, {"a": 3, "b": 4}, 4)
    assert report.norm == pytest.approx(5)
    # Split jobs would reach 3.5 on each machine.
    assert 0.97 * 3.5 * 2**0.5 <= report.lower_bound <= 3.5 * 2**0.5 * (1 + 1e-9)
    assert report.regret == pytest.approx(5 - report.lower_bound)
    assert report.ratio == pytest.approx(5 / report.lower_bound)
    assert report.guarantee.worst_case == pytest.approx(report.lower_bound / (2**0.5 - 1))
    assert report.guarantee.holds


@pytest.mark.parametrize(
    "settings",
    [
        {"policy": "simultaneous", "epsilon": 1, "shadows": ["auto", "expert"]},
        {"policy": "auto", "p": "inf"},
        {"load": "open", "p": 3},
    ],
)
def test_batching_reports_and_restarts_change_nothing(settings):
    log, rng = busy_log(6000), random.Random(1)
    whole, cut = Rig(**settings), Rig(**settings)
    for part, p in ((log[:4000], 4), (log[4000:], None)):
        whole.feed(part)
        while part:
            size = rng.choice([1, 2, 30, 400])
            assignments, part = cut.apply(part[:size]), part[size:]
            for piece in (assignments[:5], assignments[5:]):
                rng.choice([cut.restart, cut.save, cut.card.report])()
                cut.card.published(piece)
        assert everything(cut) == nearly(everything(whole))
        for rig in (whole, cut) if p else ():
            rig.configure(p=p, shadows=["round-robin", "greedy"])
    assert cut.card.report().loads == pytest.approx(
        dict.fromkeys(cut.pools["default"].fleet.names, 0)
        | totals(a.loads for a in cut.assignments)
    )


@pytest.mark.parametrize("load", ["total", "open"])
def test_a_shadow_reaches_what_its_policy_would(load):
    log, shadows = busy_log(800), ["round-robin", "earliest-finish", "auto"]
    rigs = [
        Rig(load=load, shadows=shadows),
        *(Rig(scored=False, load=load, policy=s) for s in shadows),
    ]
    for rig in rigs:
        rig.feed(log[:400]).configure(p=5)
        rig.feed(log[400:])
    expected = [plain_norm([a.loads for a in rig.assignments], 5) for rig in rigs[1:]]
    assert rigs[0].card.report().shadows == pytest.approx(dict(zip(shadows, expected, strict=True)))


def test_a_new_shadow_takes_over_from_the_real_loads_and_an_old_one_leaves_no_record():
    rig = Rig(machines="a,b", load="open", shadows=["round-robin"]).feed(unit_jobs(0, 200))
    rig.save()
    rig.configure(shadows=["cheapest"])
    rig.feed(Job(job, costs={"a": 1, "b": 2}) for job in range(200, 250)).restart()
    report = rig.card.report()
    assert report.shadows == pytest.approx({"cheapest": math.hypot(150, 100)})
    assert report.shadows_since == {"cheapest": 200}
    assert not [kind for kind, _ in rig.store if "round-robin" in kind]


def test_a_late_scorecard_counts_from_zero():
    rig = Rig(scored=False, machines="a,b").feed(unit_jobs(0, 100))
    rig.cards.add(rig.pools["default"])
    rig.feed(unit_jobs(100, 120)).restart()
    report = rig.card.report()
    assert (report.since, report.jobs, report.loads) == (100, 20, {"a": 10, "b": 10})
    assert report.ratio == pytest.approx(1)
    assert report.shadows["round-robin"] == pytest.approx(report.norm)
    assert not report.guarantee.holds


def test_loads_are_those_published_and_nonsense_is_counted():
    rig = Rig(machines="a,b", policy="simultaneous")
    rig.apply(unit_jobs(0, 20))
    forged = [{"a": 7}, {"nobody": 1}, {"a": -1, "b": 2}, {"b": math.nan}, {"b": math.inf}, {}]
    seqs = [0, 10**30, -4, 3, 3, 1]
    rig.card.published(
        [Assignment(0, "default", s, 0, loads, s) for s, loads in zip(seqs, forged, strict=True)]
    )
    rig.restart()
    report = rig.card.report()
    assert (report.loads, report.jobs, report.unusable_loads) == ({"a": 7, "b": 2}, 6, 4)
    # Twenty unit jobs need more than was published, and the report does not hide that.
    assert report.lower_bound == pytest.approx(10 * 2**0.5)
    assert report.ratio == pytest.approx(53**0.5 / 200**0.5)
    json.dumps(msgspec.to_builtins(report), allow_nan=False)


@pytest.mark.parametrize("p", [2, 1000, 1e9, "inf"])
@pytest.mark.parametrize("cost", [None, 0, 5e-324, 1e-200, 1e18])
def test_a_report_is_always_plain_json(p, cost):
    rig = Rig(p=p, policy="simultaneous", epsilon=1e-9)
    if cost is not None:
        rig.feed([Machine("a", speed=1e-9), Machine("b", speed=1e18), Machine("c")])
        rig.feed(Job(job, costs={"a": cost, "bc"[job % 2]: cost}) for job in range(2100))
    report = rig.card.report()
    text = json.dumps(msgspec.to_builtins(report), allow_nan=False)
    assert msgspec.json.decode(text, type=Diagnostics) == report
    assert report.p == p


def test_a_draining_machine_is_drained_when_its_jobs_are_done():
    rig = Rig(machines="a,b,c", load="open").feed(Job(i, costs={"a": 2}) for i in range(2))
    rig.feed([Machine("a", state="draining"), Machine("c", state="removed"), Done(0), Done(9)])
    report = rig.card.report()
    assert report.states == {"a": "draining", "c": "removed"}
    assert (report.open_jobs, report.open_loads["a"], report.ignored_done) == ({"a": 1}, 2, 1)
    report = rig.feed([Done(1)]).card.report()
    assert (report.states["a"], report.open_job_count, report.loads["a"]) == ("drained", 0, 4)


@pytest.mark.parametrize("p", [2, 7.5, math.inf])
def test_olo_is_the_smooth_baseline(p):
    rig = Rig(p=p, epsilon=0.5, max_job_load=130).feed(gangs(jobs=400, machines=6))
    dense = SmoothBaseline(6, p, epsilon=0.5, unit=130)
    for assignment in rig.assignments:
        dense.observe([assignment.loads.get(f"m{i}", 0) for i in range(6)])
    expected = (dense.reward, dense.best_fixed, dense.regret, dense.floor)
    assert msgspec.structs.astuple(rig.card.report().olo) == pytest.approx(expected)


@pytest.mark.parametrize("p", [2, 6])
def test_olo_follows_a_growing_unit_and_fleet(p):
    rig, sums, unit, reward = Rig(p=p, epsilon=1), np.zeros(0), 0, 0
    for job in range(600):
        if job % 100 == 0:
            rig.feed([Machine(f"m{len(sums)}")])
            sums = np.append(sums, 0)
        [(name, load)] = rig.feed([Job(job, cost=1 + job / 300)]).assignments[-1].loads.items()
        unit = max(unit, load)
        shifted = sums + unit * p
        reward += load * (shifted[int(name[1:])] / np.linalg.norm(shifted, p)) ** (p - 1)
        sums[int(name[1:])] += load
    olo = rig.card.report().olo
    floor = (np.linalg.norm(sums, p) - unit * p * (6 ** (1 / p) - 1)) / math.e
    assert (olo.reward, olo.floor) == pytest.approx((reward, floor))
    assert olo.reward >= olo.floor > 0


def test_the_guarantee_of_simultaneous_and_its_caveats():
    rig = Rig(policy="simultaneous", machines=4, epsilon=0.5, horizon=40, max_job_load=1)
    assert not rig.feed(unit_jobs(0, 39)).card.report().guarantee.holds
    report = rig.feed(unit_jobs(39, 40)).card.report()
    # OPT = ‖(10, 10, 10, 10)‖ = 20, and R = 2(√4 − 1)/0.5 = 4.
    assert report.threshold == pytest.approx(4)
    assert report.guarantee.random_order == pytest.approx(3 * (20 + 6 * 4))
    assert report.guarantee.holds
    caveats = rig.feed([Job("large", cost=2)]).card.report().guarantee.caveats
    assert any("above max_job_load" in caveat for caveat in caveats)
    assert any("one epoch" in caveat for caveat in caveats)


def test_the_timeline_has_true_norms_and_the_turns():
    rig = Rig(policy="simultaneous", machines=4, epsilon=0.5, horizon=40).feed(unit_jobs(0, 45))
    # The norm is exactly R = 4 after 8 jobs, so the ninth passes it, and 31 remain.
    assert rig.card.timeline.marks == [(9, "switch"), (24, "restart"), (40, "epoch")]
    assert len(rig.card.timeline.points) == 5
    for jobs, norm, bound in rig.card.timeline.points:
        assert norm == pytest.approx(plain_norm([a.loads for a in rig.assignments[:jobs]], 2))
        assert bound == pytest.approx(jobs / 2)


def test_the_store_is_bounded_and_a_save_follows_the_batch():
    rig, log, sizes = Rig(dedupe=0), list(unrelated(jobs=40_000, machines=4)), []
    for start in range(0, len(log), 500):
        rig.feed(log[start : start + 500]).save()
        sizes.append(sum(map(len, rig.store.values())))
    assert max(sizes[40:]) < 1.1 * max(sizes[:40]) < 150_000

    rig = Rig(machines=3000, shadows=["earliest-finish"]).feed(unit_jobs(0, 5000))
    assert rig.save() > 400_000
    assert rig.feed(unit_jobs(5000, 5001)).save() < 10_000


def test_reading_diagnostics_needs_neither_numba_nor_numpy():
    code = "import sys, glbstream.diagnostics; print({'numba', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
