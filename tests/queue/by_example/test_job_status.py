"""What the pool says of one job."""

import pytest

from glbstream import Pool

from ..rig import Rig


def test_a_job_is_followed_through_its_attempts():
    pool = Pool(load="queue", machines=["m"], machine_timeout=0, max_attempts=2)

    def after(time, **event):
        pool.apply(event, time=time)
        return pool.status("a")

    assert pool.status("a").state == "unknown"
    status = after(1, id="a", kind="4k", owner="ann", batch="film")
    assert (status.id, status.pool, status.state) == ("a", "default", "running")
    assert (status.kind, status.owner, status.batch) == ("4k", "ann", "film")
    assert (status.machine, status.why, status.submitted) == ("m", None, 1)
    status = after(3, type="done", id="a", error="first")
    assert (status.state, status.why) == ("blocked", "It waits to be tried again.")
    assert after(4, type="tick").state == "running"
    status = after(9, type="done", id="a", error="second")
    assert (status.state, status.error, status.ended, status.why) == ("failed", "second", 9, None)
    assert [(a.machine, a.started, a.ended, a.outcome, a.error) for a in status.attempts] == [
        ("m", 1, 3, "failed", "first"),
        ("m", 4, 9, "failed", "second"),
    ]
    status = after(10, id="a")
    assert (status.state, status.kind, len(status.attempts)) == ("running", None, 1)
    assert after(11, type="cancel", id="a").state == "cancelled"
    after(12, id="a")
    assert after(13, type="done", id="a").state == "finished"


def test_a_duplicate_and_a_repeated_error_do_not_change_what_is_said():
    rig = Rig(machines=1, machine_timeout=0, retry_delay=0)
    (first,) = rig.send(id=1)
    rig.done(first, error="once")
    status = rig.view.status(1)
    rig.done(first, error="once")
    rig.send(id=1, kind="duplicate")
    assert rig.view.status(1) == status
    assert (status.state, len(status.attempts)) == ("running", 2)


@pytest.mark.parametrize(
    ("fields", "state", "why"),
    [
        ({"delay": 5}, "blocked", "It waits for its delay."),
        ({"after": ["runs"]}, "blocked", 'It waits for job "runs".'),
        ({"after": ["runs", "x", "y"]}, "blocked", 'It waits for job "runs" and 2 more.'),
        ({"after": ["x"]}, "blocked", 'It waits for job "x", which the pool does not know yet.'),
        ({"owner": "paused"}, "blocked", "It is paused."),
        ({"uses": ["api"]}, "blocked", 'It waits for the limit "api".'),
        ({}, "waiting", "It waits for room on a machine."),
        ({"kind": "other"}, "waiting", 'No machine runs the kind "other".'),
        ({"needs": {"gpu": 2}}, "waiting", "No machine has what it needs: gpu=2."),
        ({"costs": {"v100": 1}}, "waiting", 'The pool has no machine or group named "v100".'),
        (
            {"costs": {"quiet": 1}},
            "waiting",
            "No machine that could run it takes jobs now: 1 silent.",
        ),
    ],
)
def test_it_says_why_a_job_does_not_run(fields, state, why):
    rig = Rig(limits={"api": {"at_once": 1}})
    rig.start("m", has={"gpu": 1}, kinds=["k"])
    rig.send("machine", name="quiet", kinds=["k"])
    rig.send("pause", owner="paused")
    rig.send(id="runs", kind="k", uses=["api"])
    rig.send(**{"id": 1, "kind": "k"} | fields)
    assert (rig.view.status(1).state, rig.view.status(1).why) == (state, why)


@pytest.mark.parametrize(
    ("has_had_one", "why"), [(False, "The pool has no machine."), (True, "takes jobs now: 1 lost.")]
)
def test_it_says_that_there_is_no_machine(has_had_one, why):
    rig = Rig(machine_timeout=2)
    if has_had_one:
        rig.start("m")
    rig.send(id="first")
    rig.send(id=1)
    rig.advance(3)
    assert why in rig.view.status(1).why
