"""A job's order, delays, limits and result, and what a machine may hold."""

import json

import pytest

from glbstream import codec, limits
from glbstream.engine.queue.views.view import JobInHand

from .rig import Rig, ended, placed, told


def simulated(machines=1, **settings):
    return Rig(machines=machines, machine_timeout=0, **settings)


def run_all(rig):
    """Finish the jobs in the order in which they start, and return their ids."""
    while len(rig.results) < len(rig.assignments):
        rig.done(rig.assignments[len(rig.results)])
    return [assignment.id for assignment in rig.assignments]


def test_priority_goes_first_and_then_short_jobs_but_none_starves():
    rig = simulated(learn=False)
    rig.send(id="running")
    rig.send(id="long", cost=10)
    rig.send(id="short", cost=1)
    rig.send(id="low", cost=1, priority=-1)
    rig.advance(40)
    rig.send(id="late and short", cost=1)
    rig.send(id="urgent", cost=100, priority=1)
    assert run_all(rig) == ["running", "urgent", "short", "long", "late and short", "low"]


@pytest.mark.parametrize("first_free", [0, 1])
def test_an_urgent_job_gets_the_first_free_slot_of_like_machines(first_free):
    rig = simulated(2)
    for job in range(8):
        rig.send(id=job)
    rig.send(id="urgent", priority=1)
    assert placed(rig.done(rig.assignments[first_free])) == [("urgent", f"m{first_free}", 1)]


def test_a_job_waits_for_a_machine_that_suits_it_until_that_one_overruns():
    rig = simulated(2, learn=False)
    for job in (1, 2):
        rig.send(id=job, costs={"m0": 1, "m1": 10})
    assert placed(rig.assignments) == [(1, "m0", 1)]
    assert rig.advance(5) == []
    rig.now += 900
    assert placed(rig.advance(1)) == [(2, "m1", 1)]


def test_a_job_that_had_no_machine_keeps_its_place():
    rig = Rig()
    rig.send(id="early")
    rig.start("a", slots=1)
    rig.send(id="stranded", costs={"b": 1})
    rig.advance(9)
    rig.send("machine", name="a", group="b")
    rig.send(id="late")
    assert run_all(rig) == ["early", "stranded", "late"]


def test_machines_that_join_share_a_backlog():
    rig = Rig()
    for job in range(60):
        rig.send(id=job)
    for name in "abc":
        rig.start(name)
    assert sorted(run_all(rig)) == list(range(60))
    assert [sum(a.machine == name for a in rig.assignments) for name in "abc"] == [20] * 3


def test_delay_expiry_and_timeout():
    rig = simulated(job_timeout=100, max_attempts=1)
    rig.send(id="slow", delay=2, timeout=5)
    rig.send(id="stale", delay=3, expires=6)
    rig.send(id="patient", delay=3)
    assert (rig.advance(1), rig.view.delayed) == ([], 3)
    assert placed(rig.advance(1)) == [("slow", "m0", 1)]
    assert rig.advance(3) == []
    assert ended(rig.advance(1)) == [("stale", "failed", 0)]
    assert ended(rig.advance(1)) == [("slow", "failed", 1)]
    assert rig.advance(99) == []
    rig.advance(1)
    assert [(result.waited, result.error) for result in rig.results] == [
        (3, "It expired, as it was still waiting after 6 s."),
        (0, "It timed out after 5 s."),
        (4, "It timed out after 100 s."),
    ]


def test_the_retry_delay_doubles_up_to_a_minute():
    rig, waits = simulated(retry_delay=10, max_attempts=6), []
    rig.send(id=1)
    while not ended(rig.done(rig.assignments[-1], error="no")):
        start = rig.now
        while not rig.advance(1):
            pass
        waits.append(rig.now - start)
    assert waits == [10, 20, 40, 60, 60]


def test_only_a_failed_or_cancelled_id_may_be_used_again():
    rig = simulated(3)
    for job in ("finished", "failed", "cancelled"):
        rig.send(id=job)
        assert rig.send(id=job)[0].reason == "duplicate"
    rig.send("done", id="finished")
    assert ended(rig.send("done", id="failed", error="no", retry=False)) == [
        ("failed", "failed", 1)
    ]
    rig.send("cancel", id="cancelled")
    assert rig.send(id="finished")[0].reason == "duplicate"
    assert len(placed(rig.send(id="failed") + rig.send(id="cancelled"))) == 2
    assert rig.send("done", id="failed", seq=1) == rig.send("cancel", id="unknown") == []


def test_an_assignment_that_stays_missing_goes_back():
    rig = Rig(machine_timeout=4, max_attempts=1)
    rig.start("a", slots=3)
    rig.send(id=1)
    rig.send(id="heard")
    assert rig.advance(4, [("a", "1", [1])]) == []
    assert placed(rig.advance(1, [("a", "1", [1])])) == [(1, "a", 1)]
    rig.send(id="heard too")
    assert ended(rig.advance(5, [("a", "1", [1, 3])])) == [(1, "failed", 1)]


def test_a_machine_that_misses_all_its_orders_is_named_and_costs_no_attempt():
    rig = Rig(machine_timeout=4, max_attempts=1)
    rig.start("a")
    rig.send(id=1)
    assert not ended(rig.advance(60, [("a", "1", [])]))
    assert "misses its orders" in rig.view.warnings()[0]
    rig.start("b")
    rig.advance(5, [("a", "1", []), "b"])
    assert placed(rig.assignments[-1:]) == [(1, "b", 1)]


def test_a_machine_that_comes_back_holding_a_job_has_no_room_for_another():
    rig = Rig(machine_timeout=2)
    rig.start("a")
    rig.send(id=1)
    rig.send(id=2)
    rig.advance(2)
    assert not placed(rig.beat("a", holding=[0]))
    bodies = rig.done(rig.assignments[0])
    assert (ended(bodies), placed(bodies)) == ([(1, "finished", 1)], [(2, "a", 1)])


def test_lead_needs_a_measured_time_and_held_jobs_spend_nothing():
    rig = Rig(lead=0.25, machine_timeout=3, job_timeout=2, max_attempts=1)
    rig.start("a")
    for job in range(9):
        rig.send(id=job)
    assert len(rig.assignments) == 1
    for job in range(2):
        rig.send("done", id=job, seconds=0.1)
    assert [job.start for job in rig.view.jobs_on("a")] == [0, None, None]
    assert ended(rig.advance(2)) == [(2, "failed", 1)]
    assert rig.view.jobs_on("a")[0] == JobInHand(3, None, 3, 2.0)
    assert ended(rig.advance(1)) == [(3, "failed", 1)]
    assert placed(rig.start("b")) == [(4, "b", 1)]


def test_lead_is_capped_by_count_and_long_jobs_get_none():
    for seconds, most in [(0, 1025), (0.3, 1)]:
        rig = simulated(lead=0.25)
        for job in range(8):
            rig.send(id=job)
            rig.send("done", id=job, seconds=seconds)
        for job in range(8, 1100):
            rig.send(id=job)
        assert rig.view.running == most


def test_a_full_pool_names_its_setting_and_keeps_what_it_has():
    rig = Rig(max_waiting=2, max_waiting_bytes=1000)
    rig.send(id=1, payload="x" * 600)
    (refusal,) = rig.send(id=2, payload="x" * 600)
    assert (refusal.reason, refusal.message.split()[-1]) == ("pool_full", "max_waiting_bytes.")
    rig.send(id=2, delay=1)
    (refusal,) = rig.send(id=3)
    assert (refusal.reason, refusal.message.split()[-1]) == ("pool_full", "max_waiting.")
    rig.start("a", slots=9)
    rig.advance(1)
    assert run_all(rig) == [1, 2]
    assert rig.view.bytes == 0


@pytest.mark.parametrize(
    "fields", [{"options": [{"a": 1}]}, {"priority": "high"}, {"delay": -1}, {"kind": ""}]
)
def test_a_bad_field_is_named(fields):
    (refusal,) = simulated().send(id=1, **fields)
    assert refusal.reason == "invalid"
    assert next(iter(fields)) in refusal.message


@pytest.mark.parametrize("size", [800_000, limits.EVENT_BYTES])
def test_a_done_that_is_too_large_fails_its_attempt(size):
    rig = simulated(max_attempts=1)
    (assignment,) = rig.send(id=1, headers=[("large", b"h" * 200_000)])
    assert ended(rig.done(assignment, result="x" * size)) == [(1, "failed", 1)]
    assert "elsewhere" in rig.results[0].error


def test_no_record_outgrows_kafkas_limit():
    rig = Rig(max_attempts=1)
    assert (
        rig.send(id=0, payload="x" * 899_000, headers=[("h", b"h" * 60_000)])[0].reason
        == "too_large"
    )
    for job in range(20):
        rig.send(id="\x01" * 1020 + str(job), payload="x" * 890_000, headers=[("h", b"h" * 50_000)])
    rig.start("\x01" * 200, "\x01" * 200)
    rig.done(rig.assignments[0], error="first" + "\x01" * 140_000 + "last")
    rig.done(rig.assignments[1], result="x" * 890_000)
    assert rig.results[0].error.replace("\x01", "") == "first…last"
    assert rig.results[1].status == "finished"
    assert max(len(codec.encode_json(o.body)) for o in rig.outputs) + 50_000 + 1024 < 990_000
    assert max(map(len, rig.records.values())) < 990_000


@pytest.mark.parametrize("packed", [False, True])
def test_a_result_has_its_jobs_encoding_and_headers(packed):
    rig = simulated()
    (assignment,) = rig.send(id=1, packed=packed, headers=[("trace", b"t")])
    rig.done(assignment, packed=not packed, result={"file": [1, "é"]})
    output = rig.outputs[-1]
    assert (output.packed, output.envelope.headers) == (packed, [("trace", b"t")])
    assert json.loads(codec.output_json(output.body, packed))["result"] == {"file": [1, "é"]}


def test_each_ended_attempt_is_reported_to_whoever_watches():
    rig, seen = simulated([{"name": "a", "speed": 2}, "b"], retry_delay=0, learn=False), []
    rig.send(id=1, cost=4)
    for report in ({"error": "no"}, {}):
        rig.now += 3
        rig.pool.keeps_journal = True
        pool = rig.pool
        rig.send("done", id=1, **report)
        seen += pool.effects.journal["default"]
    assert [(a.machine, a.start, a.end, a.outcome, a.error, a.on_machines) for a in seen] == [
        ("a", 0, 3, "failed", "no", {}),
        ("b", 3, 6, "finished", None, {"a": 2, "b": 4}),
    ]
    assert rig.pool.loads == {"a": 0, "b": 4}


def test_ticks_are_wanted_only_while_there_is_something_to_wait_for():
    rig = Rig(machine_timeout=2)
    assert not rig.pool.queue.wants_ticks
    assert told(rig.start("a")) == [("welcome", "a", "1")]
    assert rig.pool.queue.wants_ticks
    rig.advance(2)
    assert not rig.pool.queue.wants_ticks
    rig.send(id=1)
    assert rig.pool.queue.wants_ticks
