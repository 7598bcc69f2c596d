"""`verify` and the monitor, against logs that were tampered with or trimmed."""

import json

import msgpack
import pytest

from glbstream import Job, Machine
from glbstream.agents.audit.verify import verify
from glbstream.agents.log.outputs import home
from glbstream.agents.testing import Harness

HOME = home("default", 4)


@pytest.fixture
async def history():
    async with Harness(policy="simultaneous", epsilon=1, horizon=30, machines=3) as harness:
        for start in range(0, 40, 10):
            await harness.send(*(Job(i, cost=1 + i % 4) for i in range(start, start + 9)), b"junk")
            await harness.assignments()
        await harness.restart(policy="greedy")
        await harness.send(Job("stray", cost=1), partition=(HOME + 1) % 4)
        await harness.assignments()
        yield harness


def partition(harness, kind, number=HOME):
    return harness._log.data[f"glb.{kind}", number]


def changed(record, **fields):
    return record._replace(value=json.dumps(json.loads(record.value) | fields).encode())


async def test_an_honest_history_has_no_faults(history):
    findings = await verify(history._log)
    assert findings.lines() == ["42 records were replayed. No faults were found."]


@pytest.mark.parametrize("trimmed", [False, True])
@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("assignments", "missing"),
        ("assignments", "doubled"),
        ("dead-letters", "missing"),
        ("dead-letters", "doubled"),
    ],
)
async def test_a_missing_or_doubled_answer(history, kind, fault, trimmed):
    partition(history, "jobs").start = 5 * trimmed
    records = partition(history, kind).records
    if fault == "missing":
        del records[-2]
    else:
        partition(history, kind).append([(*records[-2][2:], None)])
    assert (await verify(history._log)).faults[fault] == 1


@pytest.mark.parametrize(
    "fields", [{"machine": "m9"}, {"loads": {"m0": 0.5}}, {"seq": 99}, {"id": "x"}, {"payload": 1}]
)
async def test_an_altered_assignment(history, fields):
    records = partition(history, "assignments").records
    records[20] = changed(records[20], **fields)
    findings = await verify(history._log)
    assert findings.faults == {"different": 1}
    assert (
        f'offset 22: job 22 of pool "default" has the {next(iter(fields))}' in findings.examples[0]
    )


@pytest.mark.parametrize("offset", [41, 10**9, -5])
async def test_a_forged_assignment_is_caught_and_does_not_stall_the_monitor(history, offset):
    assignments = partition(history, "assignments")
    forged = changed(assignments.records[0], id="forged", offset=offset)
    assignments.append([(*forged[2:], None), (None, b"junk", (), None)])
    assert (await verify(history._log)).faults == {"forged": 2}
    await history.send(Job("later", cost=1))
    assert (await history.diagnostics()).jobs >= 38


async def test_a_lost_forward(history):
    partition(history, "jobs").records.pop()
    partition(history, "assignments").records.pop()
    assert (await verify(history._log)).faults == {"missing": 1}


async def test_with_the_start_gone_it_says_what_it_checked(history):
    partition(history, "jobs").start = 15
    partition(history, "assignments").start = 20
    findings = await verify(history._log)
    assert (findings.faults, findings.checked, findings.counted) == ({}, 1, 26)
    assert "The choice of machine was not checked" in findings.limits[0]
    assert "4 records are older than the answers" in findings.limits[1]


async def test_the_monitor_counts_what_was_published_and_not_what_should_have_been(history):
    records = partition(history, "assignments").records
    records[0] = changed(records[0], loads={"m2": 1000})
    published = [a.loads.get("m2", 0) for a in await history.assignments()]
    assert (await history.diagnostics()).loads["m2"] == sum(published) > 1000


async def test_the_monitor_takes_messagepack_as_an_earlier_release_wrote_it():
    async with Harness(policy="greedy", machines=2) as harness:
        await harness.send(msgpack.packb({"id": 1, "cost": 1}))
        await harness.assignments()
        (record,) = records = partition(harness, "assignments").records
        records[0] = record._replace(value=msgpack.packb(msgpack.unpackb(record.value)))
        assert (await harness.diagnostics()).differences == 0


@pytest.mark.parametrize("forged", [False, True])
async def test_the_monitor_counts_what_differs_and_calls_no_machine_drained(forged):
    async with Harness(load="open", policy="greedy", machines=["a", "b"]) as harness:
        await harness.send(Job(1, cost=1), Machine("b", state="draining"), Job(2, cost=1))
        assert [a.machine for a in await harness.assignments()] == ["a", "a"]
        records = partition(harness, "assignments").records
        if forged:
            records[0] = changed(records[0], machine="b", loads={"b": 1.0})
        await harness.diagnostics()
        await harness.restart()
        await harness.send(Job(3, cost=1))
        report = await harness.diagnostics()
    assert report.differences == forged
    assert report.states == {"b": "draining" if forged else "drained"}
    assert report.loads == {"a": 3 - forged, "b": forged}
