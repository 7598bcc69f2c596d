"""One test for each thing that docs/guide/queues.md says happens when something goes wrong."""

import pytest

from glbstream import limits

from .rig import Rig, ended, placed, told


def test_a_job_that_no_machine_can_run_waits_and_the_view_says_why():
    rig = Rig()
    assert rig.send(id="any") == rig.send(id="gpu", costs={"v100": 5}) == []
    assert [stuck.why for stuck in rig.view.stuck()] == [
        "The pool has no machine. Start one with: glbstream serve",
        'The pool has no machine or group named "v100".',
    ]
    assert rig.states == {}
    assert rig.view.backlog() == {None: 1, "v100": 5}
    assert placed(rig.start("cpu")) == [("any", "cpu", 1)]
    assert rig.send("machine", name="g", group="v100") == []
    assert [stuck.why for stuck in rig.view.stuck()] == [
        "No machine that could run it takes jobs now: 1 silent."
    ]
    rig.advance(3)
    assert (rig.view.waiting, rig.view.running, rig.view.oldest_wait) == (1, 1, 3)
    assert placed(rig.beat("g")) == [("gpu", "g", 1)]


@pytest.mark.parametrize("how", ["lost", "removed"])
def test_a_lost_or_removed_machines_attempt_fails_and_its_plan_loses_nothing(how):
    rig = Rig(machine_timeout=5)
    rig.start("a")
    rig.start("b")
    for name in ("running", "planned"):
        rig.send(id=name, costs={"a": 1, "b": 1000})
    assert placed(rig.assignments) == [("running", "a", 1)]
    if how == "lost":
        assert rig.advance(4, ["b"]) == []
        rig.advance(1, ["b"])
    else:
        assert ("stop", "a", "1") in told(rig.send("machine", name="a", state="removed"))
    assert rig.states["a"] == how
    rig.done(rig.assignments[-1])
    assert placed(rig.assignments[1:]) == [("running", "b", 2), ("planned", "b", 1)]


def test_a_lost_machine_that_beats_is_back_and_a_forgotten_one_must_declare_itself():
    rig = Rig(machine_timeout=5)
    assert told(rig.beat("a")) == [("declare", "a", "1")]
    assert told(rig.start("a")) == [("welcome", "a", "1")]
    assert rig.beat("a") == []
    rig.advance(5)
    assert told(rig.beat("a")) == [("welcome", "a", "1")]
    assert rig.notices == ["machine lost", "machine is back"]
    assert rig.states == {"a": "ready"}
    rig.advance(5)
    rig.now += 3600
    rig.advance(1)
    assert rig.states == {}
    assert told(rig.beat("a")) == [("declare", "a", "1")]
    rig.start("a")
    assert placed(rig.send(id=1)) == [(1, "a", 1)]


def test_a_machine_that_stops_in_good_order_costs_no_attempt():
    rig = Rig(max_attempts=1)
    rig.start("a", slots=3, holding=[])
    for name in ("started", "unstarted", "on its way"):
        rig.send(id=name)
    rig.start("b", slots=3)
    assert rig.send("leave", name="a", instance="another", unstarted=[1]) == []
    assert placed(rig.send("leave", name="a", instance="1", unstarted=[1])) == [
        ("unstarted", "b", 1)
    ]
    assert placed(rig.beat("a", holding=[0])) == [("on its way", "b", 1)]
    assert ended(rig.done(rig.assignments[0])) == [("started", "finished", 1)]
    assert placed(rig.send(id="new")) == [("new", "b", 1)]
    rig.advance(31, ["b"])
    assert (rig.states["a"], rig.view.totals.lost_machines) == ("left", 0)


def test_of_two_processes_with_one_name_the_newer_serves():
    rig = Rig(machine_timeout=5)
    rig.start("a", "old", slots=2)
    rig.send(id=1)
    rig.send(id=2)
    assert told(rig.start("a", "new")) == [("retire", "a", "old"), ("welcome", "a", "new")]
    assert told(rig.send(id=3)) == [("run", "a", "new")]
    assert not placed(rig.advance(20, [("a", "old"), ("a", "new")]))
    assert ended(rig.done(rig.assignments[0])) == [(1, "finished", 1)]
    assert placed(rig.advance(5, [("a", "new")])) == [(2, "a", 2)]
    assert told(rig.start("a", "old")) == [("retire", "a", "old")]
    assert {order.instance for order in rig.orders[3:] if order.type == "run"} == {"new"}


def test_the_next_attempt_goes_where_the_job_has_not_failed():
    rig = Rig(machines=["a", "b"], machine_timeout=0, max_attempts=4)
    rig.send(id="busy", costs={"b": 1})
    rig.send(id=1, costs={"a": 1, "b": 3})
    assert rig.done(rig.assignments[1], error="no") == []
    assert rig.advance(2) == []
    assert placed(rig.done(rig.assignments[0])) == [(1, "b", 2)]
    rig.done(rig.assignments[-1], error="no")
    assert rig.advance(1) == []
    assert placed(rig.advance(1)) == [(1, "a", 3)]


def fail_on(rig, bad, jobs):
    """Send jobs one by one, each of which prefers machine "a"."""
    for _ in range(jobs):
        for job_id, machine, _ in placed(rig.send(id=rig.offset, costs={"a": 1, "b": 2})):
            rig.send("done", id=job_id, error="broken" if machine in bad else None, seconds=0.001)


def test_a_machine_that_fails_job_after_job_rests_twice_as_long_each_time():
    rig = Rig(machines=[{"name": "a", "slots": 4}, "b"], machine_timeout=0, max_attempts=1)
    rig.send(id="fine", costs={"b": 1})
    rig.send("done", id="fine")
    fail_on(rig, "a", 10)
    assert [a.machine for a in rig.assignments].count("a") == 3
    for rest in (5, 10, 20):
        rig.advance(rest - 1)
        assert rig.states["a"] == "resting"
        rig.advance(1)
        assert rig.states["a"] == "on trial"
        fail_on(rig, "a", 1)
    rig.advance(40)
    assert placed([*rig.send(id="x", costs={"a": 1}), *rig.send(id="y", costs={"a": 1})]) == [
        ("x", "a", 1)
    ]
    assert placed(rig.send("done", id="x")) == [("y", "a", 1)]
    assert rig.states["a"] == "ready"


def test_if_all_machines_fail_none_rests():
    rig = Rig(machines=["a", "b"], machine_timeout=0, max_attempts=1)
    fail_on(rig, "ab", 20)
    assert len(rig.results) == 20
    assert "machine rests" not in rig.notices


def test_a_written_off_attempt_that_succeeds_is_the_result():
    rig = Rig(machine_timeout=5)
    rig.start("a")
    rig.send(id=1)
    rig.start("b")
    rig.advance(5, ["b"])
    first, second = rig.assignments
    assert rig.done(first, error="late") == []
    late = rig.done(first, result="from a")
    assert told(late) == [("stop", "b", "1")]
    assert (late[0].seq, late[1].machine, bytes(late[1].result)) == (second.seq, "a", b'"from a"')
    assert rig.done(second) == rig.done(first) == []
    assert rig.pool.counts.ignored_done == 3


def test_a_repeated_error_changes_nothing():
    rig = Rig(machines=1, machine_timeout=0, retry_delay=0)
    (first,) = rig.send(id=1)
    assert placed(rig.done(first, error="no")) == [(1, "m0", 2)]
    assert rig.done(first, error="no") == rig.done(first, error="no", retry=False) == []


def test_a_job_that_kills_every_machine_fails_after_max_attempts():
    rig = Rig(machine_timeout=2)
    rig.send(id="poison", headers=[("traceparent", b"00")])
    for pod in range(4):
        rig.start(f"pod-{pod}")
        rig.advance(2)
    assert ended(rig.results) == [("poison", "failed", 3)]
    assert rig.results[0].error == 'Its machine "pod-2" was lost.'
    (letter,) = [output for output in rig.outputs if output.to == ("glb.dead-letters",)]
    assert (letter.body.reason, letter.envelope.offset) == ("failed", 0)
    assert letter.envelope.headers == [("traceparent", b"00")]


def test_a_running_job_that_is_cancelled_has_its_result_at_once():
    rig = Rig()
    rig.start("a", holding=[])
    rig.send(id=1)
    rig.send(id=2)
    bodies = rig.send("cancel", id=1)
    assert (told(bodies), ended(bodies)) == ([("stop", "a", "1")], [(1, "cancelled", 1)])
    assert rig.beat("a", holding=[0]) == []
    assert placed(rig.beat("a", holding=[])) == [(2, "a", 1)]


def test_pods_whose_names_never_repeat_are_forgotten(monkeypatch):
    monkeypatch.setattr(limits, "MACHINES", 8)
    rig = Rig(machine_timeout=2, machines=["listed"])
    for pod in range(40):
        rig.start(f"pod-{pod}")
        assert placed(rig.send(id=pod)) == [(pod, f"pod-{pod}", 1)]
        rig.send("done", id=pod)
        rig.advance(2) if pod % 2 else rig.send("leave", name=f"pod-{pod}", instance="1")
    assert not rig.rejections
    assert "listed" in rig.states
    assert len(rig.records) < 30
    assert {topic for output in rig.outputs for topic in output.to} == {
        "glb.assignments",
        "glb.results",
        "glb.work",
    }


def test_an_outage_loses_no_machine_and_times_out_no_job():
    rig = Rig(is_ticked=True, machine_timeout=6, job_timeout=5)
    rig.start("a")
    rig.send(id=1)
    rig.advance(4)
    rig.now += 3600
    assert rig.advance(5) == []
    assert ended(rig.beat("a") + rig.send("done", id=1)) == [(1, "finished", 1)]
    rig.advance(6)
    assert rig.states == {"a": "lost"}


@pytest.mark.parametrize("skew", [-5 * 3600, 5 * 3600])
def test_a_producers_clock_that_is_hours_off_changes_nothing(skew):
    def story(skew):
        rig = Rig(is_ticked=True, machine_timeout=3)
        rig.now = 1.8e9
        rig.start("a")
        for job in range(6):
            rig.advance(1, ["a"])
            rig.send(id=job, delay=2, expires=4, skew=skew)
        rig.advance(9)
        return rig.assignments, rig.results

    assert story(skew) == story(0)
    assert len(story(0)[1]) == 6
