"""`needs`, hard limits, replicas and zones in total and open pools."""

import json
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from glbstream import Pool, codec
from glbstream.agents.audit.verify import verify
from glbstream.agents.testing import Harness
from glbstream.codec.bulk import decode_many
from glbstream.engine.effects import Inputs
from glbstream.engine.pools import Pools
from glbstream.events import Assignment, Done, Job, Machine, RejectedError, Rejection
from glbstream.offline.compare import Comparison
from glbstream.offline.counting_pass import counting_pass
from glbstream.rules import RESOURCE_RULES, RULES
from glbstream.settings import PoolSettings, policy_names
from glbstream.settings.topic_names import Topics
from glbstream.traces import Entry
from glbstream.views import wording

from ..diagnostics.rig import Rig, optimum
from .driving import answers, by_cause

SECONDS_OPEN = 40


class Reference:
    """The rules of room, in fractions, one machine at a time."""

    def __init__(self):
        self.machines, self.used, self.open = {}, Counter(), {}

    def declare(self, event):
        own = self.machines.setdefault(event.name, {"state": "active", "zone": None})
        if own["state"] == "removed":
            own["state"] = "active"
        own.update(json.loads(codec.encode(event)))

    def card_share(self, has, way):
        if "gpu" in way:
            return min(Fraction(str(way["gpu"])), 1)
        return Fraction(way["gpu_memory"], has["gpu_memory"])

    def fits(self, name, way):
        own = self.machines[name]
        has = own.get("has") or {}
        if own["state"] != "active" or has.get("gpu_memory", 0) < way.get("gpu_memory", 0):
            return False
        if "gpu" in way or "gpu_memory" in way:
            share = self.card_share(has, way)
            cards = sum(self.used[name, card] + share <= 1 for card in range(has.get("gpu", 0)))
            if cards < way.get("gpu", 1):
                return False
        plain = way.keys() - {"gpu", "gpu_memory"}
        return all(self.used[name, r] + Fraction(str(way[r])) <= has.get(r, 0) for r in plain)

    def zones(self, names):
        return {self.machines[name]["zone"] or name for name in names}

    def check(self, job, answer, now):
        ways, replicas = (
            job.needs if isinstance(job.needs, list) else [job.needs],
            job.replicas or 1,
        )
        named = [name for name in self.machines if not job.costs or name in job.costs]
        able = [[name for name in named if self.fits(name, way)] for way in ways]
        if isinstance(answer, Rejection):
            assert answer.reason in ("no_room", "no_machine")
            assert all(len(self.zones(names)) < replicas for names in able)
            return
        way, chosen = ways[answer.option or 0], answer.machines or [answer.machine]
        assert len(chosen) == len(self.zones(chosen)) == replicas
        assert set(chosen) <= set(able[answer.option or 0])
        taken, loads = Counter(), {}
        for name in chosen:
            has = self.machines[name]["has"]
            loads[name] = job.costs[name] if job.costs else 0
            for resource in way.keys() - {"gpu", "gpu_memory"}:
                taken[name, resource] = Fraction(str(way[resource]))
                loads[f"{name}/{resource}"] = way[resource] / has[resource]
            if "gpu" in way or "gpu_memory" in way:
                cards = answer.devices[f"{name}/gpu" if replicas > 1 else "gpu"]
                assert len(set(cards)) == len(cards) == max(way.get("gpu", 1), 1)
                for card in cards:
                    taken[name, card] = self.card_share(has, way)
                    assert card < has["gpu"]
                    assert self.used[name, card] + taken[name, card] <= 1
                loads[f"{name}/gpu"] = float(len(cards) * self.card_share(has, way) / has["gpu"])
        assert answer.loads == pytest.approx(loads)
        self.used.update(taken)
        self.open[job.id] = now, taken

    def release(self, job_id):
        self.used.subtract(self.open.pop(job_id, (0, {}))[1])


def random_log(seed, jobs):
    rng, names = random.Random(seed), [f"n{i}" for i in range(8)]

    def has():
        own = {"cpu": rng.choice([4, 8, 16]), "disk": rng.choice([30, 90])}
        return own | rng.choice([{}, {"gpu": rng.choice([1, 4]), "gpu_memory": 24}])

    def way():
        cards = [{"gpu": 0.3}, {"gpu": 2}, {"gpu_memory": 8}, {"gpu": 0.5, "gpu_memory": 20}]
        own = {"cpu": rng.choice([0.1, 0.7, 2]), "disk": rng.randint(1, 9)}
        return dict(rng.sample(sorted(own.items()), rng.randint(1, 2))) | rng.choice(
            [{}] * 5 + cards
        )

    log = [Machine(name, has=has(), zone=rng.choice(["a", "b", "c", None])) for name in names]
    for number in range(jobs):
        if rng.random() < 0.08:
            state = rng.choice(["active", "active", "draining", "removed"])
            change = rng.choice(
                [{"state": state}, {"zone": "d"}, {"has": has() | {"gpu_memory": 24}}]
            )
            log.append(Machine(rng.choice(names), **change))
        costs = dict.fromkeys(rng.sample(names, 5), 0.1) if rng.random() < 0.2 else None
        needs = [way(), way()] if rng.random() < 0.3 else way()
        log.append(Job(number, costs=costs, needs=needs, replicas=rng.choice([None, 1, 2, 3])))
        if rng.random() < 0.1:
            log.append(Job(f"plain-{number}", cost=0.1))
        if rng.random() < 0.5:
            log.append(Done(rng.randint(max(number - 9, 0), number)))
    return log


@pytest.mark.parametrize("load", ["total", "open"])
def test_no_machine_is_overfilled_no_zone_is_shared_and_no_job_that_fits_is_refused(load):
    seen = Counter()
    policies = [
        p for p in policy_names.BUILT_IN if load == "total" or p not in policy_names.RESETTING
    ]
    for seed, policy in enumerate(policies):
        log, plain = random_log(seed, 150), Reference()
        settings = {"load": load, "policy": policy, "horizon": 20, "job_timeout": SECONDS_OPEN}
        pools = Pools({"default": PoolSettings.parse(settings)}, Topics("glb"))
        found = answers(pools, log, times=range(len(log)))
        for now, (event, answer) in enumerate(zip(log, found, strict=True)):
            for job_id, (opened, _) in list(plain.open.items()) if load == "open" else ():
                if now - opened >= SECONDS_OPEN:
                    plain.release(job_id)
            if isinstance(event, Machine):
                plain.declare(event)
            elif isinstance(event, Done) and load == "open":
                plain.release(event.id)
            elif isinstance(event, Job) and event.needs:
                plain.check(event, answer, now)
                seen[type(answer)] += 1
            elif isinstance(event, Job):
                assert answer.machine in plain.machines
        seqs = [answer.seq for answer in found if isinstance(answer, Assignment)]
        assert seqs == list(range(len(seqs)))
    assert min(seen[Assignment], seen[Rejection]) > 100


@pytest.mark.parametrize(("load", "policy"), [("total", "simultaneous"), ("open", "auto")])
def test_batching_and_restarts_change_no_choice_and_no_figure(load, policy):
    log = random_log(7, 60)
    whole, cut = (Rig(load=load, policy=policy, job_timeout=SECONDS_OPEN) for _ in range(2))
    whole.feed(log, range(len(log)))
    for now, event in enumerate(log):
        cut.at(now, event).restart()
    assert [(a.id, a.loads, a.devices) for a in cut.assignments] == [
        (a.id, a.loads, a.devices) for a in whole.assignments
    ]
    assert cut.card.report() == whole.card.report()
    assert cut.card.timeline.points == whole.card.timeline.points
    assert whole.card.report().jobs == len(whole.assignments) > 20


@pytest.mark.parametrize("policy", ["greedy", "smooth-greedy", "earliest-finish", "round-robin"])
def test_a_policy_chooses_as_it_does_among_the_same_load_vectors(policy):
    rng = random.Random(1)
    has = {name: {"cpu": rng.randint(200, 900), "disk": rng.randint(200, 900)} for name in "abcd"}
    names = [f"{name}{part}" for name in has for part in ("", "/cpu", "/disk")]
    by_needs = Pool(policy=policy, machines=[{"name": name, "has": has[name]} for name in has])
    by_options = Pool(policy=policy, machines=names)
    for number in range(60):
        needs = {"cpu": rng.randint(1, 9), "disk": rng.randint(1, 9)}
        options = [{n: 0} | {f"{n}/{r}": needs[r] / has[n][r] for r in needs} for n in has]
        expected = by_options.assign(Job(number, options=options))
        assert by_needs.assign(Job(number, needs=needs)).loads == expected.loads


def test_the_lower_bound_holds_for_any_placement_and_the_guarantee_names_hard_limits():
    has = {"a": 4, "b": 10, "c": 20}
    rig = Rig(policy="round-robin", machines=[{"name": n, "has": {"disk": has[n]}} for n in has])
    sizes = [1, 1, 2, 3]
    rig.feed(Job(number, needs={"disk": size}, replicas=2) for number, size in enumerate(sizes))
    best = optimum(
        [[{n: size / has[n] for n in two} for two in ("ab", "ac", "bc")] for size in sizes], 2
    )
    report = rig.card.report()
    assert 0.5 * best < report.lower_bound <= best <= report.norm
    rig.configure(policy="greedy")
    assert any("hard limits" in caveat for caveat in rig.card.report().guarantee.caveats)


def test_an_assignment_says_what_was_granted_and_done_frees_it():
    box = {"name": "box", "has": {"gpu": 2, "gpu_memory": "24GiB"}}
    pool = Pool(load="open", machines=[box])
    thirds = [pool.assign(Job(number, needs={"gpu_memory": "8GiB"})) for number in range(3)]
    assert [third.devices for third in thirds] == [{"gpu": [0]}] * 3
    assert (thirds[0].machine, thirds[0].needs) == ("box", {"gpu_memory": 8 * 2**30})
    with pytest.raises(RejectedError, match="Every machine that is large enough is too full"):
        pool.assign(Job("wide", needs={"gpu": 2}))
    for number in range(3):
        pool.done(number)
    assert pool.assign(Job("wide", needs={"gpu": 2})).devices == {"gpu": [0, 1]}


def test_an_open_pools_meter_has_machines_and_runs_all_that_they_have_room_for():
    rig = Rig(load="open", machines=[{"name": "box", "has": {"cpu": 8}}])
    flow = rig.at(0, *(Job(n, needs={"cpu": 1}) for n in range(3))).card.report().flow
    assert (flow.running, flow.waiting, list(flow.machines)) == (3, 0, ["box"])


def from_bytes(lines, rules=RULES, **settings):
    """As the dispatcher decodes them."""
    values = [line if isinstance(line, bytes) else json.dumps(line).encode() for line in lines]
    ends = np.cumsum([len(value) for value in values])
    spans = np.column_stack([np.r_[0, ends[:-1]], ends])
    table = decode_many(b"".join(values), spans, {}, rules)
    pools = Pools({}, Topics("glb"))
    pools.configure({"*": PoolSettings.parse(settings)}, rules)
    inputs = Inputs(table, range(len(lines)), np.full(len(lines), np.nan))
    return by_cause(pools.apply(inputs), len(lines)), pools


BOX = {"type": "machine", "name": "box", "has": {"cpu": 100}}


@pytest.mark.parametrize("packed", [False, True])
def test_needs_beside_a_cost_are_read_from_a_whole_fetch(packed):
    jobs = [{"id": n, "cost": 2, "needs": {"cpu": 1}, "payload": n} for n in range(300)]
    found, _ = from_bytes([codec.encode(event, packed=packed) for event in [BOX, *jobs]])
    assert [a.loads for a in found[1:101]] == [{"box": 2, "box/cpu": 0.01}] * 100
    assert codec.unwrapped(found[100].payload, packed) == 99
    assert {rejection.reason for rejection in found[101:]} == {"no_room"}


@pytest.mark.parametrize(
    ("rules", "machine"), [(RESOURCE_RULES - 1, BOX), (RULES, {"type": "machine", "name": "box"})]
)
def test_needs_stay_ignored_under_older_rules_and_where_no_machine_has_anything(rules, machine):
    jobs = [{"id": 0, "cost": 1}, {"id": 1, "costs": {"box": 2}}, {"id": 2}]
    expected, _ = from_bytes([machine, *jobs], rules)
    for extra in [{"needs": {"cpu": 999}, "replicas": 3}, {"needs": {"cpu": []}, "replicas": -1}]:
        assert from_bytes([machine, *(job | extra for job in jobs)], rules)[0] == expected


@pytest.mark.parametrize(
    ("fields", "reason", "words"),
    [
        ({"needs": {"cpu": 101}}, "no_room", "even when empty"),
        ({"needs": {"tpu": 1}}, "no_room", '"tpu" 1'),
        ({"needs": {"cpu": 1}, "replicas": 2}, "no_room", "room for 1"),
        ({"needs": {"cpu": "lots"}}, "invalid", "lots"),
        ({"needs": {"cpu": [1]}}, "invalid", "needs"),
        ({"needs": {"memory": "auto"}}, "invalid", "queue pool"),
        ({"needs": {"cpu": 1}, "replicas": 0}, "invalid", "replicas"),
        ({"needs": {"cpu": 1}, "options": [{"box": 1}]}, "invalid", "options"),
        ({"needs": {}, "replicas": 1}, "invalid", '"cost"'),
        ({"needs": {"cpu": 1}, "costs": {"elsewhere": 1}}, "no_machine", "elsewhere"),
        ({"costs": {"box/cpu": 1}}, "no_machine", "box/cpu"),
        ({"options": [{"box/cpu": 1}]}, "no_machine", "box/cpu"),
        ({"id": "first", "needs": {"cpu": 1}}, "duplicate", "first"),
        ({"type": "machine", "name": "box/cpu"}, "invalid", "stands for a resource"),
    ],
)
def test_a_refusal_names_its_cause_and_takes_no_room(fields, reason, words):
    first, last = {"id": "first", "needs": {"cpu": 1}}, {"id": "last", "needs": {"cpu": 99}}
    (_, _, refusal, placed), _ = from_bytes([BOX, first, {"id": "x"} | fields, last])
    assert (refusal.reason, placed.seq) == (reason, 1)
    assert words in refusal.message


def test_a_field_of_another_type_is_ignored_and_counted():
    jobs = [
        {"id": 0, "cost": 1, "needs": "coffee"},
        {"id": 1, "needs": {"cpu": 1}, "replicas": "three", "priority": "high"},
    ]
    found, pools = from_bytes([BOX, *jobs])
    assert [a.loads for a in found[1:]] == [{"box": 1}, {"box": 0, "box/cpu": 0.01}]
    assert pools["default"].counts.ignored_fields == {"needs": 1, "replicas": 1}


def test_a_job_with_needs_opens_a_pool_from_a_template_and_goes_to_its_machines_topics():
    machines = [{"name": name, "has": {"cpu": 1}} for name in "ab"]
    settings = PoolSettings.parse({"machines": machines, "deliver": "work.{machine}"})
    job = Job(0, needs={"cpu": 1}, replicas=2, pool="new")
    (output,) = Pools({"*": settings}, Topics("glb")).apply(Inputs.of([job])).outputs
    assert output.to == ("glb.assignments", "work.a", "work.b")


def test_a_machine_may_have_the_name_that_a_resource_would_take():
    pool = Pool(machines=[{"name": "a", "has": {"cpu": 2}}, "a/cpu"])
    assert pool.assign(Job(0, needs={"cpu": 1})).loads == {"a": 0, "a/cpu (resource)": 0.5}


def test_what_was_placed_stays_through_a_spell_as_a_queue():
    box = {"name": "box", "has": {"disk": 3}}
    rig = Rig(machines=[box], machine_timeout=0).feed([Job(0, needs={"disk": 2})])
    rig.configure(load="queue")
    rig.restart()
    assert list(rig.at(0, Job("queued"), Done("queued")).card.report().flow.machines) == ["box"]
    rig.configure(load="total")
    refusal, placed = rig.feed([Job(1, needs={"disk": 2}), Job(2, needs={"disk": 1})]).outcomes
    assert (refusal.reason, placed.machine) == ("no_room", "box")


def test_an_assignment_that_would_not_fit_in_a_record_is_refused():
    has = {f"{number:064}": 1 for number in range(32)}
    pool = Pool(machines=[{"name": f"{number:0200}", "has": has} for number in range(100)])
    with pytest.raises(RejectedError, match="too_large"):
        pool.assign(Job(0, needs=has, replicas=100))
    assert len(pool.assign(Job(1, needs=has, replicas=3)).machines) == 3


async def test_the_dispatcher_the_monitor_and_verify_agree_through_a_crash():
    log = random_log(3, 60)
    async with Harness(load="open") as harness:
        await harness.send(*log[:50])
        await harness.assignments()
        await harness.send(*log[50:])
        await harness.crash("before_commit")
        await harness.restart()
        published, report = await harness.assignments(), await harness.diagnostics()
        assert not (await verify(harness._log)).faults
    expected = Rig(load="open", policy="auto").feed(log).assignments
    assert [(a.id, a.machines, a.devices, a.needs) for a in published] == [
        (a.id, a.machines, a.devices, a.needs) for a in expected
    ]
    assert (report.jobs, report.differences, report.unusable_loads) == (len(expected), 0, 0)


def test_compare_gives_no_credit_for_refusing_jobs():
    log = [Machine("big", has={"cpu": 4}), Machine("small", has={"cpu": 2})]
    log += [Job(0, needs={"cpu": 1}), Job(1, needs={"cpu": 1}), Job(2, needs={"cpu": 3})]
    comparison = Comparison({"default": PoolSettings()}, ["cheapest", "round-robin"])
    comparison.replay(entries := [Entry(event, line, None) for line, event in enumerate(log)])
    best, other = ranked = comparison.ranked()["default"]
    counted = counting_pass(lambda: entries, {"default": PoolSettings()}, Topics("glb"))[1]
    assert counted["default"].horizon == 3
    assert (best.policy, best.score > other.score) == ("round-robin", True)
    assert "3 found room with round-robin, but only 2 with cheapest" in wording.unequal_jobs(ranked)
    assert "cheapest" not in wording.verdict(ranked) + wording.makespan_hint(ranked)
