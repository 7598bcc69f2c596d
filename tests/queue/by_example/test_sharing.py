"""Shares, limits and pauses."""

from collections import Counter

import pytest

from ..fleet import Fleet
from ..rig import Rig, ended, placed


def ids(bodies):
    return [job for job, _, _ in placed(bodies)]


def new_rig(slots=9, **settings):
    return Rig(**{"machines": [{"name": "m", "slots": slots}], "machine_timeout": 0} | settings)


@pytest.mark.parametrize("share", [1, 3])
def test_shares_are_of_seconds_and_not_of_jobs(share):
    seconds = {"long": 10, "short": 1}
    fleet = Fleet(lambda job: (seconds[job.kind], {}), machines=4, shares={"long": share})
    for owner, jobs in (("long", 120), ("short", 600)):
        for job in range(jobs):
            fleet.send(id=f"{owner} {job}", owner=owner, kind=owner)
    had = Counter()
    for time, job in fleet.run(240).starts:
        had[job.kind] += seconds[job.kind] * (time >= 20)
    assert had["long"] / had["short"] == pytest.approx(share, rel=0.1)


def test_a_light_owner_goes_ahead_of_a_flood_whatever_the_floods_priority():
    fleet = Fleet(lambda job: (1, {}), machines=2)
    for job in range(500):
        fleet.send(id=job, owner="flood", priority=9)
    fleet.run(10.5).send(id="light")
    assert fleet.run(13).results["light"][1].waited <= 1


def test_no_machine_idles_for_fairness_and_an_idle_owner_saves_little_up():
    fleet = Fleet(lambda job: (1, {}), machines=4)
    fleet.send(id="keeps its owner known", owner="idle", after=["never"])
    for job in range(600):
        fleet.send(id=job, owner="busy")
    assert len(fleet.run(100.5).results) == 400
    for job in range(200):
        fleet.send(id=f"late {job}", owner="idle")
    had = Counter(job.owner for time, job in fleet.run(120).starts if time > 100.5)
    assert had["busy"] == pytest.approx(40, abs=8)


def test_owners_and_keys_that_never_repeat_do_not_pile_up():
    rig = new_rig(limits={"key:*": {"at_once": 1, "per_second": 1}})
    for job in range(20):
        rig.done(rig.send(id=job, owner=f"o{job}", uses=[f"key:{job}"])[0])
    rig.advance(1)
    state = rig.pool.queue.state
    assert (state.shares.owners, state.limiter.limits) == ({}, {})
    assert not [kind for kind, _ in rig.records if kind in ("queue-owner", "queue-cooldowns")]


def test_a_job_at_its_limit_blocks_no_other_and_each_key_has_its_own():
    rig = new_rig(limits={"pay": {"at_once": 2}, "customer:*": {"at_once": 1}})
    uses = [["pay"]] * 3 + [["customer:1"]] * 2 + [["customer:2"], ["customer:3", "pay"], None]
    for job, names in enumerate(uses):
        rig.send(id=job, uses=names)
    assert ids(rig.assignments) == [0, 1, 3, 5, 7]
    assert ids(rig.send(id=8, uses=["customer:3"])) == [8]
    assert [ids(rig.send("done", id=job)) for job in (3, 0, 1, 8)] == [[4], [2], [], [6]]


@pytest.mark.parametrize(("rate", "starts"), [(2, [0, 0, 1, 1, 2]), (0.5, [0, 2, 4, 6, 8])])
def test_per_second_counts_starts(rate, starts):
    fleet = Fleet(lambda job: (0.01, {}), machines=9, limits={"api": {"per_second": rate}})
    for job in range(5):
        fleet.send(id=job, uses=["api"])
    assert [time for time, _ in fleet.run().starts] == starts


@pytest.mark.parametrize(
    ("rate", "most", "seconds"), [(2.5, 3, 1.2), (1.25, 2, 1.6), (0.4, 1, 2.5)]
)
def test_a_fractional_rate_is_reached_and_never_passed(rate, most, seconds):
    fleet = Fleet(lambda job: (0.01, {}), machines=9, limits={"api": {"per_second": rate}})
    for job in range(70):
        fleet.send(id=job, uses=["api"])
    for tenth in range(1, 240):
        fleet.run(tenth / 10)
    times = [time for time, _ in fleet.starts]
    assert len(times) == pytest.approx(24 * rate, abs=0.5)
    assert all(b - a > seconds - 1e-6 for a, b in zip(times, times[most:], strict=False))


def test_a_dispatcher_that_catches_up_starts_only_one_seconds_worth():
    rig = new_rig(is_ticked=True, limits={"api": {"per_second": 2}})
    for job in range(9):
        rig.send(id=job, uses=["api"])
    for rig.now in range(30):
        rig.send("tick", seen=0)
    assert ids(rig.assignments) == [0, 1]
    assert ids(rig.advance(2)) == [2, 3]


def test_a_limit_holds_through_a_deploy_and_until_a_cancelled_job_has_gone():
    rig = Rig(limits={"api": {"at_once": 1}})
    rig.start("m", holding=[], slots=4)
    for job in range(3):
        rig.send(id=job, uses=["api"])
    assert not placed(rig.start("m", "2", holding=[], slots=4))
    assert ids(rig.send("done", id=0)) == [1]
    assert not placed(rig.send("cancel", id=1) + rig.beat("m", "2", holding=[1]))
    assert ids(rig.beat("m", "2", holding=[])) == [2]


def test_a_change_of_a_limit_acts_on_the_jobs_that_wait():
    rig = new_rig(limits={"api": {"at_once": 0}})
    for job in range(5):
        assert rig.send(id=job, uses=["api"]) == []
    rig.configure(limits={"api": {"at_once": 2}})
    assert ids(rig.advance(1)) == [0, 1]
    rig.configure(limits={})
    assert ids(rig.advance(1)) == [2, 3, 4]


def test_jobs_that_no_machine_can_run_do_not_use_up_a_limit():
    rig = new_rig(limits={"api": {"at_once": 1}})
    for job in range(10):
        rig.send(id=job, uses=["api"], costs={"absent": 1})
    assert ids(rig.send(id="able", uses=["api"]) + rig.advance(5)) == ["able"]


@pytest.mark.parametrize("uses", [["other"], ["api", "api"], [f"key:{n}" for n in range(17)]])
def test_bad_uses_are_refused(uses):
    rig = new_rig(limits={"api": {"at_once": 1}, "key:*": {"at_once": 1}})
    (refusal,) = rig.send(id=1, uses=uses)
    assert (refusal.reason, '"uses"' in refusal.message) == ("invalid", True)


@pytest.mark.parametrize(
    ("fields", "going"),
    [
        ({}, []),
        ({"kind": "4k"}, [2, 3]),
        ({"owner": "ann"}, [1, 3]),
        ({"batch": "film"}, [0, 1, 2]),
        ({"kind": "4k", "owner": "ann"}, [1, 2, 3]),
    ],
)
@pytest.mark.parametrize("is_first", [True, False], ids=["paused first", "sent first"])
def test_a_pause_holds_the_jobs_that_match_until_they_are_resumed(fields, going, is_first):
    rig = Rig()
    jobs = [{"kind": "4k", "owner": "ann"}, {"kind": "4k"}, {"owner": "ann"}, {"batch": "film"}]
    events = [{"id": number} | job for number, job in enumerate(jobs)]
    events.insert(0 if is_first else 4, {"type": "pause"} | fields)
    for event in events:
        rig.send(**event)
    assert sorted(ids(rig.start("m", slots=9) + rig.advance(3))) == going
    assert sorted(going + ids(rig.send("resume", **fields))) == [0, 1, 2, 3]


def test_a_pause_lets_running_jobs_end_and_holds_their_retries_and_their_children():
    rig = new_rig()
    for job in ({"id": "a"}, {"id": "b"}, {"id": "child", "after": ["a"]}):
        rig.send(**job)
    rig.send("pause")
    rig.send(id="expires", expires=3)
    bodies = rig.send("done", id="a") + rig.send("done", id="b", error="no") + rig.advance(5)
    assert (placed(bodies), ended(bodies)) == ([], [("a", "finished", 1), ("expires", "failed", 0)])
    assert sorted(ids(rig.send("resume"))) == ["b", "child"]


def test_a_job_under_two_pauses_needs_both_to_end():
    rig = new_rig()
    for pause in ({}, {"kind": "4k"}, {"owner": "ann"}):
        rig.send("pause", **pause)
    rig.send(id=1, kind="4k", owner="ann")
    assert rig.send("resume", kind="4k") == rig.send("resume", owner="ann") == []
    assert ids(rig.send("resume")) == [1]


def test_jobs_that_no_machine_can_run_do_not_use_up_a_limit_in_a_busy_fleet():
    fleet = Fleet(lambda job: (0.7, {}), machines=1, limits={"api": {"at_once": 1}})
    fleet.send(id="stuck", uses=["api"], costs={"absent": 1})
    fleet.send(id="first")
    fleet.send(id="able", uses=["api"])
    for second in range(30):
        while fleet.view.waiting < 5:
            fleet.send(id=fleet.offset)
        fleet.run(second + 1)
    assert "able" in fleet.results
