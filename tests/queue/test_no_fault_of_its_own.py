"""No job is passed for ever, and none fails for a neighbour's or a machine's fault."""

import random
from collections import Counter

import pytest

from glbstream.agents.testing import Harness

from .fleet import Fleet
from .rig import Rig, ended, placed

BROKEN = 0.01, {"error": "no"}


def test_jobs_planned_behind_one_that_hangs_move_to_a_machine_that_is_never_idle():
    fleet = Fleet(lambda job: (1e9 if job.id == "hangs" else 1, {}), machines=["gpu", "cpu"])
    fleet.send(id="hangs", costs={"gpu": 1})
    for job in range(5):
        fleet.send(id=f"stuck {job}", costs={"gpu": 1, "cpu": 20}, kind="stuck")
    for second in range(3000):
        while fleet.view.waiting < 8:
            fleet.send(id=fleet.offset, costs={"cpu": 1})
        fleet.run(second + 1)
    assert all(f"stuck {job}" in fleet.results for job in range(5))


@pytest.mark.parametrize("kind", ["known", "new"])
def test_a_job_that_passed_a_wide_one_and_hangs_does_not_idle_the_machine(kind):
    machines = [{"name": "box", "slots": 4, "has": {"gpu": 4}}]
    fleet = Fleet(lambda job: (1e9 if job.id == "hangs" else 5, {}), machines=machines)
    fleet.send(id="teaches", kind="known", needs={"gpu": 1})
    fleet.run(10).send(id="ahead", kind="known", cost=2, needs={"gpu": 1})
    fleet.send(id="wide", kind="known", needs={"gpu": 4})
    fleet.run(11).send(id="hangs", kind="known", needs={"gpu": 2})
    fleet.run(20 if kind == "known" else 32).send(id="small", kind=kind, needs={"gpu": 1})
    assert [job.id for _, job in fleet.starts] == ["teaches", "ahead", "hangs"]
    assert "small" in fleet.run(1000).results


@pytest.mark.parametrize("on_b", [1, 10_000])
def test_a_failure_is_a_penalty_and_no_ban(on_b):
    rig = Rig(machines=["a", "b"], machine_timeout=0, learn=False)
    if on_b == 1:
        rig.send(id="ten hours", costs={"b": 36_000})
    (first,) = rig.send(id=1, costs={"a": 1, "b": on_b})
    rig.done(first, error="once")
    assert placed(rig.advance(1)) == [(1, "a", 2)]


def test_the_pool_learns_where_a_kind_fails():
    machines = [{"name": f"{group}{n}", "group": group} for group in "ab" for n in range(8)]
    fleet = Fleet(lambda job: BROKEN if job.machine[0] == "a" else (3, {}), machines=machines)
    for job in range(500):
        fleet.send(id=job, kind="x")
    fleet.run()
    assert set(fleet.statuses().values()) == {"finished"}
    assert len(fleet.starts) < 540
    assert {row.on: row.is_failing for row in fleet.view.estimates(9).rows} == {
        "a": True,
        "b": False,
    }
    assert fleet.view.warnings() == ['Jobs of the kind "x" fail on "a", and are kept away.']


def test_a_kind_that_fails_everywhere_is_blamed_and_no_machine_is():
    fleet = Fleet(lambda job: BROKEN if job.kind == "bad" else (10, {}), machines=10)
    for job in range(600):
        fleet.send(id=job, kind=["good", "bad"][job % 2])
    fleet.run(150)
    assert 'Jobs of the kind "bad" fail on every machine' in fleet.view.warnings()[0]
    fleet.run()
    assert "machine rests" not in fleet.notices
    assert max(time for time, result in fleet.results.values() if not result.error) < 315


def test_only_the_job_that_kills_its_machines_fails():
    rig, pod = Rig(machine_timeout=2), 0
    for job in ("poison", 1, 2, 3):
        rig.send(id=job)
    while len(rig.results) < 4:
        name, pod = f"pod {pod}", pod + 1
        rig.start(name, slots=4)
        while own := [a for a in rig.assignments if a.machine == name and is_running(rig, a)]:
            if "poison" in [assignment.id for assignment in own]:
                break
            rig.done(own[0])
        rig.advance(2)
    assert {id: status for id, status, _ in ended(rig.results)} == {
        "poison": "failed",
        **dict.fromkeys([1, 2, 3], "finished"),
    }
    assert pod <= 5


def is_running(rig, assignment):
    return rig.view.status(assignment.id).state == "running"


def test_the_order_of_a_jobs_names_changes_nothing():
    def starts(shuffle):
        fleet, rng = Fleet(lambda job: (1, {}), machines=6), random.Random(1)
        for job in range(120):
            names = [f"m{n}" for n in range(6)]
            if shuffle:
                rng.shuffle(names)
            fleet.send(id=job, costs=dict.fromkeys(names, 1), priority=job // 40)
        return [(time, job.id, job.machine) for time, job in fleet.run().starts]

    assert starts(shuffle=True) == starts(shuffle=False)
    assert [id // 40 for _, id, _ in starts(shuffle=True)[6:46]] == [2] * 40


@pytest.mark.parametrize(("factor", "doubt"), [(0, "too short"), (1000, "too long")])
def test_a_machine_that_reports_wrong_times_does_no_harm_and_is_named(factor, doubt):
    def mean_wait(factor):
        def work(job):
            return 1, {"seconds": factor if job.machine == "m0" else 1}

        fleet, rng = Fleet(work, machines=4), random.Random(1)
        for job in range(600):
            fleet.run(fleet.now + rng.expovariate(3)).send(id=job)
        waits = [result.waited for _, result in fleet.run().results.values()]
        return sum(waits) / len(waits), fleet.view.warnings()

    (honest, none), (wait, warnings) = mean_wait(1), mean_wait(factor)
    assert wait < 1.3 * honest
    assert (none, len(warnings)) == ([], 1)
    assert f'Machine "m0" reports times that are far {doubt}' in warnings[0]


def test_a_machine_that_succeeds_at_once_is_named():
    fleet = Fleet(lambda job: (0.001 if job.machine == "m3" else 5, {}), machines=8)
    for job in range(200):
        fleet.run(fleet.now + 0.1).send(id=job)
    assert [text[:26] for text in fleet.run().view.warnings()] == ['Machine "m3" finishes jobs']


@pytest.mark.parametrize("fields", [{"seconds": -0.001}, {"seconds": "1s"}, {"memory": [1]}])
def test_a_result_stands_whatever_else_its_report_says(fields):
    rig = Rig(machines=1, machine_timeout=0)
    (assignment,) = rig.send(id=1)
    rig.now += 2
    (result,) = rig.done(assignment, result="a.mp4", **fields)
    assert (result.status, bytes(result.result), result.seconds) == ("finished", b'"a.mp4"', 2)
    assert f'"{next(iter(fields))}" was ignored in 1 event' in rig.view.warnings()[0]


@pytest.mark.parametrize("cost", [1, 812])
def test_the_backlog_follows_what_is_learned(cost):
    fleet = Fleet(lambda job: (2.1, {}), machines=2)
    for job in range(900):
        fleet.send(id=job, kind="x", cost=cost)
    fleet.run(10)
    assert fleet.view.backlog()[None] == pytest.approx(2.1 * fleet.view.waiting, rel=0.15)


def test_an_interrupted_attempt_does_not_count():
    rig = Rig(machines=1, machine_timeout=0, max_attempts=1)
    rig.send(id=1)
    for _ in range(3):
        assert placed(rig.done(rig.assignments[-1], error="stop", interrupted=True)) == [
            (1, "m0", 1)
        ]


def test_a_line_that_is_deep_keeps_every_machine_busy():
    fleet = Fleet(lambda job: ({"gpu": 1, "cpu": 20}[job.machine], {}), machines=["gpu", "cpu"])
    for job in range(2100):
        fleet.send(id=job, costs={"gpu": 1, "cpu": 20})
    assert sum(machine.planned for machine in fleet.view.machines()) <= 64
    assert Counter(job.machine for _, job in fleet.run().starts)["cpu"] >= 85


async def test_a_pool_that_is_left_out_of_the_settings_sees_its_jobs_to_their_ends():
    settings = {"pools": {"own": {"load": "queue", "machines": 1, "machine_timeout": 0}}}
    async with Harness(settings) as harness:
        await harness.dispatch({"id": 1, "pool": "own"})
        await harness.restart({"pools": {"default": {}}})
        await harness.send({"type": "done", "id": 1, "pool": "own"}, {"id": 2, "pool": "own"})
        assert ended(await harness.results()) == [(1, "finished", 1)]
        assert [letter.reason for letter in await harness.dead_letters()] == ["unknown_pool"]


def test_a_machine_behind_a_slow_network_is_believed():
    fleet = Fleet(lambda job: (0.2, {"seconds": 1e-5}), machines=1)
    for job in range(200):
        fleet.send(id=job)
    assert fleet.run().view.warnings() == []
    assert fleet.view.estimates(1).rows[0].seconds == pytest.approx(1e-5, rel=0.2)
