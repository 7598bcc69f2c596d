"""Times that are not in proportion to sizes, what warmth saves, and a kind's usual time."""

import math
import random
from itertools import pairwise

import msgpack
import pytest

from glbstream.codec.stored import Stored
from glbstream.engine.learning.effects import Overall
from glbstream.engine.learning.model import CostModel
from glbstream.engine.learning.warmth import FEWEST_KEYS, KEYS, Warmth

PACES = {"a": 1.0, "b": 3.0}
SIZES = (2, 30, 500, 8000)
SHAPES = {
    "constant": lambda size: 7,
    "square root": lambda size: size**0.5,
    "square": lambda size: size * size / 1000,
    "fixed part": lambda size: 5 + size / 20,
}


def fed(shape, count=600, noise=0.2, model=None, seed=0):
    rng, model = random.Random(seed), model or CostModel()
    for _ in range(count):
        size, machine = 10 ** rng.uniform(0, 4), rng.choice("ab")
        luck = rng.lognormvariate(-noise * noise / 2, noise)
        model.learn("k", size, machine, shape(size) * PACES[machine] * luck)
    return model


def ratios(model, shape):
    return [model.seconds("k", s, m) / (shape(s) * PACES[m]) for s in SIZES for m in PACES]


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_it_finds_how_time_grows_with_size(shape):
    assert ratios(fed(shape), shape) == pytest.approx([1] * 8, rel=0.15)


def test_times_in_proportion_are_seldom_taken_for_anything_else():
    models = [fed(lambda size: size, 200, 0.5, seed=seed) for seed in range(20)]
    growths = [model.seconds("k", 1e4, "a") / model.seconds("k", 1, "a") for model in models]
    assert sum(growth == pytest.approx(1e4) for growth in growths) >= 16


def test_one_size_says_nothing_of_the_others():
    model, rng = CostModel(), random.Random(0)
    for _ in range(3000):
        model.learn("k", 100, "a", rng.lognormvariate(0, 0.5))
    assert model.seconds("k", 1000, "a") == pytest.approx(10 * model.seconds("k", 100, "a"))
    growth = model.kinds["k"].growth
    assert growth.doubt(*growth.terms(1000)) > model.spread("k")


def test_a_change_of_shape_is_followed():
    model = fed(SHAPES["fixed part"], 1500, model=fed(SHAPES["square"], 2000))
    assert ratios(model, SHAPES["fixed part"]) == pytest.approx([1] * 8, rel=0.35)


@pytest.mark.parametrize("seed", range(4))
def test_the_shape_outlasts_a_change_of_pace(seed):
    def slowed(size):
        return 6 * SHAPES["fixed part"](size)

    model = fed(slowed, 100, model=fed(SHAPES["fixed part"], 1500), seed=seed)
    assert ratios(model, slowed) == pytest.approx([1] * 8, rel=0.25)


@pytest.mark.parametrize(
    "shape", [lambda size: 1 / size, lambda size: 1 + (size - 300) ** 2, lambda size: size**5]
)
def test_a_larger_job_is_never_expected_to_be_quicker(shape):
    model = fed(shape)
    times = [model.seconds("k", 2.0**n, "a") for n in range(-20, 40)]
    assert all(later > 0.999 * time for time, later in pairwise(times))


def test_a_fixed_part_is_found_in_jobs_that_give_costs():
    model, rng = CostModel(), random.Random(0)
    for _ in range(600):
        size = 10 ** rng.uniform(0, 4)
        model.learn("k", 4 * size, "b", 100 + size, costs={"a": size, "b": 4 * size})
    kind = model.kinds["k"]
    small, large = (4 * s * kind.rate(0, {"a": s, "b": 4 * s}) for s in (2, 8000))
    assert large / small == pytest.approx(8100 / 102, rel=0.2)


def test_the_spread_needs_no_machine():
    assert CostModel().spread("k") is None
    shape = SHAPES["square root"]
    model = fed(shape, noise=0.5)
    assert model.spread("k") == pytest.approx((0.5 / math.log(2)) ** 2, rel=0.3)
    assert fed(shape, 2, noise=0.1).spread("k") > 5 * fed(shape, noise=0.1).spread("k")


def test_a_kind_from_format_2_keeps_its_times_and_goes_on_to_learn_its_shape():
    effect = {"record": 1, "used": 9, "variance": 0.001, "trend": 0.0, "samples": 5000}
    plain = effect | {"mean": 0.0, "factor": 1.0}
    kind = effect | {"name": "k", "mean": -2.0, "factor": 0.25, "noise": 0.1, "size": 1000.0}
    records = {"kinds": kind | {"pairs": {"a": plain | {"size": 0.0}}}}
    records["machines"] = plain | {"name": "a"}
    model = CostModel()
    stored = Stored(((f"queue-learned-{n}", 1), msgpack.packb(own)) for n, own in records.items())
    model.restore(Overall(samples=5000, steps=5000), stored)
    assert [model.seconds("k", size, "a") for size in (4, 4000)] == [1, 1000]
    model.learn("k", 4, "a", 1)
    assert model.seconds("k", 4000, "a") == pytest.approx(1000, rel=0.05)
    shape = SHAPES["fixed part"]
    assert ratios(fed(shape, 1500, model=model), shape) == pytest.approx([1] * 8, rel=0.3)


def test_each_kind_has_its_own_saving_from_warmth():
    model, rng, savings = CostModel(), random.Random(0), {"render": 0.2, "copy": 1.0}
    for _ in range(1200):
        kind, band = rng.choice(list(savings)), rng.choice([None, 0, 9])
        share = savings[kind] if band == 0 else 1
        model.learn(kind, 1, "a", share * rng.lognormvariate(0, 0.1), band=band)
    found = [model.warm_factor(model.kinds[kind], band) for kind in savings for band in (0, 9)]
    assert found == pytest.approx([0.2, 1, 1, 1], rel=0.1)


def test_a_keys_band_counts_the_other_keys_since_and_outlasts_a_restore():
    warmth, latest, rng = Warmth(), [], random.Random(0)
    for seq in range(4000):
        key = rng.randrange(1500)
        warmth.start(key, 0, seq)
        assert warmth.end(0, seq) == (latest.index(key).bit_length() if key in latest else None)
        latest = [key, *(other for other in latest if other != key)][:KEYS]
        if seq % 1000 == 999:
            warmth.save(changes := {})
            (warmth := Warmth()).restore(Stored(changes.items()))
    assert set(warmth.holders) == set(latest)


def test_a_large_fleet_remembers_fewer_keys_for_each_machine():
    warmth = Warmth()
    for index in range(3000):
        warmth.start(0, index, index)
    for key in range(1, 200):
        warmth.start(key, 0, 3000 + key)
    assert sum(warmth.band(key, 0) is not None for key in range(200)) == FEWEST_KEYS
