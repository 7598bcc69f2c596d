"""The model by itself, against the times that it was fed from."""

import math
import random
import re

import pytest

from glbstream.engine.learning import model as module
from glbstream.engine.learning.model import CostModel

from ..conftest import ROOT

PACES = {"a": 1.0, "b": 2.0, "c": 0.25}
KINDS = {"x": 1e-3, "y": 40.0}


def true_seconds(kind, size, machine):
    return size * KINDS[kind] * PACES[machine] * (6 if (kind, machine) == ("y", "c") else 1)


def feed(model, count, seconds=true_seconds, noise=0.3, seed=0):
    rng = random.Random(seed)
    for _ in range(count):
        job = rng.choice(list(KINDS)), rng.uniform(1, 100), rng.choice(list(PACES))
        model.learn(*job, seconds(*job) * rng.lognormvariate(-noise * noise / 2, noise))
    return model


def ratios(model, seconds=true_seconds):
    return [model.seconds(k, 10, m) / seconds(k, 10, m) for k in KINDS for m in PACES]


@pytest.mark.parametrize(("noise", "error"), [(0, 0.03), (0.3, 0.15), (0.8, 0.35)])
def test_it_finds_units_paces_pairs_and_noise(noise, error):
    model = feed(CostModel(), 900, noise=noise)
    assert ratios(model) == pytest.approx([1] * 6, rel=error)
    assert math.sqrt(model.kinds["x"].noise) * math.log(2) == pytest.approx(noise, 0.25, 0.1)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_one_wild_time_does_little_harm(factor):
    model = feed(CostModel(), 600)
    before = ratios(model)
    model.learn("x", 10, "a", true_seconds("x", 10, "a") * factor)
    assert ratios(model) == pytest.approx(before, rel=0.1)


def test_a_wild_first_time_is_outgrown():
    model = CostModel()
    model.learn("x", 10, "a", 1e9)
    assert ratios(feed(model, 600)) == pytest.approx([1] * 6, rel=0.25)


def test_a_kind_is_not_judged_by_the_machine_that_it_happened_to_start_on():
    model = CostModel()
    for machine in "stuvwxyz" * 10:
        model.learn("other", 1, machine, 1)
    for _ in range(100):
        model.learn("k", 1, "s", 4)
    for machine in "tuvwxy":
        model.learn("k", 1, machine, 1)
    assert model.seconds("k", 1, "z") < 1.6
    assert model.seconds("k", 1, "s") == pytest.approx(4, rel=0.1)


def test_a_first_job_that_ends_at_once_is_only_one_wild_time():
    model, rng = CostModel(), random.Random(0)
    for machine in "ab" * 50:
        model.learn("k", 1, machine, rng.lognormvariate(0, 2))
    model.learn("k", 1, "new", 0)
    assert model.seconds("k", 1, "new") > model.seconds("k", 1, "a") / 30


@pytest.mark.parametrize("changed", ["a", "y"])
def test_a_machine_or_a_kind_that_changes_is_followed_within_a_few_jobs(changed):
    def slowed(kind, size, machine):
        return true_seconds(kind, size, machine) * (5 if changed in (kind, machine) else 1)

    model = feed(feed(CostModel(), 2000), 90, slowed, seed=1)
    assert ratios(model, slowed) == pytest.approx([1] * 6, rel=0.35)
    assert ratios(feed(model, 90, seed=2)) == pytest.approx([1] * 6, rel=0.35)


def test_a_new_machine_starts_from_its_group_and_a_new_kind_from_the_others():
    model = CostModel()
    for number in range(600):
        group, pace = [("slow", 8), ("fast", 1)][number % 2]
        model.learn(f"k{number % 7}", 1000, f"{group}{number % 5}", 3 * pace, group)
    assert model.seconds("k0", 1000, "unseen", "slow") == pytest.approx(24, rel=0.1)
    assert model.seconds("unseen", 1000, "slow0", "slow") == pytest.approx(24, rel=0.35)
    assert model.seconds("unseen", 1000, "fast0", "fast") == pytest.approx(3, rel=0.35)


def test_extreme_sizes_and_times_leave_estimates_finite():
    model, rng = CostModel(), random.Random(0)
    for _ in range(5000):
        size, seconds = rng.choice([0, 5e-324, 1e-20, 1, 1e18]), rng.choice([0, 1e-9, 1, 1e12])
        job = rng.choice("xy"), size, rng.choice("ab")
        model.learn(*job, seconds, rng.choice([None, "g"]), rng.choice([1e-9, 1, 1e18]))
        assert 0 < model.seconds(*job) < math.inf


def test_names_that_never_repeat_do_not_pile_up():
    model = CostModel()
    for number in range(3 * module.KINDS):
        model.learn(f"once-{number}", 1, "a", 1)
        model.learn("steady", 1, f"pod-{number}", 7)
    assert (len(model.kinds), len(model.kinds["steady"].pairs)) == (module.KINDS, module.PAIRS)
    assert model.seconds("steady", 1, "new pod") == pytest.approx(7, rel=0.1)


def test_nothing_that_decides_uses_a_function_whose_last_bit_may_differ():
    engine = ROOT / "glbstream" / "engine"
    files = [*engine.glob("learning/*.py"), *engine.glob("queue/*.py")]
    inexact = re.compile(
        r"\b(math|np)\.(log|exp|pow)|\bpow\(|from math import (?!sqrt\n)|\*\* ?[a-z(]"
    )
    assert len(files) > 10
    assert [
        path.name
        for path in files
        if inexact.search(re.sub(r"[( ]\*\*\w", "", path.read_text("utf-8")))
    ] == []
