"""The dispatcher and the monitor, over the log in memory."""

import math
from collections import Counter

import pytest

from glbstream import Done, GlbstreamError, Job, Machine, Pool, RejectedError
from glbstream.agents.testing import Harness


def jobs(ids, **fields):
    return [Job(i, costs={"a": 1 + i % 3, "b": 2}, **fields) for i in ids]


def totals(assignments):
    return dict(sum((Counter(a.loads) for a in assignments), Counter()))


@pytest.mark.glbstream(policy="greedy", machines=["a", "b"])
async def test_the_fixture_answers_with_an_assignment_or_a_dead_letter(harness):
    first = await harness.dispatch(Job("j", costs={"a": 3, "b": 5}, payload={"k": [1]}))
    assert (first.machine, first.seq, first.offset, first.payload) == ("a", 0, 0, {"k": [1]})
    with pytest.raises(RejectedError, match="duplicate"):
        await harness.dispatch({"id": "j", "cost": 1})
    await harness.send(b"junk")
    assert [(d.reason, d.offset) for d in await harness.dead_letters()] == [
        ("duplicate", 1),
        ("undecodable", 2),
    ]
    report = await harness.diagnostics()
    assert (report.jobs, report.rejected, report.loads) == (1, 2, {"a": 3, "b": 0})


async def test_the_table_holds_the_phase_and_the_points():
    # R = 1·2·(√4 − 1)/1 = 2, which the fifth unit job passes. Half of the other 15 is 7.
    async with Harness(policy="simultaneous", epsilon=1, horizon=20, machines=4) as harness:
        await harness.send(*(Job(i, cost=1) for i in range(6)))
        state = await harness.state()
    assert (state.phase, state.switch_at, state.restart_at, state.epoch) == ("smooth", 5, 12, 0)
    assert (state.threshold, sum(state.loads.values())) == (pytest.approx(2), 6)

    pool = Pool(policy="simultaneous", epsilon=1, horizon=20, machines=4)
    for i in range(6):
        pool.assign(Job(i, cost=1))
    assert pool.state == state


def test_a_queue_pools_open_jobs_are_those_that_wait_or_run():
    pool = Pool(load="queue", machines=["a"], machine_timeout=0)
    for event in (Job(1), Job(2), Job(3), Done(1)):
        pool.apply(event)
    assert pool.state.open_jobs == 2


@pytest.mark.parametrize(
    ("when", "visible"), [("now", 10), ("before_commit", 10), ("after_commit", 25)]
)
async def test_a_crash_changes_nothing(when, visible):
    pool = {"policy": "simultaneous", "epsilon": 1, "horizon": 30, "deliver": "to.{machine}"}
    async with Harness(**pool) as calm, Harness(**pool) as harness:
        await calm.send(*jobs(range(40)))
        await harness.send(*jobs(range(10)))
        await harness.diagnostics()
        await harness.send(*jobs(range(10, 25)))
        await harness.crash(when)
        await harness.send(*jobs(range(25, 40)))
        assert len(await harness.assignments()) == visible
        await harness.restart()
        assignments = await harness.assignments()
        assert assignments == await calm.assignments()
        assert await harness.assignments("to.a") == [a for a in assignments if a.machine == "a"]
        assert (await harness.diagnostics()).loads == totals(assignments)


async def test_a_job_sent_while_it_is_down_has_no_answer_yet(harness):
    await harness.crash()
    with pytest.raises(GlbstreamError, match="down"):
        await harness.dispatch(jobs([1])[0])
    await harness.restart()
    assert [a.id for a in await harness.assignments()] == [1]


async def test_pools_are_apart_and_strays_go_home():
    async with Harness({"pools": {"x": {"policy": "greedy"}, "y": {"policy": "hash"}}}) as harness:
        for partition, pool in enumerate(["x", "x", "y", "z"]):
            await harness.send(*jobs([partition], pool=pool), partition=partition)
        assert sorted((a.pool, a.seq) for a in await harness.assignments()) == [
            ("x", 0),
            ("x", 1),
            ("y", 0),
        ]
        assert [letter.reason for letter in await harness.dead_letters()] == ["unknown_pool"]


async def test_a_copy_goes_where_the_machine_was_listening_at_the_time():
    async with Harness(machines=[{"name": "a", "topic": "old"}, "b", "c"]) as harness:
        await harness.send(
            Job(1, costs={"a": 1}, payload="work"),
            Machine("a", topic="new"),
            Machine("b", topic="new"),
            Job(2, options=[{"a": 1, "b": 1, "c": 1}]),
        )
        assert [(a.id, a.payload) for a in await harness.assignments("old")] == [(1, "work")]
        assert [a.id for a in await harness.assignments("new")] == [2]


async def test_new_settings_keep_machines_loads_and_open_jobs():
    async with Harness(policy="greedy", load="open", machines=["a", "b"]) as harness:
        await harness.send(Machine("c"), *(Job(i, cost=2**i) for i in range(3)), time=0)
        await harness.diagnostics()
        await harness.restart()
        assert (await harness.state()).epoch == 0
        await harness.restart(policy="least-loaded", p=math.inf, machines=["a"], job_timeout=10)
        state = await harness.state()
        assert (state.epoch, state.open_loads) == (1, {"a": 1, "b": 2, "c": 4})
        assert state.machines == {"a": "active", "b": "draining", "c": "active"}
        await harness.send(Done(2), time=1)
        assert (await harness.dispatch(Job(3, cost=8), time=2)).machine == "c"
        await harness.send(Done("other"), time=10)
        report = await harness.diagnostics()
        assert (report.p, report.norm, report.epoch) == ("inf", 12, 1)
        assert (report.open_loads, report.states) == ({"a": 0, "b": 0, "c": 8}, {"b": "drained"})


async def test_a_report_on_a_huge_fleet_still_fits_in_a_record():
    async with Harness(policy="greedy", machines=[f"{i:0200}" for i in range(10_000)]) as harness:
        await harness.dispatch(Job(1, costs={f"{9999:0200}": 5}))
        await harness.diagnostics()
        sizes = [len(r.value or b"") for p in harness._log.data.values() for r in p.records]
        (record,) = [
            r for (topic, _), p in harness._log.data.items() if "diag" in topic for r in p.records
        ]
    assert max(sizes) < 990_000
    assert f'"{9999:0200}":5.0'.encode() in record.value
    assert b'"machines_left_out":7500' in record.value


async def test_new_settings_do_not_bring_a_removed_machine_back():
    async with Harness(machines=["a", "b", "c"]) as harness:
        await harness.send(Machine("a", state="removed"), Machine("b", state="removed"))
        await harness.state()
        await harness.restart(machines=[{"name": "a", "speed": 2}, "c"])
        assert (await harness.state()).machines == {"a": "removed", "b": "removed", "c": "active"}


async def test_copies_of_wide_gangs_keep_each_transaction_small():
    def gang(id, size):
        return Job(id, options=[{f"m{i}": 1 for i in range(100)}], payload="x" * size)

    async with Harness(machines=100, deliver="to.{machine}") as harness:
        await harness.send(gang("huge", 400_000), *(gang(i, 100_000) for i in range(8)))
        assert [a.id for a in await harness.assignments("to.m99")] == list(range(8))
        assert [(d.reason, d.offset) for d in await harness.dead_letters()] == [
            ("undeliverable", 0)
        ]
        copies = harness._log.data["to.m99", 0]
        assert copies.end - len(copies.records) == 8  # a marker for each transaction


async def test_a_changelog_that_lost_its_tail_is_refused_and_the_monitor_follows_a_fresh_start():
    async with Harness(policy="greedy") as harness:
        await harness.dispatch(jobs([1])[0])
        changelog = harness._log.data["glb.dispatcher-changelog", 3]
        kept = len(changelog.records)
        await harness.dispatch(jobs([2])[0])
        await harness.restart(policy="cheapest")
        assert (await harness.diagnostics()).jobs == 2
        del changelog.records[kept:]
        with pytest.raises(GlbstreamError, match="stops at offset 1, behind the group"):
            await harness.restart()
        await harness.restart({"accept_loss": True})
        assert (await harness.dispatch(jobs([3])[0])).seq == 0
        assert (await harness.diagnostics()).jobs == 1


async def test_an_accepted_loss_is_committed_at_once():
    async with Harness({}) as harness:
        await harness.crash()
        await harness.send(*jobs(range(3)))
        harness._log.data["glb.jobs", 3].start = 3
        await harness.restart({"accept_loss": True})
        await harness.restart({})
        assert (await harness.dispatch(jobs([3])[0])).offset == 3
