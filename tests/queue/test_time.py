"""Nobody's clock, and no lag of the dispatcher's, is charged to a job or a machine."""

import pytest

from .rig import Rig, ended, placed, told


def on_kafka(**settings):
    rig = Rig(is_ticked=True, **settings)
    rig.now = 1.8e9
    return rig


@pytest.mark.parametrize("skew", [-1, 0.25, 1, 1.9, 3])
def test_no_skew_changes_the_clocks_rate(skew):
    rig = on_kafka(machine_timeout=0, machines=1, max_attempts=1)
    rig.send(id=1, timeout=20)
    rig.send("tick")
    for _ in range(19):
        rig.send("cancel", id="nothing", skew=skew)
        assert rig.advance(1) == []
    assert ended(rig.advance(1)) == [(1, "failed", 1)]


@pytest.mark.parametrize("field", ["timeout", "expires", "delay"])
def test_a_job_that_comes_to_an_idle_pool_has_all_its_time(field):
    rig = on_kafka(machine_timeout=0, max_attempts=1, machines=[] if field == "expires" else 1)
    rig.advance(1)
    rig.now += 500
    rig.send(id=1, **{field: 2})
    assert rig.send("tick") == rig.advance(1) == []
    assert rig.advance(1)


def test_ticks_that_were_written_before_an_order_went_out_do_not_count_against_it():
    rig = on_kafka(machine_timeout=4, job_timeout=3, max_attempts=1)
    rig.start("a", holding=[])
    rig.advance(1)
    seen = rig.offset
    rig.send(id=1, expires=2)
    rig.send(id=2, expires=2)
    for _ in range(45):
        rig.now += 1
        assert rig.beat("a", holding=[]) + rig.send("tick", seen=seen) == []
    rig.send("tick")
    assert ended(rig.done(rig.assignments[0])) == [(1, "finished", 1)]
    assert placed(rig.assignments) == [(1, "a", 1), (2, "a", 1)]


def test_a_machine_is_not_lost_before_its_welcome_has_gone_out():
    rig = on_kafka(machine_timeout=2)
    rig.start("a")
    for _ in range(10):
        rig.now += 1
        rig.send("tick", seen=0)
    assert rig.states == {"a": "ready"}
    rig.advance(3)
    assert rig.states == {"a": "lost"}


def test_outage_after_outage_puts_a_deadline_off_only_so_far():
    rig = on_kafka()
    rig.start("dead")
    rig.send(id=1, expires=10, costs={"absent": 1})
    for _ in range(3):
        rig.advance(25)
        rig.now += 8
    assert (rig.states, ended(rig.results)) == ({"dead": "lost"}, [(1, "failed", 0)])


def quick_pool(holding):
    """One job hangs on "a", with others held behind it."""
    rig = Rig(lead=0.25)
    rig.start("a", holding=holding)
    for job in range(4):
        rig.send(id=f"first {job}")
        rig.done(rig.assignments[-1], seconds=0.001)
    for job in range(20):
        rig.send(id=job, expires=50 if job == 19 else None)
    assert rig.view.running == 20
    return rig


def test_held_jobs_go_elsewhere_once_their_machine_has_dropped_them():
    rig = quick_pool(holding=[])
    rig.start("b", slots=30)
    orders = rig.advance(1)
    assert told(orders) == [("stop", "a", "1")] * 19
    assert all(order.unless_started for order in orders)
    started_meanwhile = rig.assignments[5]
    assert ended(rig.done(started_meanwhile)) == [(1, "finished", 1)]
    moved = placed(rig.beat("a", holding=[4]))
    assert sorted(moved) == [(job, "b", 1) for job in range(2, 20)]


def test_held_jobs_behind_one_that_hangs_can_expire():
    rig = quick_pool(holding=None)
    assert ended(rig.advance(50, ["a"])) == [(19, "failed", 0)]


def test_a_stale_heartbeat_frees_no_slot():
    rig = Rig(job_timeout=2, max_attempts=1)
    rig.start("a", holding=[])
    rig.send(id="hangs")
    rig.send(id="next")
    rig.advance(2)
    assert not placed(rig.beat("a", holding=[]))
    assert not placed(rig.beat("a", holding=[0]))
    assert [machine.stopping for machine in rig.view.machines()] == [["hangs"]]
    assert placed(rig.beat("a", holding=[])) == [("next", "a", 1)]


def test_a_job_that_cannot_have_started_goes_back():
    rig = Rig(job_timeout=2, max_attempts=1)
    rig.start("a", holding=[])
    rig.send(id="hangs")
    rig.advance(2)
    rig.beat("a", holding=[])
    rig.beat("a", holding=[])
    assert placed(rig.send(id="next", timeout=3600)) == [("next", "a", 1)]
    rig.start("b")
    rig.beat("a", holding=[0, 1])
    assert placed(rig.beat("a", holding=[0])) == [("next", "b", 1)]


def test_a_recalled_job_whose_order_is_still_on_its_way_does_not_go_elsewhere():
    rig = quick_pool(holding=[])
    rig.start("b", slots=30)
    assert len(rig.advance(1)) == 19
    assert not placed(rig.beat("a", holding=[4], seen=5))
    assert ended(rig.done(rig.assignments[5])) == [(1, "finished", 1)]
    assert len(placed(rig.beat("a", holding=[4], seen=24))) == 18


@pytest.mark.parametrize(("seen", "seconds"), [(1, 0), (0, 30)])
def test_a_cancelled_job_keeps_its_room_while_its_order_may_be_on_its_way(seen, seconds):
    rig = Rig()
    rig.start("a", holding=[])
    rig.send(id="cancelled")
    rig.send(id="next")
    rig.send("cancel", id="cancelled")
    while not placed(rig.beat("a", holding=[], seen=seen)):
        rig.advance(1)
    assert rig.now == seconds


def test_a_new_process_gets_no_job_until_it_has_said_what_it_has():
    rig = Rig()
    rig.start("a", has={"gpu": 4})
    rig.beat("a", "2", declared=False)
    assert (rig.send(id="wide", needs={"gpu": 4}), rig.send(id="plain")) == ([], [])
    assert placed(rig.start("a", "2", has={"gpu": 1})) == [("plain", "a", 1)]


def test_a_held_job_that_is_cancelled_may_have_started_and_keeps_its_slot():
    rig = quick_pool(holding=[])
    for job in range(1, 20):
        rig.send("cancel", id=job)
    rig.send("done", id=0)
    assert not placed(rig.send(id="next", timeout=1) + rig.beat("a", holding=[5], seen=24))
    assert placed(rig.beat("a", holding=[], seen=24)) == [("next", "a", 1)]


@pytest.mark.parametrize(("seconds", "is_doubted"), [(0, False), (2, True)])
def test_a_clock_that_is_ahead_does_not_make_a_true_report_look_too_short(seconds, is_doubted):
    rig = on_kafka(machines=1, machine_timeout=0)
    for job in range(6):
        rig.advance(2)
        (assignment,) = rig.send(id=job)
        rig.advance(seconds)
        rig.done(assignment, seconds=0.003, skew=1.5)
    assert bool(rig.view.warnings()) == is_doubted


def test_a_long_job_whose_order_was_held_up_by_lag_is_believed():
    rig = on_kafka(machines=["a"], machine_timeout=0)
    rig.send("tick")
    rig.send(id="j")
    for second in range(150):  # The order goes out after 130 s, and the job takes 20.
        rig.now += 1
        rig.send("tick", seen=1 if second < 130 else rig.offset)
    rig.send("done", id="j", seconds=20)
    assert rig.view.warnings() == []
