"""What a queue pool does with what it learns."""

import random
from collections import Counter

import pytest
from msgspec.structs import replace

from bench.finishing.learning import cached
from glbstream import Pool
from glbstream.engine.learning.warmth import KEYS
from glbstream.engine.queue.model import ended
from glbstream.events import Assignment, Done, Job
from glbstream.offline.simulation import Simulation, without_costs
from glbstream.settings import PoolSettings
from glbstream.traces import Entry

from ..queue.rig import Rig, only

SIMULATED = {"load": "queue", "machine_timeout": 0, "lead": 0}


def poisson(jobs, rate, seed=0):
    rng, now = random.Random(seed), 0.0
    return [Entry(job, 0, now := now + rng.expovariate(rate)) for job in jobs]


def timings(simulation, machines, policy="auto", **changes):
    return simulation.timings(
        PoolSettings.parse(SIMULATED | {"machines": machines} | changes), policy
    )


def run(rig, seconds, **fields):
    [assignment] = only(Assignment, rig.send(id=rig.offset, **fields))
    rig.done(assignment, seconds=seconds)
    return assignment


def estimates(rig):
    return rig.pool.queue.state.learner.estimates()


def test_each_kind_finds_the_machine_that_suits_it():
    costs = {"x": {"a": 1, "b": 5}, "y": {"a": 5, "b": 1}}
    jobs = [Job(j, costs=costs[kind], kind=kind) for j, kind in enumerate("xy" * 300)]
    found = timings(Simulation(poisson(jobs, 1), 0.3, told=without_costs), ["a", "b"])
    late = Counter(zip((job.kind for job in found.jobs[100:]), found.machines[100:], strict=True))
    assert late["x", "a"] + late["y", "b"] > 0.95 * 500


def test_a_wrong_speed_is_found_unless_learning_is_off():
    machines = [{"name": "liar", "speed": 100}, {"name": "honest"}]
    simulation = Simulation(
        poisson([Job(j, 1) for j in range(400)], 0.3),
        seconds=lambda job, machine, start: 3 if machine.name == "liar" else 1,
    )
    assert timings(simulation, machines).machines[300:].count("liar") < 15
    assert timings(simulation, machines, learn=False).machines[300:].count("liar") > 50


def test_a_machine_that_was_shunned_is_tried_again():
    entries = [Entry(Job(j, 1), 0, 40 * j) for j in range(700)]
    simulation = Simulation(
        entries,
        seconds=lambda job, machine, start: 2 if machine.name == "a" else 10 if job.id < 100 else 1,
    )
    machines = timings(simulation, ["a", "b"]).machines
    assert machines[10:60].count("b") <= 1
    assert machines[-100:].count("b") >= 95


def test_a_burst_that_was_planned_blind_is_planned_again():
    costs = {"x": {"a": 1, "b": 9}, "y": {"a": 9, "b": 1}}
    kinds = random.Random(0).choices("xy", k=600)
    entries = [Entry(Job(j, costs=costs[kind], kind=kind), 0, 0) for j, kind in enumerate(kinds)]
    for unit in (1e-3, 1, 1e6):
        simulation = Simulation(
            entries, told=lambda job, unit=unit: Job(job.id, unit, kind=job.kind)
        )
        assert timings(simulation, ["a", "b"]).ends.max() < 1.3 * 300


def test_attempts_that_do_not_succeed_teach_nothing():
    rig = Rig(machine_timeout=0, machines=["a"], max_attempts=1)
    for _ in range(3):
        run(rig, 10)
    before = estimates(rig)
    rig.send(id="fails")
    rig.send("done", id="fails", seconds=0.001, error="no")
    rig.send(id="cancelled")
    rig.send("cancel", id="cancelled")
    rig.send(id="hangs", timeout=2)
    rig.advance(3)
    assert [result.status for result in rig.results[3:]] == ["failed", "cancelled", "failed"]
    assert estimates(rig) == before


def test_the_estimates_are_shown_by_kind_and_group_and_outlast_new_settings():
    machines = [{"name": "a1", "group": "a"}, {"name": "a2", "group": "a"}, {"name": "b"}]
    rig = Rig(machine_timeout=0, machines=machines)
    assert (estimates(rig).error, estimates(rig).rows) == (None, [])
    for _ in range(20):
        run(rig, 4, kind="k", costs={"a": 500})
        run(rig, 12, kind="k", costs={"b": 500})
    found = estimates(rig)
    assert [(row.kind, row.on, row.samples) for row in found.rows] == [
        ("k", "a", 20),
        ("k", "b", 20),
    ]
    assert [row.seconds for row in found.rows] == pytest.approx([4, 12], rel=0.1)
    assert found.samples == 40
    assert 0 < found.error < 0.3
    rig.configure(learn=False, policy="greedy")
    assert run(rig, 99, kind="k", costs={"b": 500}).loads == {"b": 500}
    rig.configure(learn=True, policy="auto")
    assert estimates(rig) == found


@pytest.mark.parametrize("count", [3, 34])
def test_a_restore_at_any_event_changes_nothing(count):
    rng = random.Random(count)
    machines = [
        {"name": f"m{i}", "group": [None, "g", "h"][i % 3], "slots": 1 + i % 2}
        for i in range(count)
    ]
    steady, restarted = (Pool(machines=machines, **SIMULATED) for _ in range(2))
    running = []
    for number in range(300):
        if running and rng.random() < len(running) / (len(running) + count):
            a = running.pop(rng.randrange(len(running)))
            event = Done(
                a.id,
                seq=a.seq,
                seconds=rng.lognormvariate(len(a.machine) + 3 * (number > 200), 0.3),
            )
        else:
            event = Job(
                number,
                rng.uniform(0, 9),
                kind=rng.choice(["x", "y", None]),
                affinity=rng.choice([*"pqr", None]),
            )
        outputs = steady.apply(event, time=number)
        assert restarted.apply(event, time=number) == outputs
        restarted = Pool.restore(restarted.save())
        running += only(Assignment, outputs)


def test_stored_state_is_bounded_when_kinds_and_keys_never_repeat(monkeypatch):
    monkeypatch.setattr(ended, "KEPT_JOBS", 1000)
    pool, sizes = Pool(machines=1, dedupe=0, **SIMULATED), []
    for number in range(3 * 1280):
        pool.apply(Job(number, kind=f"kind-{number:05}", affinity=f"key-{number}"))
        pool.apply(Done(number, seconds=1))
        if number % 1280 == 1279:
            sizes.append(len(pool.save()))
    assert sizes[2] < 1.03 * sizes[0]
    assert KEYS < 1280


def keyed(keys, rate, warm, count=1500):
    rng = random.Random(1)
    entries = poisson([Job(j, 1, affinity=rng.choice(keys)) for j in range(count)], rate)
    return lambda told=None: Simulation(entries, 0.2, told=told, seconds=cached(warm, size=2))


@pytest.mark.parametrize("machines", [4, 34])
def test_keys_stay_where_they_are_warm(machines):
    simulation = keyed(
        [f"k{i}" for i in range(2 * machines)], machines / 2, 1 / 3, 600 + 60 * machines
    )
    ours = timings(simulation(), machines).response(500).mean
    ignoring = timings(simulation(lambda job: replace(job, affinity=None)), machines)
    assert ours < 0.75 * ignoring.response(500).mean


def test_a_hot_key_spreads_and_starves_nobody():
    found = timings(keyed(["hot"] * 19 + ["rare"], 7, 1 / 3)(), 4)
    hot = Counter(
        m for job, m in zip(found.jobs, found.machines, strict=True) if job.affinity == "hot"
    )
    assert max(hot.values()) < 0.45 * hot.total()
    assert (found.ends - found.arrivals).max() < 5
