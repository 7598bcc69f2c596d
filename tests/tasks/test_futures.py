"""Futures, maps and workflows, on the harness."""

import asyncio
import concurrent.futures
import gc
import itertools
import threading
import uuid
import weakref
from collections import Counter
from dataclasses import dataclass

import pytest

from glbstream import GlbstreamError, InputError, RejectedError
from glbstream.agents import FinalError, Future, JobError, Tasks, current_job
from glbstream.agents.client import awaited_results
from glbstream.agents.tasks.followed import FollowedJobs
from glbstream.agents.testing import Harness

from .conftest import soon


@pytest.fixture
def add(app):
    @app.task
    def add(a: int, b: int = 0) -> int:
        if a < 0:
            raise ValueError(f"{a} is negative")
        return a + b

    return add


def blocking(function, *arguments):
    return soon(asyncio.to_thread(function, *arguments))


async def test_a_future_is_a_standard_one(app, add, harness):
    await harness.serve_tasks(app)
    futures = [add.submit(n, 1) for n in range(20)]
    assert not (await blocking(concurrent.futures.wait, futures)).not_done
    late = [add.options(delay=seconds).submit(seconds) for seconds in (9, 3)]
    assert await blocking(lambda: [f.result() for f in concurrent.futures.as_completed(late)]) == [
        3,
        9,
    ]
    assert await soon(asyncio.gather(*futures)) == list(range(1, 21))
    assert await soon(asyncio.wrap_future(add.submit(7))) == 7
    await soon(futures[0].sent)
    assert app.future(futures[4].id).result(timeout=0) == 5
    with pytest.raises(InputError, match="await future"):
        add.options(delay=5).submit(1).result()


async def test_a_failure_is_retried_and_has_its_traceback(app, add, harness):
    await harness.serve_tasks(app)
    failing = add.options(max_attempts=4).submit(-1)
    child, tidy = add.submit(failing), add.options(after=failing, always=True).submit(5)
    with pytest.raises(JobError, match="after 4 attempts: ValueError: -1 is negative") as raised:
        await soon(failing)
    assert raised.value.traceback.count("File ") == 1
    assert "in add\n" in str(raised.value)
    with pytest.raises(JobError, match=f'did not run.*"{failing.id}" failed: ValueError'):
        await soon(child)
    assert await soon(tidy) == 5


async def test_only_cancel_ends_the_job(app, harness):
    began, ended = asyncio.Event(), asyncio.Event()

    @app.task
    async def hang() -> None:
        began.set()
        try:
            await asyncio.Event().wait()
        finally:
            ended.set()

    await harness.serve_tasks(app, patience=0)
    future = hang.submit()
    await soon(began.wait())
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(future, 0.02)
    with pytest.raises(TimeoutError, match="no result within"):
        await blocking(future.result, 0.01)
    assert not await harness.results()

    other = app.future(future.id)
    assert not other.done()
    assert future.cancel() and future.cancel()
    assert concurrent.futures.wait([future], 0).done
    await soon(ended.wait())
    with pytest.raises(concurrent.futures.CancelledError):
        await other


@pytest.mark.parametrize("is_map", [False, True])
async def test_cancel_spares_a_later_job_with_the_same_id(app, add, harness, monkeypatch, is_map):
    await harness.serve_tasks(app)
    late = add.options(delay=99)
    monkeypatch.setattr(FollowedJobs, "_hear", lambda *_: None)  # The results are on their way.

    async def end_and_repeat(client):
        (job,) = await client.jobs()
        await client.pause()
        await client.cancel(job.id)
        assert await client.retry(job.id) == 1

    async with harness.client() as client:
        loop = asyncio.get_running_loop()

        def arguments():
            yield 1
            app.connection().all_sent.result()
            asyncio.run_coroutine_threadsafe(end_and_repeat(client), loop).result()
            raise KeyError

        if is_map:
            with pytest.raises(KeyError):
                await blocking(list, late.map(arguments()))
        else:
            await soon((future := late.submit(1)).sent)
            await end_and_repeat(client)
            assert future.cancel()
        await harness.results()
        assert [job.state for job in await client.jobs()] == ["blocked"]


async def test_cancel_ends_a_job_that_is_unsent_or_that_had_the_id_first(app, add, harness):
    await harness.serve_tasks(app)
    late = add.options(delay=99)
    firsts = [late.options(id=id).submit(1) for id in ("unheard", "heard", "sought")]
    heard = late.options(id="heard").submit(2)
    await soon(add.submit(0))
    await harness.crash()
    assert late.options(id="unheard").submit(2).cancel()
    assert late.options(id="unsent").submit(2).cancel()
    await harness.restart()
    assert heard.cancel() and await blocking(app.future("sought").cancel)
    for future in (*firsts, app.future("unsent")):
        async with asyncio.timeout(20):
            while not future.done():
                await harness.results()
                await asyncio.sleep(0.01)
        assert future.cancelled()


@dataclass
class Pair:
    left: int
    right: int


async def test_futures_anywhere_in_the_arguments(app, add, harness):
    @app.task
    def show(parts: list[int], pair: Pair, named: dict[str, list[int | None]]) -> str:
        return repr((parts, pair, named, current_job().inputs))

    await harness.serve_tasks(app)
    one, two, nine = add.options(delay=3).submit(1), add.submit(2), add.submit(9)
    whole = show.options(after=[nine.id]).submit(
        [one, two, one], named={"x": [None, two]}, pair=Pair(0, one)
    )
    expected = [1, 2, 1], Pair(0, 1), {"x": [None, 2]}, [1, 2, 1, 1, 2, 9]
    assert await soon(whole) == repr(expected)
    with pytest.raises(InputError, match="one pool"):
        add.options(pool="other").submit(one)


@pytest.mark.parametrize("after", [3.5, [None], [["a"]], b"a", True])
def test_after_takes_only_futures_and_ids(add, after):
    with pytest.raises(InputError, match="futures and jobs' ids"):
        add.options(after=after)


async def test_after_takes_a_uuid_as_id_does(app, add, harness):
    await harness.serve_tasks(app)
    child = add.options(after=(id := uuid.uuid4())).submit(2)
    add.options(id=id).submit(1)
    assert await soon(child) == 2


async def test_a_workflow_goes_on_without_its_caller(app, add, harness):
    await harness.serve_tasks(app)
    last = add.options(id="last").submit(add.submit(add.options(delay=60).submit(1), 2), 3)
    await soon(last.sent)
    del last
    gc.collect()
    await harness.crash()
    await harness.restart()
    assert await soon(app.future("last")) == 6
    assert await soon(add.options(id="last").submit(0)) == 6


async def test_a_refusal_reaches_the_jobs_after_it(app, add, harness):
    await harness.serve_tasks(app)
    await harness.crash()
    refused = add.options(uses=["nothing"]).submit(1)
    last = add.submit(add.submit(refused))
    await harness.restart()
    with pytest.raises(RejectedError, match="nothing"):
        await soon(last)
    with pytest.raises(RejectedError, match="nothing"):
        add.submit(refused)
    assert [result.status for result in await harness.results()] == ["cancelled"] * 2


async def test_dropped_futures_do_not_pile_up(app, add, harness, caplog):
    await harness.serve_tasks(app)
    called, kept = threading.Event(), add.options(delay=3).submit(1)
    add.options(delay=3).submit(2).add_done_callback(lambda _: called.set())
    dropped = [weakref.ref(add.options(delay=99).submit(3)), weakref.ref(app.future("none"))]
    await soon(add.submit(0).sent)
    await soon(add.submit(0).sent)
    assert [ref() for ref in dropped] == [None, None]
    await harness.crash()
    add.options(uses=["nothing"]).submit(4)
    await harness.restart()
    assert await soon(kept) == 1
    assert await blocking(called.wait, 30)
    assert "job refused" in caplog.text


async def test_map_is_ordered_and_bounded(app, add, harness):
    await harness.serve_tasks(app)
    assert await blocking(lambda: list(add.map(range(50), range(50), window=7))) == [
        *range(0, 100, 2)
    ]
    source = itertools.count()
    results = add.map(source, window=5)
    assert await blocking(lambda: list(itertools.islice(results, 20))) == [*range(20)]
    results.close()
    assert next(source) <= 25


async def test_a_map_that_fails_cancels_the_rest(app, harness):
    @app.task
    async def fail_or_hang(n: int) -> None:
        if not n:
            await asyncio.sleep(0.05)
            raise FinalError("no good")
        await asyncio.Event().wait()

    await harness.serve_tasks(app, patience=0)
    with pytest.raises(JobError, match="no good"):
        await blocking(list, fail_or_hang.map(range(10)))
    assert Counter(own.status for own in await harness.results()) == {"failed": 1, "cancelled": 9}


async def test_a_job_that_is_run_twice_submits_its_jobs_once(app, harness):
    calls = []

    @app.task
    def part(n: int) -> int:
        calls.append((n, current_job().batch, current_job().owner))
        return n

    @app.task
    def total(parts: list[int]) -> int:
        return sum(parts)

    @app.task
    def fan_out() -> Future[int]:
        is_first = current_job().attempt == 1
        parts = [part.submit(n) for n in ([1, 1, 2] if is_first else [2, 1, 1, 3])]
        if is_first:
            raise OSError
        return total.submit(parts)

    await harness.serve_tasks(app)
    whole = await soon(fan_out.options(batch="b", owner="o").submit())
    assert await soon(whole) == 7
    assert sorted(calls) == [(n, "b", "o") for n in (1, 1, 2, 3)]
    await soon(await soon(fan_out.submit()))
    assert len(calls) == 8


@pytest.mark.parametrize(
    "wait",
    [
        lambda add: add.submit(1).result(),
        lambda add: concurrent.futures.wait([add.submit(1)]),
        lambda add: list(add.map([1])),
        lambda add: add.submit(1).done(),
    ],
)
async def test_a_task_that_waits_is_told_to_use_after(app, add, harness, wait):
    waiter = app.task(name="waiter")(lambda: wait(add))
    await harness.serve_tasks(app)
    with pytest.raises(JobError, match=r"failed: A task cannot wait.*`after`"):
        await soon(waiter.submit())


async def test_a_new_task_goes_only_to_machines_that_have_it(app, add, harness):
    old = Tasks()
    old.task(add.function)
    new = app.task(name="new")(lambda: None)
    await harness.serve_tasks(old, "old")
    await harness.serve_tasks(app, "new", slots=1)
    await soon(asyncio.gather(*(task for n in range(12) for task in (new.submit(), add.submit(n)))))
    ran = {(result.kind, result.machine) for result in await harness.results()}
    assert ("add", "old") in ran
    assert ("new", "old") not in ran


async def test_a_rate_limit_holds_on_the_harness_clock(app, add, harness):
    await harness.serve_tasks(app)
    futures = [add.options(uses=["api"], needs={"gpu": 1}).submit(n) for n in range(10)]
    assert len(await harness.results()) == 2
    assert await soon(asyncio.gather(*futures)) == [*range(10)]


async def test_a_pool_that_is_no_queue_is_named(app, add, monkeypatch):
    monkeypatch.setattr(awaited_results, "_DOUBT_AFTER", 0)
    pools = {"default": {"load": "queue"}, "open": {"load": "open", "machines": 1}}
    async with Harness({"partitions": 1, "pools": pools}) as harness:
        await harness.serve_tasks(app)
        with pytest.raises(InputError, match="is not a queue"):
            await soon(add.options(pool="open", cost=1).submit(1))
        left = add.options(after="never").submit(1)
        await soon(left.sent)
    with pytest.raises(GlbstreamError, match="closed"):
        left.result(0)
