"""A batch is planned to end early as a whole, and the pool says when that will be."""

import itertools
import random

import numpy as np
import pytest

from glbstream import Pool
from glbstream.engine.queue.planning import bags

from .fleet import Fleet


def told_truly(times, **settings):
    """Each job takes `times[id]`, on any machine."""
    return Fleet(lambda job: (times[job.id], {}), learn=False, **settings)


@pytest.mark.parametrize("order", [list, reversed])
def test_the_critical_path_goes_first(order):
    times = {"busy 1": 2, "busy 2": 2} | dict.fromkeys(range(10), 2) | dict.fromkeys("abcd", 5)
    fleet = told_truly(times, machines=2)
    fleet.send(id="busy 1", cost=2)
    fleet.send(id="busy 2", cost=2)
    after = {"b": ["a"], "c": ["b"], "d": ["c"]}
    for job in order([*range(10), *"abcd"]):
        fleet.send(id=job, cost=times[job], batch="film", after=after.get(job))
    assert fleet.run().now == 22  # The chain and the rest each take one machine for 20 s.


def test_a_small_batch_goes_ahead_of_a_large_one_that_came_just_before():
    fleet = Fleet(lambda job: (2, {}), learn=False, machines=1)
    for batch, size in [("large", 100), ("small", 5)]:
        for job in range(size):
            fleet.send(id=f"{batch} {job}", cost=2, batch=batch)
    assert fleet.run(1).view.forecast("small").seconds == pytest.approx(11, rel=0.1)
    assert fleet.view.forecast().seconds == pytest.approx(209, rel=0.05)
    assert max(fleet.run().results[f"small {job}"][0] for job in range(5)) == 12


def test_a_bag_is_placed_near_its_optimum():
    every, ratios = np.array(list(itertools.product(range(3), repeat=9))), []
    for seed in range(20):
        costs = np.random.default_rng(seed).uniform(1, 10, (9, 3))
        costs[seed % 9, seed % 3] = np.inf
        ways = np.vstack([bags.place(costs, np.zeros(3), costs), every])
        taken = costs[np.arange(9), ways]
        ends = np.max([np.where(ways == on, taken, 0).sum(axis=1) for on in range(3)], axis=0)
        ratios.append(ends[0] / ends[1:].min())
    assert np.mean(ratios) < 1.06


def test_a_bag_on_unlike_machines_ends_sooner_as_a_batch():
    def end(batch):
        rng = random.Random(1)
        rows = [sorted(rng.uniform(1, 9) ** 2 for _ in range(6)) for _ in range(120)]
        fleet = Fleet(lambda job: (rows[job.id][int(job.machine[1])], {}), machines=6)
        for job, row in enumerate(rows):
            fleet.send(id=job, costs={f"m{n}": cost for n, cost in enumerate(row)}, batch=batch)
        return fleet.run().now

    assert end("all") < 0.95 * end(None)


def test_machines_that_differ_only_in_speed_need_no_placing():
    assert bags.are_alike(np.outer([1, 7, 30], [1, 2, 4.0]))
    assert not bags.are_alike(np.array([[1, 2.0], [2, 1]]))
    assert not bags.are_alike(np.array([[1, 2.0], [1, np.inf]]))


@pytest.mark.parametrize(
    ("fields", "jobs", "seconds"),
    [
        (lambda job: {}, 3000, 1500),
        (lambda job: {"after": [job - 1] if job else None}, 100, 200),
        (lambda job: {"uses": ["one"]}, 100, 200),
        (lambda job: {"uses": ["slow"]}, 100, 1000),
        (lambda job: {"delay": 500}, 1, 502),
        (lambda job: {"needs": {"gpu": 1}}, 100, 100),
    ],
)
def test_a_forecast_follows_whatever_holds_the_batch_back(fields, jobs, seconds):
    limits = {"one": {"at_once": 1}, "slow": {"per_second": 0.1}}
    machines = [{"name": "a", "slots": 4, "has": {"gpu": 2}}]
    fleet = Fleet(lambda job: (2, {}), machines=machines, limits=limits)
    fleet.is_checked = False
    for job in range(20):
        fleet.send(id=f"earlier {job}")
    fleet.run()
    for job in range(jobs):
        fleet.send(id=job, batch="b", **fields(job))
    (batch,) = fleet.run(fleet.now + 1).view.batches(5)
    assert batch.forecast.seconds == pytest.approx(seconds, rel=0.1)
    assert batch.blocked + batch.waiting + batch.running == jobs


def test_many_jobs_of_an_untried_size_do_not_narrow_the_range():
    fleet = Fleet(lambda job: (2, {}), machines=["a", "b"])
    fleet.is_checked = False
    for job in range(20):
        fleet.send(id=f"earlier {job}")
    fleet.run()
    for job in range(200):
        fleet.send(id=job, cost=100, batch="large")
    large = fleet.view.forecast("large")
    assert large.high > 3 * large.low


def test_there_is_no_forecast_while_it_would_be_a_guess():
    pool = Pool(load="queue", machines=1, machine_timeout=0)
    for job in range(3):
        pool.apply({"id": job, "batch": "b"}, time=0)
    assert pool.forecast("b") is None
    pool.apply({"type": "done", "id": 0}, time=10)
    assert pool.forecast("b").low < 20 < pool.forecast("b").high
    for hindrance in ({"after": ["unknown"]}, {"costs": {"absent": 1}}):
        pool.apply({"id": "x", "batch": "b"} | hindrance)
        assert pool.forecast("b") is pool.forecast() is None
        pool.apply({"type": "cancel", "id": "x"})
    pool.apply({"type": "pause", "batch": "b"})
    assert pool.forecast("b") is None
    assert pool.forecast("another").seconds == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("learn", [True, False])
@pytest.mark.parametrize("tiny", [0, 5e-324, 1e-150])
def test_costs_far_apart_leave_the_forecast_and_the_backlog_finite(learn, tiny):
    fleet = Fleet(lambda job: (2, {}), machines=["a", "b"], learn=learn)
    fleet.send(id="earlier")
    fleet.run()
    for job in range(70):  # These fill the front of their line, which is all that is sampled.
        fleet.send(id=job, cost=tiny, batch="b")
    fleet.send(id="huge", cost=1e18)
    fleet.send(id="unlike", costs={"a": tiny, "b": 5}, batch="c")
    view = fleet.run(fleet.now + 1).view
    for forecast in map(view.forecast, ["b", "c", None]):
        assert 0 <= forecast.low <= forecast.seconds <= forecast.high < np.inf
    assert 0 <= view.backlog()[None] < np.inf
