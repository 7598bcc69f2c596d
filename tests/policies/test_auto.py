"""`auto`: its guard against the proof, and what it learns against known optima."""

import itertools
import math
import random

import numpy as np
import pytest

from bench import public_traces, quality
from glbstream import Job, Pool, balance
from glbstream.numeric.norms import norm
from glbstream.policies.base import working_p
from glbstream.workloads.instances import knockout, machine_names

FAR = 10**12  # a horizon that makes b so large that only the guard looks at the loads


def bound(p, machines):
    """The ratio that docs/reference/auto.md proves."""
    q = working_p(p, 0.1, machines)
    return 4 * q * machines ** (1 / q - 1 / p)


def loads(costs, policy="auto", **settings):
    choices = balance(costs, policy, **settings)
    chosen = costs[np.arange(len(costs)), choices]
    if costs.ndim == 3:
        return chosen.sum(axis=0)
    return np.bincount(choices, chosen, costs.shape[1])


def consistent(seed, jobs, machines):
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 100, (jobs, 1)) * np.sort(rng.uniform(1, 100, (jobs, machines)))


@pytest.mark.parametrize("horizon", [None, FAR])
@pytest.mark.parametrize("p", [2, 3, 6])
def test_the_papers_adversary_lands_between_its_theorem_and_our_bound(p, horizon):
    names, copies = machine_names(2 ** (p + 1)), 12
    pool = Pool(policy="auto", p=p, horizon=horizon, machines=names)
    jobs = list(knockout(names, copies, pool.assign))
    # Every machine but the last winner loses once, and can take that pair's jobs.
    optimum = copies * (len(names) - 1) ** (1 / p)
    reached = norm(np.array(list(pool.loads.values())), p)
    assert len(jobs) == copies * (len(names) - 1)
    assert p * copies * len(names) ** (1 / p) / 2 ** (2 + 1 / p) <= reached <= 4 * p * optimum


@pytest.mark.parametrize("p", [2, 3, 10, math.inf])
def test_a_false_horizon_cannot_pile_jobs_on_the_cheapest_machine(p):
    m = 1000
    costs = np.full((m, m), 2.0)
    costs[:, 0] = 1
    one_each = norm(costs[0], p)
    assert norm(loads(costs, "cheapest"), p) > bound(p, m) * one_each
    assert norm(loads(costs, p=p, horizon=FAR), p) <= bound(p, m) * one_each


@pytest.mark.parametrize("p", [2, 3])
def test_the_guard_stops_a_machine_at_its_cap(p):
    m, n = 64, 6400
    costs = np.full((n, m), 2.0)
    costs[:, 0] = 1
    cap = 3 * p * n / m
    assert 0.8 * cap < loads(costs, p=p, horizon=FAR)[0] <= cap


@pytest.mark.parametrize("horizon", [None, FAR])
@pytest.mark.parametrize("p", [2, 4, math.inf])
def test_prices_taught_by_tiny_jobs_cannot_break_the_bound(p, horizon):
    # The lesson is that machine 0 is worthless. Then it is as good as any, and looks cheapest.
    m = 512
    lesson = np.full((4 * m, m), 1e-9)
    lesson[:, 0] = 1e-6
    costs = np.concatenate([lesson, np.ones((m, m))])
    optimum = m ** (1 / p)  # of the unit jobs alone, so no more than the true one
    assert norm(loads(costs, p=p, horizon=horizon), p) <= bound(p, m) * optimum


@pytest.mark.parametrize("horizon", [None, FAR])
@pytest.mark.parametrize("p", [2, 3, 20])
def test_every_prefix_meets_the_proofs_inequality_against_the_exact_optimum(p, horizon):
    rng, n, k, m = np.random.default_rng(p), 7, 3, 40
    for _ in range(30):
        costs = rng.lognormal(0, 2, (n, k, m)) * (rng.random((n, k, m)) < 0.05)
        chosen = costs[np.arange(n), balance(costs, "auto", p=p, horizon=horizon)].cumsum(axis=0)
        totals = np.zeros((1, m))
        for options, reached in zip(costs, chosen, strict=True):
            totals = (totals[:, None] + options).reshape(-1, m)
            optimum, reached = np.linalg.norm(totals, p, axis=1).min(), norm(reached, p)
            assert 2 * reached**p <= (3 * p * optimum) ** p + (reached + optimum) ** p


@pytest.mark.parametrize("horizon", [None, 600])
@pytest.mark.parametrize("p", [2, 7.5, 1000, math.inf])
def test_scaling_all_costs_changes_no_choice(p, horizon):
    costs = consistent(0, 600, 8)
    costs[::7] = 0
    choices = balance(costs, "auto", p=p, horizon=horizon)
    for factor in (1e-12, 3.0, 1e13):
        assert (balance(costs * factor, "auto", p=p, horizon=horizon) == choices).all()


@pytest.mark.parametrize("p", [2, 1000, math.inf])
def test_identical_machines_get_greedys_choices(p):
    costs = np.random.default_rng(0).lognormal(0, 2, (2000, 1)) * np.ones(10)
    assert (balance(costs, "auto", p=p) == balance(costs, "greedy", p=p)).all()


@pytest.mark.parametrize("p", [2, 5, math.inf])
def test_a_group_is_the_same_as_listing_its_machines(p):
    # Small enough that no job is left out of learning.
    rng = random.Random(0)
    fleet = [{"name": f"m{i}", "speed": rng.uniform(1, 8)} for i in range(13)]
    grouped, listed = (Pool(policy="auto", p=p, machines=fleet) for _ in range(2))
    for number in range(500):
        cost = rng.lognormvariate(0, 1)
        job = Job(number, costs=dict.fromkeys(machine_names(13), cost))
        assert grouped.assign(Job(number, cost)) == listed.assign(job)


def test_prices_close_the_gap_that_greedy_leaves_between_speeds():
    speeds = np.array([1.0, 2, 4, 8])
    costs = np.random.default_rng(0).uniform(1, 2, (4000, 1)) / speeds
    optimum = costs[:, 0].sum() / speeds.sum()
    assert (
        loads(costs, p=math.inf).max() < 1.02 * optimum < loads(costs, "greedy", p=math.inf).max()
    )


@pytest.mark.parametrize("p", [2, math.inf])
def test_it_recovers_when_the_fast_machines_become_the_slow_ones(p):
    first, second = consistent(0, 4000, 8), consistent(1, 4000, 8)[:, ::-1]
    costs = np.concatenate([first, second])
    greedy = norm(loads(costs, "greedy", p=p), p)
    assert norm(loads(costs, p=p, horizon=None), p) < 1.005 * greedy


def test_it_recovers_from_one_giant_job():
    giant = [[1e9, *[math.inf] * 8]]
    rest = np.tile([math.inf, *np.linspace(1, 1.2, 8)], (20_000, 1))
    after = loads(np.concatenate([giant, rest]), horizon=None)[1:]
    assert norm(after, 2) < 1.01 * norm(loads(rest, "greedy"), 2)


def test_past_its_horizon_it_goes_on_as_if_it_had_none():
    costs = consistent(0, 300, 8)
    assert (balance(costs, "auto", horizon=1) == balance(costs, "auto", horizon=None)).all()
    assert (balance(costs, "auto", horizon=300) != balance(costs, "auto", horizon=None)).any()


def test_free_and_vanishing_costs_leave_it_working():
    odd = itertools.product([0, 5e-324, 1e-300, 1e-160], repeat=3)
    costs = np.array([*[[0, 0, 0]] * 30, *odd, *[[1, 1, 1]] * 300], float)
    assert np.bincount(balance(costs, "auto")[:30]).tolist() == [10, 10, 10]
    assert np.ptp(loads(costs)) <= 4


def test_with_open_loads_and_a_p_above_2_it_is_greedy():
    rng, names = random.Random(0), machine_names(4)
    pools = [Pool(policy=name, load="open", p=3, machines=names) for name in ("auto", "greedy")]
    for number in range(300):
        job = Job(number, costs={name: rng.uniform(1, 9) for name in names})
        assert pools[0].assign(job) == pools[1].assign(job)
        for pool in pools:
            pool.done(number - 10)


@pytest.mark.traces
@pytest.mark.parametrize(
    ("policy", "p", "column", "limit"),
    [
        ("auto", math.inf, "makespan_lower_bound", 1.138),  # Min-Min's
        (quality.LIVE, math.inf, "makespan_lower_bound", 1.17),
        ("auto", 2, "l2_lower_bound", 1.03),
        (quality.LIVE, 2, "l2_lower_bound", 1.03),
    ],
)
def test_on_brauns_matrices(traces, policy, p, column, limit):
    ratios = [
        quality.load([trace.jobs], trace.machines, policy, p) / float(row[column])
        for trace, row in public_traces.braun()
    ]
    assert math.prod(ratios) ** (1 / len(ratios)) < limit
