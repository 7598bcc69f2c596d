"""Seeing jobs and acting on many, through a real client on the harness."""

import asyncio

import msgspec
import pytest

from glbstream import InputError, Job
from glbstream.agents import FinalError, SyncClient
from glbstream.agents.client.operations import acting
from glbstream.agents.client.operations.story import stories
from glbstream.agents.client.serving.notes import gathering
from glbstream.agents.commands.operate import controls
from glbstream.agents.commands.operate.jobs import _say_groups, _say_jobs
from glbstream.agents.index import Index, Selector
from glbstream.agents.monitor import statuses
from glbstream.agents.testing import Harness
from glbstream.events import Assignment, Pause, Resume
from glbstream.status import JobStatus, Progress
from glbstream.views.pages import job_views


@pytest.fixture
async def rig():
    async with Harness(load="queue", retry_delay=0) as harness, harness.client() as client:
        yield harness, client


class Deploy:
    """It fails the jobs whose ids are in `broken`, and notes each run."""

    def __init__(self, *broken):
        self.broken, self.runs = set(broken), []

    def __call__(self, job):
        self.runs.append(job.id)
        if job.id in self.broken:
            raise FinalError(f"no file /data/{job.id}.mov")
        return job.payload


async def states(client, **conditions):
    return {job.id: job.state for job in await client.jobs(**conditions)}


async def test_a_status_is_the_recorded_one_and_its_reason_follows_the_fleet(rig):
    harness, client = rig
    assert (await client.status("a")).state == "unknown"
    await client.submit([Job("a", kind="x"), Job(7, delay=60), Job("7", after=["a", 7])])
    assert "no machine" in (await client.status("a")).why
    assert (await client.status(7)).why == "It waits for its delay."
    assert (await client.status("7")).why == 'It waits for job "a" and 1 more.'
    await client.machine("m", kinds=["y"])
    assert (await client.status("a")).why == 'No machine runs the kind "x".'
    await harness.serve("n", Deploy())
    assert (await client.status("7")).why == "It waits for job 7."
    await client.cancel(7)
    assert await states(client) == {"a": "finished", 7: "cancelled", "7": "cancelled"}


async def test_a_selector_finds_what_a_plain_filter_would(rig):
    harness, client = rig
    jobs = [Job(n, kind="ab"[n % 2], owner="xyz"[n % 3], pool="pq"[n % 5 == 0]) for n in range(30)]
    await client.submit(jobs)
    await harness.serve("m", Deploy(*range(10, 25)), pool="p")
    failed = {job.id for job in jobs if job.pool == "p" and 10 <= job.id < 25}
    for conditions, expected in [
        ({"state": "failed"}, failed),
        ({"error": "NO FILE */1*.mov"}, {n for n in failed if n < 20}),
        ({"error": "no_file"}, set()),
        (
            {"state": ["waiting", "failed"], "kind": "a"},
            {n for n in (*failed, 0, 10, 20) if ~n & 1},
        ),
        ({"machine": "m", "owner": "x"}, {n for n in range(30) if n % 5 and not n % 3}),
        ({"pool": "q"}, set(range(0, 30, 5))),
        ({"since": "1h"}, set()),  # The harness's clock is in 1970.
    ]:
        assert (await states(client, **conditions)).keys() == expected, conditions
    assert [job.id for job in await client.jobs(pool="p", limit=2)] == [29, 28]
    for wrong in ({"state": "faild"}, {"kind": ""}, {"since": "soon"}, {"knid": "a"}):
        with pytest.raises(InputError):
            await client.jobs(**wrong)
    for wrong in ({}, {"pool": "p"}, {"kind": None}, {"state": "finished"}):
        for call in (client.cancel, client.retry):
            with pytest.raises(InputError):
                await call(**wrong)


async def test_status_jobs_and_the_dashboard_group_errors_alike(rig, capsys):
    harness, client = rig
    groups = {
        "KeyError: no": ["in f\nKeyError: no a1", "in g\nKeyError: no b2", "KeyError: no 3"],
        "It exited with 3": ["It exited with 3"] * 2,
        "It exited with 4": ["It exited with 4"],
        "404": ["404"] * 4,
    }
    errors = [error for own in groups.values() for error in own]
    await client.submit([Job(n, payload=error) for n, error in enumerate(errors)])

    def fail(job):
        raise FinalError(job.payload)

    await harness.serve("m", fail)
    expected = {pattern: len(own) for pattern, own in groups.items()}
    assert {own: len(await client.jobs(error=own)) for own in groups} == expected
    report = await harness.diagnostics()
    assert {own.cause: own.jobs for own in report.flow.failed_jobs} == expected
    found = await (await client._looking()).index.groups(Selector(), "error")
    items = job_views.failures(found, {}, lambda *_, **__: "")["items"]
    assert {own.selector["error"]: int(own.text.split()[0]) for own in items} == expected
    capsys.readouterr()
    _say_groups("error", found, None, as_json=True)
    listed = list(map(msgspec.json.decode, capsys.readouterr().out.splitlines()))
    assert {own["error"]: own["jobs"] for own in listed} == expected
    assert all(own["example"] in groups[own["error"]] for own in listed)


async def test_retrying_keeps_payload_and_headers_and_runs_nothing_twice(rig, monkeypatch):
    harness, client = rig
    monkeypatch.setattr(acting, "ROUND", 2)
    payloads = {"json": {"a": 1.5}, "packed": b"\0\xff", 2**64 - 1: None}
    await client.submit([Job(id, payload=own) for id, own in payloads.items()], headers={"h": b"1"})
    await harness.send(b'{"specversion": "1.0", "data": {"id": "wrapped", "payload": 3}}')
    await harness.serve("m", deploy := Deploy(*payloads, "wrapped"))
    assert await client.retry(state="failed", dry_run=True) == 4
    deploy.broken.clear()
    async with harness.client() as rival:
        assert sum(await asyncio.gather(client.retry(error="mov"), rival.retry(error="mov"))) == 4
    finished = {r.id: r.result for r in await harness.results() if r.status == "finished"}
    assert (finished, len(deploy.runs)) == (payloads | {"wrapped": 3}, 8)
    records = await harness._records("glb.results")
    assert [r.headers for r in records if r.key == b"json"] == [[("h", b"1")]] * 2
    assert (await client.retry("json"), await client.jobs(state="failed")) == (0, [])


async def test_retrying_a_batch_runs_what_failed_and_what_that_cancelled(rig):
    harness, client = rig
    graph = {"join": ["b", "ok"], "b": ["a"], "a": [], "ok": [], "no": ["x"], "nor": ["no", "a"]}
    await client.submit([Job(id, batch="film", after=after) for id, after in graph.items()])
    await client.cancel("no")
    await harness.serve("m", deploy := Deploy("a"))
    deploy.broken.clear()
    deploy.runs.clear()
    assert await client.retry(batch="film") == 3
    await harness.results()
    assert deploy.runs == ["a", "b", "join"]
    assert (await states(client, state="cancelled")).keys() == {"no", "nor"}


@pytest.mark.parametrize("selector", [{"ids": "a"}, {"error": "a.mov"}, {"kind": "a"}])
async def test_any_retry_runs_what_the_failure_cancelled_and_no_more(rig, selector):
    harness, client = rig
    graph = {"end": "xy", "x": "a", "y": "a", "both": "ab", "z": "b", "no": "a", "a": "", "b": ""}
    await client.submit([Job(id, kind=id, after=list(after)) for id, after in graph.items()])
    await client.cancel("no")
    await harness.serve("m", deploy := Deploy("a", "b"))
    deploy.broken.clear()
    assert [await client.retry(**selector, dry_run=dry) for dry in (True, False)] == [4, 4]
    await harness.results()
    assert (await states(client, state="finished")).keys() == {"a", "x", "y", "end"}
    assert await client.retry("b") == 3
    await harness.results()
    assert (await states(client, state=["failed", "cancelled"])).keys() == {"no"}


async def test_a_pause_shows_a_typo_and_a_resume_names_what_it_ended(rig, capsys):
    harness, client = rig
    await client.submit([Job("a", kind="classify"), Job("b", kind="fetch")])
    await client.cancel("a")
    own = await client._looking()
    for kind, held, is_typo in [("fetch", 1, False), ("classify", 0, False), ("clasify", 0, True)]:
        await controls._say_held(own.index, Pause(kind))
        said = "".join(capsys.readouterr())
        assert f"holds {held} job" in said
        assert ('Did you mean "classify"?' in said) == is_typo
    await client.pause(kind="fetch", owner="ann")
    await client.pause(batch="night")
    await harness.diagnostics()
    before = await controls._pauses(own.link, "default")
    for event, ended in [(Resume(), 2), (Resume(batch="day"), 0), (Resume("fetch"), 1)]:
        controls._say_ended(event, before)
        said = "".join(capsys.readouterr())
        assert (said.count("That ended"), said.count("Still paused")) == (ended, 2 - ended)
    assert 'ended the pause of kind "fetch" and owner "ann"' in said


async def test_a_story_says_which_job_it_is(rig):
    _, client = rig
    await client.submit(Job("a", kind="fetch", batch="night", owner="ann", payload={"page": 3}))
    own = await client._looking()
    (story,) = await stories(own.link.log, own.index, Selector.of("a"), print)
    assert story.steps[0].text == (
        """submitted with kind "fetch", batch "night", owner "ann", payload {'page': 3}"""
    )
    await client.cancel("a")
    await client.retry("a")
    (story,) = await stories(own.link.log, own.index, Selector.of("a"), print)
    assert story.steps[-1].text.startswith('retried with kind "fetch"')


def test_a_list_shows_the_progress_only_of_jobs_that_run(capsys):
    states = "running", "finished", "cancelled"
    _say_jobs([JobStatus(own, "default", own, progress=Progress(0.75)) for own in states])
    assert ["75%" in row for row in capsys.readouterr().out.splitlines()[1:]] == [1, 0, 0]


async def test_cancelling_pausing_and_draining(rig, monkeypatch):
    harness, client = rig
    monkeypatch.setattr(acting, "ROUND", 2)
    await client.pause(kind="4k")
    await client.submit([Job(n, kind="4k" if n < 5 else "hd", owner="ab"[n % 2]) for n in range(7)])
    await harness.serve("m", deploy := Deploy())
    assert (sorted(deploy.runs), (await client.status(0)).why) == ([5, 6], "It is paused.")
    assert [await client.cancel(owner="a", dry_run=dry) for dry in (True, False, False)] == [
        3,
        3,
        0,
    ]
    await client.drain("m", wait=True)
    await client.resume()
    assert await states(client, state="waiting") == {1: "waiting", 3: "waiting"}
    await client.drain("m", undo=True)
    await harness.results()
    assert sorted(deploy.runs) == [1, 3, 5, 6]
    monkeypatch.setattr("glbstream.agents.client.operations.draining._JOIN_SECONDS", 0)
    with pytest.raises(InputError, match=r'no machine "mm"\. Did you mean "m"'):
        await client.drain("mm")


async def test_an_index_outlasts_retention_damage_and_a_topic_made_anew(tmp_path, monkeypatch):
    monkeypatch.setattr(statuses, "_CHECK_EVERY", 0)
    monkeypatch.setattr(statuses, "_LISTED_AT_ONCE", 2)

    async def listed(harness):
        await harness.results()
        index = Index(harness._log, tmp_path / "index", harness._report)
        assert await index.refresh(patience=5) == 0
        return {job.id for job in await index.jobs(Selector())}

    async with Harness(load="queue") as harness:
        await harness.send(*map(Job, "abcde"), {"type": "cancel", "id": "a"})
        assert await listed(harness) == set("abcde")
        for (topic, _), data in harness._log.data.items():
            data.start = data.end if topic == "glb.status" else data.start
        assert await listed(harness) == set("bcde")
        for path in (tmp_path / "index").iterdir():
            path.write_bytes(b"not a database" * 1000)
        assert await listed(harness) == set("bcde")
    async with Harness(load="queue") as harness:
        for n in range(20):  # until its topic is longer than the last one's
            await harness.send(Job(n))
            await harness.diagnostics()
        assert await listed(harness) == set(range(20))


async def test_jobs_from_before_the_topic_could_be_used_are_listed(rig, monkeypatch):
    harness, client = rig
    monkeypatch.setattr(statuses, "_CHECK_EVERY", 0)

    async def refuse(_):
        return "No right."

    with monkeypatch.context() as patch:
        patch.setattr(statuses.Statuses, "_obstacle", refuse)
        await harness.send(Job("a"), Job("b"), {"type": "cancel", "id": "a"})
        await harness.diagnostics()
    await harness.restart()
    assert await states(client) == {"a": "cancelled", "b": "waiting"}


async def test_a_handler_logs_by_attempt_and_reports_progress(rig):
    harness, client = rig

    def handler(job):
        job.log(f"try {job.attempt} \ud800")
        job.progress(0.4 * job.attempt, "epoch")
        assert job.attempt == 2

    await client.submit(Job("j"))
    await harness.serve("m", handler)
    logged = [(entry.attempt, entry.text) async for entry in client.logs("j")]
    assert logged == [(1, "try 1 \\ud800\n"), (2, "try 2 \\ud800\n")]
    assert (await client.status("j")).progress == Progress(0.8, "epoch")

    def blocking():
        own = SyncClient()
        own._client = harness_client
        with own:
            return [entry.attempt for entry in own.logs("j")], own.status("j").state

    harness_client = harness.client()
    assert await asyncio.to_thread(blocking) == ([1, 2], "finished")


async def texts(client, id, **options):
    return [entry.text async for entry in client.logs(id, **options)]


def fail_loudly(job):
    job.log(f"of {job.offset}")
    job.progress(0.5)
    raise FinalError("no good")


async def test_a_job_has_neither_the_log_nor_the_progress_of_an_earlier_one_with_its_id(rig):
    harness, client = rig
    await client.submit(Job("j"))
    await harness.serve("m", fail_loudly)
    first = await client.status("j")
    assert (await texts(client, "j"), first.progress) == ([f"of {first.offset}\n"], Progress(0.5))
    await client.pause()
    await client.retry("j")
    second = await client.status("j")
    assert (await texts(client, "j"), second.progress) == ([], None)
    following = asyncio.create_task(texts(client, "j", follow=True))
    await asyncio.sleep(0.2)
    await client.resume()
    await harness.results()
    assert await following == [f"of {second.offset}\n"]


async def test_following_a_log_ends_with_its_own_job(rig):
    harness, client = rig
    await client.submit(Job("j"))
    await harness.serve("m", fail_loudly)
    await anext(following := client.logs("j", follow=True))
    await client.retry("j")
    await harness.results()
    await client.pause()
    assert await client.retry("j") == 1
    async with asyncio.timeout(30):
        assert [entry async for entry in following] == []


async def test_a_log_that_no_status_vouches_for_says_so(rig, monkeypatch, caplog):
    harness, client = rig
    await client.submit(Job("j"))
    await harness.serve("m", fail_loudly)
    assert await texts(client, "j")
    assert "earlier job" not in caplog.text
    monkeypatch.setattr("glbstream.agents.client.operations.logs.PATIENCE", 0)
    monkeypatch.setattr((await client._looking()).index, "_nudge", None)
    await client.pause()
    assert await texts(client, "j")
    assert "earlier job" in caplog.text


async def test_cancelling_an_assignment_spares_a_later_job_with_its_id(rig):
    harness, client = rig
    await client.submit(Job("j"))
    await harness.serve("m", fail_loudly)
    (old,) = await harness.assignments()
    await client.pause()
    await client.retry("j")
    await client.cancel(old)
    assert await client.cancel(old, state="blocked") == 0
    later = await client.status("j")
    assert later.state == "blocked"
    await client.cancel(msgspec.structs.replace(old, offset=later.offset))
    assert (await client.status("j")).state == "cancelled"


def test_a_log_is_bounded_keeps_its_end_and_counts_what_it_drops(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(gathering.time, "monotonic", lambda: now[0])
    notes, entries = gathering.Notes("m"), []
    channel = notes.channel(Assignment("j", "default", 0, 0, {}, 0))
    for _ in range(400):
        channel.write(b"\x01" * 100_000)
        now[0] += 0.25
        entries += notes.take()
        assert sum(len(entry.text) for entry in entries) <= 256_000 + 64_000 * now[0]
    channel.write(b"the end")
    notes.close(0)
    entries += notes.take()
    text = "".join(entry.text for entry in entries)
    assert 3_900_000 < len(text) <= 4_032_000
    assert len(text) + sum(entry.dropped for entry in entries) == 40_000_007
    assert text.endswith("the end")
    assert sum(entry.full for entry in entries) == 1
    assert max(len(msgspec.json.encode(entry)) for entry in entries) < 900_000
