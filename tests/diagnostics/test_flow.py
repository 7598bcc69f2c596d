"""Time and health, against examples worked by hand and against the pool's own outputs."""

import json
import math
import random

import msgspec
import numpy as np
import pytest

from glbstream import codec
from glbstream.diagnostics import Diagnostics
from glbstream.diagnostics.figures import GroupUse, MachineUse, Times
from glbstream.engine.queue.model import machines
from glbstream.events import Done, Heartbeat, Job, Machine, Tick

from ..queue.test_stateful import Story
from .rig import Rig, optimum, queue_rig, working
from .test_scorecard import everything, nearly

KINDS = {
    "score.times",
    "score.busy",
    "score.attempts",
    "score.failures",
    "score.failed",
    "score.starts",
}


def flow(rig):
    return rig.card.report().flow


@pytest.mark.parametrize("load", ["open", "queue"])
def test_a_worked_example(load):
    rig = queue_rig(load=load, learn=False, machines=[{"name": "a", "group": "g"}])
    rig.at(0, *(Job(job, cost=4) for job in range(4))).at(4, Done(0)).at(10, Done(1))
    now = flow(rig.at(12, Tick()))
    assert (now.waiting, now.running, now.oldest_wait, now.finished) == (1, 1, 12, 2)
    assert (now.wait, now.response) == (Times(2, 4), Times(7, 10))
    assert (now.window, now.jobs_per_second) == (12, 2 / 12)
    assert now.machines == {"a": MachineUse("ready", "g", 1, 1, 1, 1.0)}
    assert now.groups == [GroupUse("g", 1, 1, 1, 4.0)]
    now = flow(rig.at(14, Done(2)).at(18, Done(3)).at(36, Tick()))
    assert (now.waiting, now.running, now.machines["a"].busy) == (0, 0, 0.5)


def test_an_open_pool_follows_slots_timeouts_and_jobs_out_of_turn():
    rig = Rig(load="open", job_timeout=20, machines="a")
    rig.at(0, *(Job(job, cost=1) for job in range(4))).at(2, Done(3), Done("unknown"))
    assert (flow(rig).wait, flow(rig).response) == (Times(0, 0), Times(2, 2))
    rig.at(6, Machine("a", slots=2)).at(8, Done(1))
    assert (flow(rig).running, flow(rig).wait) == (2, Times(3, 6))
    now = flow(rig.at(25, Done(0)))
    assert (now.running, now.finished, now.failed) == (0, 2, 2)
    assert [(f.id, f.outcome) for f in now.failures] == [("2", "timed out"), ("0", "timed out")]


def test_a_lost_machine_shows_with_its_jobs_and_why_they_wait():
    rig = Rig(load="queue", machine_timeout=5, machines="a")
    rig.at(0, Heartbeat("a", "1"), Job("j", kind="k"), Job("x", costs={"gpu": 7}))
    report = rig.at(6, Tick()).card.report()
    now = report.flow
    assert (now.states, now.lost_machines, now.retries, now.waiting) == ({"lost": 1}, 1, 1, 2)
    assert [(f.id, f.kind, f.machine, f.outcome, f.at) for f in now.failures] == [
        ("j", "k", "a", "lost", 6)
    ]
    assert ["1 lost" in s.why or '"gpu"' in s.why for s in now.stuck] == [True, True]
    assert GroupUse("gpu", 0, 0, 0, 7) in now.groups
    assert (report.jobs, report.norm, report.open_job_count) == (0, 0, 2)


@pytest.mark.parametrize("gap", [0.3, 40], ids=["busy", "quiet"])
def test_the_window_has_the_times_of_the_pools_results(gap):
    rig = queue_rig(machines="a,b,c", retry_delay=0)
    arrivals, results = working(rig, 2500 if gap < 1 else 400, gap, failing=0.05)
    now = flow(rig)
    finished = [(end, r) for end, r in results if r.status == "finished"]
    within = [
        (r.waited, end - arrivals[r.id]) for end, r in finished if end >= now.now - now.window
    ]
    assert 300 <= now.window < 310 if gap < 1 else 100 <= len(within) < 105
    assert now.finished == len(finished) > len(within)
    assert now.jobs_per_second == pytest.approx(len(within) / now.window)
    for times, column in zip((now.wait, now.response), zip(*within, strict=True), strict=True):
        p99 = np.quantile(column, 0.99, method="inverted_cdf")
        assert times.mean == pytest.approx(np.mean(column), abs=1e-6)
        assert p99 - 1e-6 <= times.p99 <= 1.016 * p99 + 1e-6


@pytest.mark.parametrize("p", [2, math.inf])
def test_a_queues_balance_counts_each_finished_job_once(p):
    rig, rng = queue_rig(machines="a,b", learn=False, retry_delay=0, p=p), random.Random(3)
    costs = [{"a": rng.uniform(1, 9), "b": rng.uniform(1, 9)} for _ in range(10)]
    loads = {"a": 0, "b": 0}
    for job, own in enumerate(costs):
        rig.at(job, Job(job, costs=own), *[Done(job, error="no")] * (job % 2), Done(job))
        loads[rig.assignments[-1].machine] += own[rig.assignments[-1].machine]
    report = rig.at(11, Job("fails"), Done("fails", error="no", retry=False)).card.report()
    assert (report.jobs, len(rig.assignments), report.loads) == (10, 16, pytest.approx(loads))
    best = optimum([[{name: cost} for name, cost in own.items()] for own in costs], p)
    assert 0.85 * best <= report.lower_bound <= best * (1 + 1e-9)
    assert not report.estimates.learned


def test_in_a_large_fleet_the_bound_goes_by_groups_and_speeds():
    fleet = [{"name": f"m{i}", "group": "gh"[i % 2], "speed": 1 + i % 3} for i in range(60)]
    rig = queue_rig(machines=fleet, learn=False)
    for job in range(300):
        rig.at(job, Job(job, costs={"g": 6}), Done(job))
    # Split work is best shared out by the squares of the speeds, among the group's machines.
    best = 300 * 6 / math.sqrt(sum(m["speed"] ** 2 for m in fleet if m["group"] == "g"))
    assert 0.98 * best <= rig.card.report().lower_bound <= best * (1 + 1e-9)


def open_story(seed):
    rng, events, times, now = random.Random(seed), [], [], 0.0
    for job in range(1500):
        name = f"m{rng.randrange(4)}"
        shape = rng.choice([{"cost": 2}, {"options": [{name: 1, "m0": 2}]}])
        made = [Job(job % 700, **shape), Done(max(job - rng.randrange(12), 0) % 700)]
        made += [Machine(name, slots=rng.randint(1, 3))] * (rng.random() < 0.03)
        events += made
        times += [now := now + rng.expovariate(2) for _ in made]
    return {"load": "open", "machines": 4, "job_timeout": 25, "dedupe": 0}, events, times


def queue_story(seed):
    story = Story(seed, 9).run(1200).finish()
    events = [codec.decode(record.value) for record in story.records]
    return {"load": "queue"} | story.world.settings, events, story.times


@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.parametrize("story", [open_story, queue_story])
def test_cuts_reports_and_restarts_change_nothing(story, seed, monkeypatch):
    monkeypatch.setattr(machines, "SMALL_FLEET", 4 if seed == 3 else 32)
    (settings, events, times), rng = story(seed), random.Random(seed)
    whole, cut, at = Rig(**settings).feed(events, times), Rig(**settings), 0
    while at < len(events):
        part = slice(at, at := at + rng.choice([1, 2, 30, 150]))
        cut.feed(events[part], times[part])
        rng.choice([cut.restart, cut.save, cut.card.report])()
    report = cut.card.report()
    assert report.flow.finished > 20 and report.flow.failures
    assert report.flow == flow(whole)
    assert cut.card.meter.spans() == whole.card.meter.spans()
    assert everything(cut) == nearly(everything(whole))
    assert report.lower_bound <= report.norm
    text = json.dumps(msgspec.to_builtins(report), allow_nan=False)
    assert msgspec.json.decode(text, type=Diagnostics) == report


def test_the_store_is_bounded_and_a_change_of_load_leaves_no_record():
    rig, sizes = Rig(load="open", machines=4, dedupe=0, shadows=[]), []
    for first in range(0, 20_000, 500):
        jobs = range(first, first + 500)
        events = [e for job in jobs for e in (Job(f"{job:0>900}", cost=1), Done(f"{job:0>900}"))]
        rig.feed(events, [job + half for job in jobs for half in (0, 0.5)]).save()
        sizes.append(sum(len(data) for (kind, _), data in rig.store.items() if kind in KINDS))
    assert max(sizes[20:]) < 1.1 * max(sizes[:20]) < 100_000
    rig.restart()
    rig.configure(load="total")
    rig.restart()
    assert flow(rig) is None
    assert not [kind for kind, _ in rig.store if kind in KINDS]


def test_the_balance_goes_on_through_changes_of_load():
    rig = queue_rig(load="total", machines="a", learn=False)
    for number, load in enumerate(["total", "queue", "open", "queue", "total"]):
        rig.configure(load=load)
        for job in range(20 * number, 20 * number + 20):
            retried = [Done(job, error="no")] * (load == "queue")
            rig.at(job, Job(job, cost=1), *retried, Done(job))
        rig.restart()
        assert flow(rig) is None if load == "total" else flow(rig).finished == 20
    report = rig.card.report()
    assert (report.jobs, report.loads, report.ratio) == (100, {"a": 100}, pytest.approx(1))
    assert all(
        jobs == norm == pytest.approx(bound) for jobs, norm, bound in rig.card.timeline.points
    )


def test_times_of_any_size_are_counted():
    rig = queue_rig(machines="a").at(0, Job(0), Job(1), Job(2))
    now = flow(rig.at(1e-9, Done(0)).at(1e27, Done(1)).at(2e27, Done(2)))
    assert (now.response.mean, now.response.p99) == (pytest.approx(1e27), 2e27)
