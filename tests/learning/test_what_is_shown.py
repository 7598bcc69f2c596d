"""`costs` and the dashboard compare like with like."""

import json
import random
import re

import pytest

from agents.commands import costs
from glbstream.events import Assignment
from glbstream.views.learned import heat_map

from ..queue.rig import Rig, only

GPUS = [{"name": f"{group}{i}", "group": group} for group in ("old", "new") for i in range(3)]


def run(rig, jobs, seconds):
    """Sends the jobs together, and finishes each in the time that `seconds` gives."""
    by_id = {rig.offset + number: job for number, job in enumerate(jobs)}
    running = [a for id, job in by_id.items() for a in only(Assignment, rig.send(id=id, **job))]
    while running:
        one = running.pop(0)
        running += only(Assignment, rig.done(one, seconds=seconds(by_id[one.id], one.machine)))


def shown(rig, capsys):
    costs.show(rig.pool, as_json=True)
    found = json.loads(capsys.readouterr().out)
    costs.show(rig.pool, as_json=False)
    return found, capsys.readouterr().out


def test_a_slower_group_that_gets_only_small_jobs_is_shown_as_slower(capsys):
    rig = Rig(machines=GPUS, machine_timeout=0)
    small, large = {"costs": {"old": 3, "new": 1}}, {"costs": {"new": 100}}
    for _ in range(40):
        run(rig, [large] * 3 + [small] * 4, lambda job, machine: job["costs"][machine[:3]])
    seconds = {row["on"]: row["seconds"] for row in shown(rig, capsys)[0]["rows"] if row["samples"]}
    assert seconds["old"] / seconds["new"] == pytest.approx(3, rel=0.1)
    [[_, [new, old]]] = heat_map(rig.pool)["rows"]
    assert (new["slower"], old["slower"]) == pytest.approx((1, 3), rel=0.1)


@pytest.mark.parametrize("healthy_rounds", [0, 60])
def test_a_slow_machine_is_named_and_left_out_of_its_group(capsys, healthy_rounds):
    rig, rng, paces = Rig(machines=GPUS, machine_timeout=0), random.Random(0), {}

    def seconds(job, machine):
        return 2 * paces.get(machine, 1) * rng.lognormvariate(0, 0.2)

    for _ in range(healthy_rounds):
        run(rig, [{}] * 12, seconds)
        assert not rig.pool.queue.view.estimates(9).slow
    paces["new1"] = 5
    for _ in range(30):
        run(rig, [{}] * 30, seconds)
    found, text = shown(rig, capsys)
    assert found["slow"] == [{"name": "new1", "group": "new", "times": pytest.approx(5, rel=0.2)}]
    assert [row["seconds"] for row in found["rows"]] == pytest.approx([2, 2], rel=0.15)
    assert re.search(r"new1 \([45]\.\d times as long as new\)", heat_map(rig.pool)["slow"])
    assert heat_map(rig.pool)["slow"] in " ".join(text.split())


def test_each_kinds_growth_warmth_and_option_are_shown(capsys):
    rig, rng = Rig(machines=["a"], machine_timeout=0), random.Random(0)
    model = rig.pool.queue.state.learner.model
    for _ in range(300):
        size, band = rng.uniform(1, 100), rng.choice([None, 0])
        model.learn("encode\x001", size, "a", size**0.5 * (0.25 if band == 0 else 1), band=band)
    found, text = shown(rig, capsys)
    assert [(row["kind"], row["option"]) for row in found["rows"]] == [("encode", 1)]
    assert found["warm"] == pytest.approx(0.25, rel=0.05)
    assert re.search(r"^  encode, option 1 +[\d.]+ +size\^0\.(49|5[01]) +2[456]%$", text, re.M)
