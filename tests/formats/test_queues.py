"""A stored queue pool opens whole. Under newer rules it keeps its promises, if not its choices."""

import json
from collections import Counter, defaultdict

import pytest

from glbstream import Done, Pool
from glbstream.agents.audit.verify import verify
from glbstream.agents.log.outputs import home
from glbstream.agents.partition.store import stored_pool
from glbstream.codec.stored import unpack
from glbstream.rules import RULES

from . import queue_run
from .snapshots import RECORDED, harness_of, read

HOME = home("default", 4)


@pytest.fixture(params=RECORDED[1:])
def queue(request):
    return read(request.param)["queue"]


@pytest.fixture
def older():
    """A pool under the last rules that are not replayed."""
    return read(2)["queue"]


def records(sample, kind):
    return next(own for *place, _, own in sample["topics"] if place == [f"glb.{kind}", HOME])


def published(sample, kind):
    return [json.loads(record[3]) for record in records(sample, kind)]


def unended(sample):
    jobs = {event["id"] for event in published(sample, "jobs") if "type" not in event}
    return jobs - {result["id"] for result in published(sample, "results")}


def seconds_with_no_new_work(sample):
    """Each later second, with its events about machines and pauses. The last goes on repeating."""
    seconds = defaultdict(list)
    for time, value in sample["later"]:
        if (event := json.loads(value)).get("type") in ("machine", "heartbeat", "resume"):
            seconds[time].append(event)
    last = max(seconds)
    return [*seconds.items(), *((last + more, seconds[last]) for more in range(1, 6))]


def may_end_unfinished(sample):
    """The jobs that may expire, or whose parents did not finish or have yet to be sent."""
    jobs = [event for event in published(sample, "jobs") if "type" not in event]
    return {job["id"] for job in jobs if "expires" in job or "after" in job}


def missing_parents(sample):
    jobs = [event for event in published(sample, "jobs") if "type" not in event]
    named = {parent for job in jobs for parent in job.get("after", ())}
    return [{"id": id} for id in sorted(named - {job["id"] for job in jobs})]


async def see_to_the_end(harness, sample, every=None):
    """Machines now finish each job within a second. `every` is awaited after each second."""
    ended = {event["seq"] for event in published(sample, "jobs") if event.get("type") == "done"}
    await harness.send(*missing_parents(sample))
    for time, events in seconds_with_no_new_work(sample):
        await harness.advance(time - harness._log.now)
        attempts = [a for a in await harness.assignments() if a.seq not in ended]
        ended |= {a.seq for a in attempts}
        await harness.send(*events, *(Done(a.id, seq=a.seq) for a in attempts))
        await harness.state()
        if every:
            await every(time)


async def test_each_job_of_a_deployment_ends_once(queue):
    before = len(records(queue, "results"))
    async with harness_of(queue) as harness:
        await see_to_the_end(harness, queue)
        results, assignments = (await harness.results())[before:], await harness.assignments()
        assert (await harness.diagnostics()).differences == 0
        assert not (await verify(harness._log)).faults
    jobs = [*unended(queue), *(job["id"] for job in missing_parents(queue))]
    assert len(jobs) > 10 and Counter(result.id for result in results) == Counter(jobs)
    assert {r.id for r in results if r.status != "finished"} <= may_end_unfinished(queue)
    assert [a.seq for a in assignments] == list(range(len(assignments)))
    sent = {e["id"]: e.get("payload") for e in published(queue, "jobs") if "type" not in e}
    assert all(a.payload == sent.get(a.id) for a in assignments)


def test_each_job_of_a_saved_pool_ends_once(queue):
    pool, ids = Pool.restore(queue["saved_pool"]), range(2, 2 * queue_run.STOP + 2)
    states = {id: pool.status(id).state for id in ids}
    jobs = [id for id in ids if states[id] in ("blocked", "waiting", "running")]
    assert set(jobs) == set(queue.get("saved_pool_unended") or unended(queue))
    events, results = missing_parents(queue), []
    jobs += [job["id"] for job in events]
    for time, later in seconds_with_no_new_work(queue):
        events += [*later, *(Done(id) for id in jobs if pool.status(id).state == "running")]
        results += [o for e in events for o in pool.apply(e, time=time) if hasattr(o, "status")]
        events = []
    assert Counter(result.id for result in results) == Counter(jobs)
    assert {r.id for r in results if r.status != "finished"} <= may_end_unfinished(queue)


async def test_what_was_learned_is_kept(queue):
    """The last report is the storing release's own word, and the machine c is the slow one."""
    reported = published(queue, "diagnostics")[-1]["estimates"]
    async with harness_of(queue) as harness:
        pools = [
            await stored_pool(harness._log, "default"),
            Pool.restore(queue["saved_pool"])._core,
        ]
    deployed, saved = (pool.queue.view.estimates(100) for pool in pools)
    assert deployed.samples == reported["samples"] > 15 < saved.samples
    assert deployed.error == pytest.approx(reported["error"])
    for estimates in (deployed, saved):
        seconds = {row.on: row.seconds for row in estimates.rows if row.kind == "x"}
        assert seconds["c"] > 1.5 * seconds["g"]


async def test_under_the_same_rules_it_makes_the_same_choices(queue):
    async with harness_of(queue) as harness:
        for time, value in queue["later"]:
            await queue_run.send(harness, time, value)
        answers = await queue_run.answers(harness)
        assert not (await verify(harness._log)).faults
    if queue.get("rules") == RULES:
        assert answers == queue["answers"]
        then = queue_run.pool_answers(Pool.restore(queue["saved_pool"]), queue["saved_pool_later"])
        assert json.dumps(then) == json.dumps(queue["saved_pool_then"])


def compact(harness):
    """As Kafka does in time. Only the latest record with each key is left."""
    table = harness._log.data["glb.dispatcher-changelog", HOME]
    latest = {record.key: record for record in table.records}
    table.records = [r for r in table.records if latest[r.key] is r and r.value is not None]
    return unpack(table.records[-1].value)["offset"]


@pytest.mark.parametrize("is_compacted", [False, True])
async def test_verify_replays_from_the_first_commit_that_it_can(older, is_compacted):
    async def restart(time):
        if time == 50 and is_compacted:
            starts.append(compact(harness))
        if time % 7 == 0:
            await harness.restart()

    async with harness_of(older) as harness:
        starts = [offset for group, at, offset in older["groups"] if (group, at) == ("glb", HOME)]
        await see_to_the_end(harness, older, restart)
        findings, jobs = await verify(harness._log), harness._log.data["glb.jobs", HOME].records
        assert not findings.faults
        assert findings.counted == sum(record.offset < starts[-1] for record in jobs)
        assert findings.checked == len(jobs) - findings.counted > 100
        assert f"no choices were replayed there before offset {starts[-1]:,}." in findings.limits[0]

        assignments = harness._log.data["glb.assignments", HOME].records
        changed = json.loads(assignments[-1].value) | {"machine": "another"}
        assignments[-1] = assignments[-1]._replace(value=json.dumps(changed).encode())
        assert (await verify(harness._log)).faults == {"different": 1}


@pytest.mark.parametrize(
    ("kind", "place", "copies", "fault"),
    [
        ("results", 5, 0, "missing"),
        ("results", 5, 2, "doubled"),
        ("assignments", 0, 0, "different"),
        ("assignments", 5, 0, "different"),
        ("assignments", -1, 0, "missing"),
    ],
)
@pytest.mark.parametrize("is_upgraded", [False, True])
async def test_verify_finds_what_was_lost_or_doubled_under_older_rules(
    older, kind, place, copies, fault, is_upgraded
):
    own = records(older, kind)
    place %= len(own)
    own[place : place + 1] *= copies
    harness = harness_of(older)
    if is_upgraded:
        async with harness:
            pass
    assert (await verify(harness._log)).faults == {fault: 1}


def set_the_monitor_back(sample, share):
    """Leave it only a share of its commits."""
    own = records(sample, "monitor-changelog")
    ends = [0, *(place + 1 for place, record in enumerate(own) if b"position" in record[2])]
    del own[ends[int(share * (len(ends) - 1))] :]


@pytest.mark.parametrize(("share", "is_compacted"), [(0, False), (0, True), (1, False)])
async def test_a_monitor_carries_on_however_far_behind_it_was(older, share, is_compacted):
    async def look(time):
        if time == 50 and is_compacted:
            compact(harness)
        if time >= 50 and time % 10 == 0:
            assert (await harness.diagnostics()).differences == 0
            await harness.restart()

    set_the_monitor_back(older, share)
    async with harness_of(older) as harness:
        await see_to_the_end(harness, older, look)
        report, results = await harness.diagnostics(), await harness.results()
    assert (report.differences, report.open_job_count) == (0, 0)
    assert report.flow.finished == sum(result.status == "finished" for result in results)
    assert report.jobs == report.flow.finished if share else report.jobs < report.flow.finished


async def test_a_monitor_that_is_upgraded_first_reports_the_dispatchers_state(older):
    set_the_monitor_back(older, 0)
    harness = harness_of(older)
    report = await harness.diagnostics()
    assert (report.differences, report.open_job_count) == (0, len(unended(older)))
    assert report.flow.finished == published(older, "diagnostics")[-1]["flow"]["finished"]
    async with harness:
        await see_to_the_end(harness, older)
        report = await harness.diagnostics()
    assert (report.differences, report.open_job_count) == (0, 0)
