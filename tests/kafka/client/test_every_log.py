"""One suite for `Client`, on the harness's log in memory and on a real broker."""

import asyncio
import contextlib
import math
import subprocess
import sys
import uuid
from collections import Counter
from functools import partial

import pytest

from glbstream import GlbstreamError, InputError, Job, RejectedError
from glbstream.agents import Client, FinalError
from glbstream.agents.testing import Harness

from .conftest import pools


@pytest.fixture(params=["memory", pytest.param("broker", marks=pytest.mark.kafka)])
def deployed(request):
    return request.getfixturevalue("shared") if request.param == "broker" else None


@pytest.fixture
async def connect(deployed):
    """Makes a client."""
    if deployed:
        yield partial(Client, deployed.config)
        return
    async with Harness({"pools": pools("glb")}) as harness:
        yield harness.client


@contextlib.asynccontextmanager
async def serving(connect, handler, **options):
    """A client that serves until it is closed."""
    async with asyncio.timeout(120), connect() as client:
        task = asyncio.create_task(client.serve(handler, **options))
        yield client
    await task


class Gate:
    """A handler that returns its payload, but holds a job with the payload "wait"."""

    def __init__(self):
        self.holding, self.calls = asyncio.Queue(), Counter()

    async def __call__(self, job):
        self.calls[job.id] += 1
        if job.payload == "wait":
            self.holding.put_nowait(release := asyncio.Event())
            await release.wait()
        if job.payload == "fail":
            raise FinalError("no good")
        return job.payload


async def take(iterator, count):
    async with contextlib.aclosing(iterator), asyncio.timeout(90):
        return [(await anext(iterator)).id for _ in range(count)]


async def test_run_result_and_cancel(connect, pool, caplog):
    async with serving(connect, gate := Gate(), pool=pool, slots=2) as client:
        runs = (client.run(Job(n, pool=pool, payload=-n)) for n in range(300))
        results = await asyncio.gather(*runs)
        ended = [(result.id, result.status, result.result) for result in results]
        assert ended == [(n, "finished", -n) for n in range(300)]
        assert set(gate.calls.values()) == {1}
        assert (await client.run(Job("b", pool=pool, payload=b"\xff"))).result == b"\xff"
        assert await client.run(Job(7, pool=pool, payload=0)) == results[7]
        assert "duplicate" in caplog.text
        with pytest.raises(RejectedError, match="options"):
            await client.run(Job("o", pool=pool, options=[{"a": 1}]))
        with pytest.raises(RejectedError, match="options"):
            await client.result("o", pool=pool)

        failed = await client.run(Job("again", pool=pool, payload="fail"))
        assert (failed.status, failed.error) == ("failed", "no good")
        await client.submit(Job("again", pool=pool, payload="wait"))
        await gate.holding.get()
        with pytest.raises(TimeoutError, match="no result within"):  # The failure is not its own.
            await client.result("again", pool=pool, timeout=0.1)
        await client.cancel("again", pool=pool)
        assert (await client.result("again", pool=pool)).status == "cancelled"

    async with connect() as other:
        assert await other.result(3, pool=pool, timeout=60) == results[3]
        assert (await other.result("again", pool=pool, timeout=60)).status == "cancelled"


async def test_an_id_that_is_used_again_gives_the_new_jobs_result(connect, caplog):
    job = partial(Job, pool="forgetful")
    async with (
        serving(connect, gate := Gate(), pool="forgetful") as client,
        connect() as stranger,
        connect() as repeater,
    ):
        for id in ("x", "filler-1", "filler-2"):
            await client.run(job(id, payload="old"))
        # A later job that is refused takes nothing from the one that had the id.
        await repeater.submit(job("x", options=[{"a": 1}]))
        assert (await stranger.result("x", pool="forgetful")).result == "old"

        await client.submit(job("x", payload="wait"))
        release = await gate.holding.get()
        await repeater.submit(job("x", payload="refused"))
        for own in (client, stranger, repeater):
            with pytest.raises(TimeoutError):
                await own.result("x", pool="forgetful", timeout=0)
        waits = [own.result("x", pool="forgetful") for own in (client, stranger, repeater)]
        waiting = asyncio.gather(*waits, client.run(job("x", payload="refused")))
        while "duplicate id" not in caplog.text:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        release.set()
        assert [result.result for result in await waiting] == ["wait"] * 4
        assert gate.calls["x"] == 2


async def test_a_result_that_is_there_needs_no_time_and_any_form_of_its_id(connect, pool):
    id = uuid.uuid4()
    async with serving(connect, Gate(), pool=pool) as client, connect() as other:
        ran = await client.run(Job(id, pool=pool, payload=1))
        for own in (client, other):
            assert await own.result(id, pool=pool, timeout=0) == ran
            assert await own.result(str(id), pool=pool, timeout=0) == ran
        with pytest.raises(TimeoutError, match="no result within 0 s"):
            await other.result("unknown", pool=pool, timeout=0)


async def test_a_pool_that_is_not_a_queue_says_so(connect):
    async with asyncio.timeout(60), connect() as client:
        with pytest.raises(InputError, match='"plain" is not a queue'):
            await client.serve("outsider", print, pool="plain")
        with pytest.raises(InputError, match='"plain" is not a queue'):
            await client.run(Job("placed", pool="plain", costs={"a": 1}))


async def test_dispatch_machine_done_and_the_loop(connect):
    payload = {"data": b"\xff", "x": math.inf}
    async with asyncio.timeout(90), connect() as client:
        await client.machine("quick", pool="declared", speed=2)
        first = await client.dispatch(
            Job("q", costs={"quick": 4}, pool="declared", payload=payload)
        )
        assert (first.machine, first.payload) == ("quick", payload)
        with pytest.raises(RejectedError, match="duplicate"):
            await client.dispatch(Job("q", costs={"quick": 1}, pool="declared"))
        assert (await client.state("declared")).open_loads["quick"] == first.loads["quick"]
        await client.done(first)
        await client.submit(Job(f"q{n}", costs={"quick": 0}, pool="declared") for n in range(3))
        assert await take(client.assignments("quick", pool="declared"), 2) == ["q0", "q1"]
        # The one in hand had not been finished with.
        assert await take(client.assignments("quick", pool="declared"), 2) == ["q1", "q2"]
        assert (await client.state("declared")).open_loads["quick"] == 0


async def test_state_and_diagnostics(connect):
    async with asyncio.timeout(120), connect() as client:
        for read in (client.state, client.diagnostics):
            with pytest.raises(GlbstreamError, match="paper"):
                await read("paper")
        for n in range(6):
            await client.dispatch(Job(n, cost=1, pool="paper"))
        # R = 1·2·(√4 − 1)/1 = 2, which the fifth unit job passes. Half of the other 15 is 7.
        state = await client.state("paper")
        assert (state.phase, state.switch_at, state.restart_at) == ("smooth", 5, 12)
        assert (state.threshold, sum(state.loads.values())) == (pytest.approx(2), 6)
        while True:
            with contextlib.suppress(GlbstreamError):
                if (report := await client.diagnostics("paper")).jobs == 6:
                    break
            await asyncio.sleep(0.1)
        assert report.loads == state.loads


@pytest.mark.parametrize("after", [0, 0.005, 0.02, 0.3])
async def test_closing_ends_the_calls_that_wait(connect, after):
    async with asyncio.timeout(90):
        async with connect() as client:
            waits = [client.result("never"), anext(client.assignments("nobody", pool="plain"))]
            waiting = asyncio.gather(*waits, return_exceptions=True)
            await asyncio.sleep(after)
        for error in await waiting:
            assert isinstance(error, GlbstreamError)
            assert "was closed" in str(error)


@pytest.mark.glbstream(load="queue", retry_delay=30, machine_timeout=5)
async def test_in_the_harness_a_client_lives_by_its_clock_and_outlasts_a_crash(harness):
    failed = asyncio.Event()

    async def fail_once(job):
        if job.attempt == 1:
            failed.set()
            raise ValueError

    async with serving(harness.client, fail_once) as client:
        run = asyncio.create_task(client.run(Job("j")))
        await failed.wait()
        await harness.advance(20)
        await harness.crash()
        await harness.restart()
        assert not run.done()
        await harness.advance(20)
        assert (await run).attempts == 2
        assert (await client.diagnostics()).flow.lost_machines == 0


@pytest.mark.glbstream(load="queue")
async def test_a_client_reaches_the_harnesss_own_machines_from_any_thread(harness):
    async def run(client):
        async with client:
            return (await client.run(Job("j", payload=2))).result

    await harness.serve("m", lambda job: job.payload * 2)
    assert await asyncio.to_thread(asyncio.run, run(harness.client())) == 4


def test_importing_the_client_loads_no_compiler_and_no_faust():
    program = "from glbstream.agents import SyncClient; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "aiokafka" in loaded
    assert not {"numba", "faust"} & set(loaded)
