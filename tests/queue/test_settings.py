"""A queue pool's policy, changes of its settings, and `Pool`."""

import pytest

from glbstream import InputError, Job, Pool, RejectedError
from glbstream.events import Done, Tick
from glbstream.policies import BUILT_IN
from glbstream.settings.policy_names import RESETTING

from .rig import Rig, ended, placed, told


def test_another_policy_makes_the_plan():
    def machines(policy):
        rig = Rig(policy=policy, machine_timeout=9, learn=False)
        for name, speed in [("a", 1), ("b", 4), ("c", 1)]:
            rig.start(name, speed=speed, slots=9)
        rig.send("machine", name="silent", speed=100)
        return "".join(rig.send(id=job, cost=4)[0].machine for job in range(6))

    assert machines("round-robin") == "abcabc"
    assert machines("cheapest") == "bbbbbb"
    assert machines("earliest-finish") == "bbbacb"


@pytest.mark.parametrize("policy", sorted(set(BUILT_IN) - set(RESETTING)))
def test_every_policy_sees_its_jobs_through(policy):
    rig = Rig(policy=policy, machines=3, machine_timeout=0)
    for job in range(9):
        rig.send(id=job)
    for job in range(9):
        rig.done(rig.assignments[job])
    assert sorted(result.id for result in rig.results) == list(range(9))
    assert set(rig.pool.open_loads.values()) == {0}


def test_a_change_of_load_waits_until_no_job_is_unended():
    rig = Rig(load="open", machines=1, machine_timeout=0)
    rig.send(id="open", cost=1)
    rig.configure(load="queue")
    assert (rig.pool.queue, rig.notices) == (None, ["the change of load waits"])
    rig.send("done", id="open")
    assert rig.send(id="open")[0].reason == "duplicate"
    assert placed(rig.send(id="queued") + rig.send(id="large", payload="x" * 999)) == [
        ("queued", "m0", 1)
    ]

    rig.configure(load="total")
    rig.send("done", id="queued")
    assert rig.pool.queue
    assert ended(rig.send("cancel", id="large")) == [("large", "cancelled", 1)]
    assert not [kind for kind, _ in rig.records if kind.startswith("queue")]
    assert rig.send(id="queued", cost=1)[0].reason == "duplicate"
    assert placed(rig.send(id="total", cost=1)) == [("total", "m0", None)]
    assert [assignment.seq for assignment in rig.assignments] == [0, 1, 2, 3]


def test_a_change_of_settings_acts_at_the_next_event():
    rig = Rig(machines=["a"], machine_timeout=0)
    for job in range(4):
        rig.send(id=job)
    rig.configure(machines=[{"name": "a", "slots": 2}, "b"])
    assert sorted(machine for _, machine, _ in placed(rig.send("tick"))) == ["a", "b"]


def test_a_shorter_machine_timeout_holds_once_the_machine_has_been_told():
    rig = Rig(machine_timeout=30)
    rig.start("a")
    rig.configure(machine_timeout=3)
    rig.advance(10)
    (welcome,) = rig.beat("a")
    assert (welcome.machine_timeout, rig.notices) == (3, ["settings changed"])
    rig.advance(10)  # It may be asleep for a quarter of the old timeout.
    assert rig.states == {"a": "ready"}
    rig.advance(1)
    assert rig.states == {"a": "lost"}


def test_with_heartbeats_off_a_process_that_beats_gets_its_jobs():
    rig = Rig(machine_timeout=0)
    rig.send(id=1)
    assert told(rig.start("a")) == [("welcome", "a", "1"), ("run", "a", "1")]
    assert rig.advance(100) == []


def test_with_heartbeats_turned_on_a_machine_must_beat():
    rig = Rig(machines=["busy", "idle"], machine_timeout=0)
    rig.send(id=1, costs={"busy": 1})
    rig.configure(machine_timeout=3)
    rig.advance(3)
    assert rig.states == {"busy": "lost", "idle": "silent"}


def simulated_pool(**settings):
    return Pool(load="queue", machines=["a"], machine_timeout=0, **settings)


def test_pool_passes_python_objects_through():
    pool, thing = simulated_pool(), object()
    assert pool.apply(Job(1, payload=thing), time=1.8e9)[0].payload is thing
    assert pool.apply({"id": 2, "payload": {"b": b"\x00"}}, time=1.8e9 + 1) == []
    result, assignment = pool.apply({"type": "done", "id": 1, "result": b"\xff"}, time=1.8e9 + 3)
    assert (result.result, result.seconds, assignment.payload) == (b"\xff", 3, {"b": b"\x00"})
    (result,) = pool.apply(Done(2, result=thing))
    assert (result.result, result.waited) == (thing, 2)


def test_a_restored_pool_goes_on_as_the_saved_one_does():
    pool = simulated_pool()
    for job in range(40):
        pool.apply(
            Job(job, cost=job % 7, payload={"n": "x" * 20 * job}, priority=job % 2), time=job
        )
    copy, running = Pool.restore(pool.save()), 0
    for time in range(40, 79):
        outputs = pool.apply(Done(running), time=time)
        assert copy.apply(Done(running), time=time) == outputs
        running = outputs[-1].id


def test_a_refused_event_loses_nothing_that_came_due_with_it():
    pool = simulated_pool()
    pool.apply(Job(1, delay=5, payload=[1]), time=0)
    with pytest.raises(RejectedError, match="duplicate"):
        pool.apply(Job(1), time=6)
    for each in (Pool.restore(pool.save()), pool):
        assert [(a.id, a.payload) for a in each.apply(Tick())] == [(1, [1])]
        assert each.apply(Tick()) == []


def test_a_payload_that_cannot_be_saved_is_named_and_spoils_no_later_save():
    pool = simulated_pool()
    pool.apply(Job("odd", payload=object()))
    pool.apply(Job("plain"))
    with pytest.raises(InputError, match='Job "odd" cannot be saved'):
        pool.save()
    pool.apply(Done("odd"))
    assert ended(Pool.restore(pool.save()).apply(Done("plain"))) == [("plain", "finished", 1)]
