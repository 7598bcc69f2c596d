"""Jobs that follow other jobs. The rig restores its pool after every event."""

import msgspec
import pytest

from glbstream import Job, Pool, limits
from glbstream.engine.queue.model import ended as ended_jobs
from glbstream.events import Assignment, Done

from ..rig import Rig, ended, only, placed


def new_rig(**settings):
    machines = [{"name": "m", "slots": 9}]
    return Rig(**{"machines": machines, "machine_timeout": 0, "max_attempts": 1} | settings)


def finish(rig, job_id, **fields):
    return rig.send("done", id=job_id, **fields)


def inputs_in(bodies):
    (assignment,) = only(Assignment, bodies)
    return msgspec.json.decode(msgspec.json.encode(assignment.inputs))


@pytest.mark.parametrize("order", ["ab+", "+ab", "a+b", "b+a"])
def test_a_job_starts_when_its_parents_have_finished_and_has_their_results_in_order(order):
    rig = new_rig()
    for job in order:
        if job == "+":
            last = rig.send(id="join", after=["b", "a", "b"])
        else:
            rig.send(id=job)
            last = finish(rig, job, result={"from": job})
    assert placed(rig.assignments)[-1] == ("join", "m", 1)
    assert inputs_in(last) == [{"from": "b"}, {"from": "a"}, {"from": "b"}]


def test_inputs_come_in_the_childs_own_encoding():
    rig = new_rig()
    rig.send(id="parent", packed=True)
    rig.send("done", id="parent", result={"n": [1, 2]}, packed=True)
    assert inputs_in(rig.send(id="json", after=["parent"])) == [{"n": [1, 2]}]
    (packed,) = rig.send(id="packed", after=["parent"], packed=True)
    assert msgspec.msgpack.decode(packed.inputs[0]) == {"n": [1, 2]}


def test_pool_gives_inputs_as_python_values():
    pool = Pool(load="queue", machines=1, machine_timeout=0)
    pool.apply(Job("a"))
    pool.apply(Job("b", after=["a"]))
    assert pool.apply(Done("a", result={"raw": b"\xff"}))[-1].inputs == [{"raw": b"\xff"}]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"type": "done", "error": "disk full"}, "failed: disk full"),
        ({"type": "cancel"}, "was can"),
    ],
)
def test_a_failure_passes_down_with_its_first_cause_and_a_clean_up_runs(event, cause):
    rig = new_rig()
    rig.send(id="root")
    rig.send(id="other")
    rig.send(id="child", after=["root", "other"])
    rig.send(id="grandchild", after=["child"])
    rig.send(id="tidy", after=["grandchild", "other"], always=True)
    assert not placed(rig.send(id="root", **event))
    rig.send(id="latecomer", after=["grandchild"])
    assert ended(rig.results[1:]) == [
        (job, "cancelled", 0) for job in ("child", "grandchild", "latecomer")
    ]
    assert all(f'job "root" {cause}' in result.error for result in rig.results[1:])
    assert inputs_in(finish(rig, "other", result=7)) == [None, 7]


def test_a_child_waits_through_its_parents_retries():
    rig = new_rig(max_attempts=2)
    rig.send(id="parent")
    rig.send(id="child", after=["parent"])
    assert finish(rig, "parent", error="once") == []
    assert placed(rig.advance(1)) == [("parent", "m", 2)]
    assert placed(finish(rig, "parent")) == [("child", "m", 1)]


@pytest.mark.parametrize("size", [1, 2, 40])
def test_a_circle_fails_its_jobs_and_cancels_what_follows(size):
    rig = new_rig()
    rig.send(id="follows", after=[0])
    for job in range(size):
        rig.send(id=job, after=[(job + 1) % size])
    statuses = {result.id: result.status for result in rig.results}
    assert statuses == dict.fromkeys(range(size), "failed") | {"follows": "cancelled"}
    assert all("circle" in result.error for result in rig.results)


def test_a_diamond_that_comes_backwards_is_no_circle():
    rig = new_rig()
    for job, after in [("d", ["b", "c"]), ("c", ["a"]), ("b", ["a"]), ("a", ["first"])]:
        rig.send(id=job, after=after)
    rig.send(id="first")
    for job in ("first", *"abcd"):
        finish(rig, job)
    assert ended(rig.results) == [(job, "finished", 1) for job in ("first", *"abcd")]


def test_an_unknown_parent_blocks_until_it_comes_or_the_job_expires():
    rig = new_rig()
    rig.send(id="patient", after=["late"])
    rig.send(id="hurried", after=["late"], expires=5)
    assert rig.advance(4) == []
    assert ended(rig.advance(1)) == [("hurried", "failed", 0)]
    rig.send(id="late")
    assert placed(finish(rig, "late")) == [("patient", "m", 1)]


def test_blocked_jobs_are_no_backlog():
    rig = new_rig()
    rig.send(id=1, after=["late"], cost=100)
    assert (rig.view.waiting, rig.view.backlog(), rig.view.blocked) == (0, {None: 0}, {"after": 1})


def test_a_parent_that_ended_too_long_ago_fails_a_new_child_and_not_an_old_one(monkeypatch):
    monkeypatch.setattr(ended_jobs, "KEPT_JOBS", 1)
    rig = new_rig()
    rig.send(id="old child", after=[0, "slow"])
    for job in range(70):
        rig.send(id=job)
        finish(rig, job, result=job)
    (result, _) = rig.send(id="new child", after=[1])
    assert (result.status, "too long ago" in result.error) == ("failed", True)
    rig.send(id="slow")
    assert inputs_in(finish(rig, "slow")) == [0, None]


@pytest.mark.parametrize(("size", "fits"), [(440_000, True), (460_000, False)])
def test_inputs_have_a_limit(size, fits):
    rig = new_rig()
    rig.send(id="join", after=["a", "b"])
    for job in "ab":
        rig.send(id=job)
        last = finish(rig, job, result="x" * size)
    if fits:
        assert inputs_in(last) == ["x" * size] * 2
    else:
        assert ended(last)[-1] == ("join", "failed", 0)
        assert "Store large results elsewhere" in rig.results[-1].error


def test_after_has_a_limit():
    (refusal,) = new_rig().send(id="join", after=[0] * (limits.PARENTS + 1))
    assert (refusal.reason, '"after"' in refusal.message) == ("invalid", True)


def test_a_job_with_inputs_waits_for_a_machine_that_passes_them_on():
    rig = Rig()
    rig.start("old")
    rig.send(id="parent")
    rig.send(id="child", after=["parent"])
    assert not placed(finish(rig, "parent", result=1))
    assert "too old" in rig.view.status("child").why
    rig.send("machine", name="new")
    assert placed(rig.beat("new", protocol=2)) == [("child", "new", 1)]


def test_a_retried_graph_resumes_and_runs_nothing_twice():
    rig, order = new_rig(), "bc"
    after = {"a": None, "b": ["a"], "c": ["a", "b"]}
    for job, parents in after.items():
        rig.send(id=job, after=parents)
    finish(rig, "a", result="kept")
    finish(rig, "b", error="no")
    offsets = {job: rig.view.status(job).offset for job in order}
    for job in order * 2:
        rig.send(id=job, after=after[job], retry_of=offsets[job])
    assert inputs_in(finish(rig, "b", result="mended")) == ["kept", "mended"]
    finish(rig, "c")
    for job in order:
        assert rig.send(id=job, after=after[job], retry_of=offsets[job]) == []
    assert [assignment.id for assignment in rig.assignments] == list("abbc")


def test_a_join_fails_as_soon_as_its_inputs_are_too_large_and_keeps_no_more():
    rig = new_rig()
    rig.send(id="join", after=list(range(1000)))
    for job in range(3):
        rig.send(id=job)
        last = finish(rig, job, result="x" * 400_000)
    assert ended(last) == [(2, "finished", 1), ("join", "failed", 0)]
    assert not [kind for kind, _ in rig.records if kind == "queue-parent"]
