"""What changed between the versions of the rules, and what each version goes on doing."""

import json

import msgpack
import pytest

from glbstream import Done, Job, Machine, Pool, RejectedError, codec, limits
from glbstream.diagnostics.scorecard import Scorecards
from glbstream.engine.effects import Inputs
from glbstream.engine.pools import Pools
from glbstream.events import Heartbeat, Rejection, Tick
from glbstream.rules import FIRST_RULES, RULES
from glbstream.settings import PoolSettings
from glbstream.settings.topic_names import Topics
from glbstream.workloads.generators import unrelated

from .driving import answers


def pools_under(rules, settings, on_start=None):
    pools = Pools({}, Topics("glb"), on_start)
    pools.configure({name: PoolSettings.parse(own) for name, own in settings.items()}, rules)
    return pools


@pytest.mark.parametrize(
    ("rules", "used"), [(FIRST_RULES, {"v100", "k80", "v", "k"}), (RULES, {"v", "k"})]
)
def test_declaring_a_group_retires_a_machine_learnt_under_its_name(rules, used):
    jobs = [Job(i, costs={"v100": 1, "k80": 3}) for i in range(101)]
    events = [jobs[0], Machine("v", group="v100"), Machine("k", group="k80"), *jobs[1:]]
    assert {a.machine for a in answers(pools_under(rules, {"*": {}}), events)[3:]} == used


@pytest.mark.parametrize("declared", [{"machines": ["g"]}, {}])
def test_a_declared_machine_may_share_its_name_with_a_group(declared):
    events = [Machine("g")] * (not declared) + [Machine("h", group="g")]
    events += [Job(i, costs={"g": 1}) for i in range(4)]
    made = answers(pools_under(RULES, {"*": declared}), events)[-4:]
    assert {a.machine for a in made} == {"g", "h"}


@pytest.mark.parametrize("at_once", [True, False])
def test_only_usable_events_open_a_pool_and_listed_pools_always_open(monkeypatch, at_once):
    monkeypatch.setattr(limits, "POOLS", 2)
    events = [Rejection("invalid", "", "x"), Job(1, pool="y"), Heartbeat("m", "i", pool="z")]
    events += [Job(1, costs={"m": 1}, pool=name) for name in ("a", "z", "x", "listed")]
    pools = pools_under(RULES, {"*": {}, "listed": {}})
    made = answers(pools, events) if at_once else [answers(pools, [e])[0] for e in events]
    reasons = [getattr(answer, "reason", None) for answer in made]
    assert reasons == [*["invalid"] * 3, None, None, "pool_full", None]
    assert list(pools) == ["a", "z", "listed"]


def reconfigured(rules, before, change):
    """The last 300 of 600 choices, when the settings change halfway, and the final report."""
    jobs, settings = (
        [e for e in unrelated(jobs=600, machines=8, seed=1) if isinstance(e, Job)],
        {"*": before},
    )
    cards = Scorecards()
    pools = pools_under(rules, settings, cards.add)
    first = cards.read(pools.apply(Inputs.of(jobs[:300]))).bodies()
    cards.read(pools.configure({"*": PoolSettings.parse(before | change)}, rules))
    second = cards.read(pools.apply(Inputs.of(jobs[300:]))).bodies()
    cards["default"].published(first + second)
    return [(a.machine, a.epoch) for a in second], cards["default"].report()


@pytest.mark.parametrize("policy", ["auto", "simultaneous"])
@pytest.mark.parametrize(
    "change", [{"shadows": ["hash"]}, {"deliver": "to.{machine}"}, {"dedupe": 5}, {"seed": 3}]
)
def test_a_setting_that_the_policy_does_not_read_leaves_it_alone(policy, change):
    undisturbed, expected = reconfigured(RULES, {"policy": policy}, {})
    choices, report = reconfigured(RULES, {"policy": policy}, change)
    assert choices == undisturbed
    assert report.guarantee == expected.guarantee
    assert reconfigured(FIRST_RULES, {"policy": policy}, change)[1].epoch == 1


@pytest.mark.parametrize(
    ("before", "change"),
    [({}, {"p": 3}), ({"p": "inf"}, {"epsilon": 0.5}), ({"policy": "random"}, {"seed": 3})],
)
def test_a_setting_that_it_reads_starts_an_epoch(before, change):
    assert reconfigured(RULES, before, change)[1].epoch == 1


@pytest.mark.parametrize("before", [{"horizon": 9000}, {"policy": "round-robin"}])
def test_auto_does_not_fall_back_to_greedy_over_the_loads_that_it_inherits(before):
    greedy = reconfigured(RULES, before, {"policy": "greedy", "horizon": 6000})[0][:40]
    auto = {"policy": "auto", "horizon": 6000}
    assert reconfigured(FIRST_RULES, before, auto)[0][:40] == greedy
    assert reconfigured(RULES, before, auto)[0][:40] != greedy


def test_timeouts_are_noticed_once_with_an_example():
    pools = pools_under(RULES, {"*": {"load": "open", "job_timeout": 5, "machines": ["a"]}})
    events = [Job("x", cost=1), Job("y", cost=1), Job("z", cost=1), Done("x"), Tick()]
    effects = pools.apply(Inputs.of(events, times=[0, 1, 2, 3, 8]))
    assert [(n.event, n.details) for _, n in effects.notices] == [
        ("jobs timed out", {"example": "y", "machine": "a"})
    ]
    assert pools["default"].counts.timed_out == 2


@pytest.mark.parametrize("dumps", [lambda v: json.dumps(v).encode(), msgpack.packb])
@pytest.mark.parametrize("odd", [None, "high", -1.5, [{}], 2**63])
def test_other_pools_ignore_a_queues_fields_whatever_they_hold(dumps, odd):
    def with_odd(event, fields):
        return codec.decode(dumps(event | dict.fromkeys(fields.split(), odd)))

    pools = pools_under(RULES, {"*": {"load": "open"}})
    machine, job, done = answers(
        pools,
        [
            with_odd({"type": "machine", "name": "a"}, "slots"),
            with_odd({"id": 1, "cost": 2}, "kind priority affinity delay expires timeout"),
            with_odd({"type": "done", "id": 1}, "seq seconds result error retry"),
        ],
    )
    assert (machine, job.loads, done) == (None, {"a": 2}, None)
    assert pools["default"].open_loads == {"a": 0}


@pytest.mark.parametrize("event", [{"id": 1}, {"type": "cancel", "id": 1}])
def test_other_pools_point_to_the_queue(event):
    with pytest.raises(RejectedError, match='load = "queue"'):
        Pool(machines=2).apply(event)


@pytest.mark.parametrize("kind", ["pause", "resume"])
def test_a_pause_was_of_no_known_type_under_older_rules(kind):
    value = json.dumps({"type": kind, "pool": "elsewhere"}).encode()
    refused = codec.decode(value, rules=2)
    assert (refused.reason, refused.pool) == ("invalid", "elsewhere")
    assert not isinstance(codec.decode(value), Rejection)
