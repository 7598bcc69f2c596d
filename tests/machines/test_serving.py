"""The machine's own code, against the real dispatcher over the harness's log."""

import asyncio
import functools
import threading

import pytest

from glbstream import Cancel, InputError, Job, Machine
from glbstream.agents import FinalError

pytestmark = pytest.mark.glbstream(load="queue", machine_timeout=8)


async def endings(harness):
    return {r.id: (r.status, r.attempts, r.error or r.result) for r in await harness.results()}


async def double(assignment):
    await asyncio.sleep(0)
    return 2 * assignment.payload


class Doubler:
    async def __call__(self, assignment):
        return 2 * assignment.payload


class Stuck:
    """Holds each job until it is let go."""

    def __init__(self):
        self.started, self.interrupted, self.go = [], [], asyncio.Event()

    async def __call__(self, assignment):
        self.started.append(assignment.id)
        try:
            await self.go.wait()
        except asyncio.CancelledError:
            self.interrupted.append(assignment.id)
            raise
        return "stuck"


@pytest.mark.parametrize(
    "handler",
    [double, Doubler(), functools.partial(double), lambda a: double(a), lambda a: 2 * a.payload],
)
async def test_any_kind_of_function_is_a_handler(harness, handler):
    await harness.serve("m", handler, patience=60)
    await harness.send(*(Job(n, payload=n + 1) for n in range(5)))
    assert await endings(harness) == {n: ("finished", 1, 2 * n + 2) for n in range(5)}


async def test_as_many_run_at_once_as_there_are_slots(harness):
    barrier, threads = threading.Barrier(3), set()

    def meet(_):
        threads.add(threading.get_ident())
        barrier.wait(60)

    await harness.send(*(Job(n) for n in range(3)))
    stuck = Stuck()
    first = await harness.serve("m", stuck, slots=2, patience=0.05)
    assert stuck.started == [0, 1]
    stuck.go.set()
    await first.stop()
    await harness.send(*(Job(n) for n in range(3, 6)))
    await harness.serve("m", meet, slots=3, patience=0.5)
    while len(await harness.results()) < 6:
        await harness.advance(0)
    assert [r.status for r in await harness.results()] == ["finished"] * 6
    assert len(threads) == 3


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


@pytest.mark.parametrize(
    ("error", "attempts", "text"),
    [
        (KeyError("x"), 3, "KeyError: 'x'"),
        (FinalError("no such film"), 1, "no such film"),
        (SystemExit(4), 3, "SystemExit: 4"),
        (asyncio.CancelledError(), 3, "CancelledError"),
        (OSError("\udcff"), 3, "OSError: \\udcff"),
        (Unprintable(), 3, "Unprintable"),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("is_async", [False, True])
async def test_a_failure_is_tried_again_unless_it_is_final(
    harness, error, attempts, text, is_async
):
    def fail(_):
        raise error

    async def fail_async(_):
        raise error

    await harness.serve("m", fail_async if is_async else fail, patience=60)
    await harness.send(Job("j"))
    await harness.advance(10)
    assert await endings(harness) == {"j": ("failed", attempts, text)}


@pytest.mark.parametrize(
    ("result", "words"),
    [("x" * 10**6, "the limit is 900,000"), (object(), "holds a object"), (b"x", "came as JSON")],
    ids=["large", "odd", "bytes"],
)
async def test_a_result_that_cannot_be_sent_is_a_clear_failure(harness, result, words):
    await harness.serve("m", lambda _: result, patience=60)
    await harness.send(Job("j"))
    status, attempts, error = (await endings(harness))["j"]
    assert (status, attempts) == ("failed", 1)
    assert words in error


async def test_bytes_go_there_and_back(harness):
    await harness.serve("m", double, patience=60)
    await harness.send(Job("j", payload=b"\xff"))
    assert await endings(harness) == {"j": ("finished", 1, b"\xff\xff")}


async def test_a_long_job_is_kept_by_its_beats_and_lost_with_its_machine(harness):
    stuck = Stuck()
    slow = await harness.serve("slow", stuck, patience=0.05)
    await harness.send(Job("j", payload=1))
    await harness.advance(100)
    assert (stuck.started, len(await harness.assignments())) == (["j"], 1)
    await slow.kill()
    await harness.serve("other", double, patience=60)
    await harness.advance(5)
    assert await endings(harness) == {}
    await harness.advance(5)
    assert await endings(harness) == {"j": ("finished", 2, 2)}


async def test_a_machine_that_was_cut_off_comes_back_with_its_result(harness):
    stuck = Stuck()
    machine = await harness.serve("m", stuck, patience=0.05)
    await harness.send(Job("j"))
    await machine.pause()
    stuck.go.set()
    await harness.advance(20)
    assert await endings(harness) == {}
    await machine.resume()
    assert (stuck.started, await endings(harness)) == (["j"], {"j": ("finished", 1, "stuck")})


async def test_cancelling_and_timing_out_interrupt_the_handler_and_free_its_slot(harness):
    stuck = Stuck()
    await harness.serve("m", stuck, patience=0.05)
    await harness.send(Job("a"), Job("b", timeout=5), Cancel("a"))
    await harness.advance(1)
    assert stuck.started[-1] == "b"
    await harness.advance(30)
    assert stuck.interrupted.count("b") == 3
    assert await endings(harness) == {
        "a": ("cancelled", 1, None),
        "b": ("failed", 3, "It timed out after 5 s."),
    }


async def test_stopping_finishes_what_runs_and_hands_back_the_rest_for_free(harness):
    stuck = Stuck()
    first = await harness.serve("first", stuck, patience=0.05)
    await harness.send(Job("running"))
    await first.pause()
    await harness.send(Machine("first", slots=2), Job("on its way", payload=1))
    await first.resume()
    await first.stop()
    await harness.serve("second", double, patience=60)
    stuck.go.set()
    await harness.advance(1)
    assert stuck.started == ["running"]
    assert await endings(harness) == {
        "running": ("finished", 1, "stuck"),
        "on its way": ("finished", 1, 2),
    }


async def test_a_newer_process_takes_the_name_and_the_older_finishes(harness):
    stuck = Stuck()
    await harness.serve("m", stuck, slots=2, patience=0.05)
    await harness.send(Job("old"))
    await harness.serve("m", double, patience=60)
    await harness.send(Job("new", payload=1))
    await harness.advance(30)
    stuck.go.set()
    await harness.advance(1)
    assert await endings(harness) == {"old": ("finished", 1, "stuck"), "new": ("finished", 1, 2)}


async def test_a_machine_that_was_removed_serves_when_it_is_started_again(harness):
    await (await harness.serve("m", double)).stop()
    await harness.send(Machine("m", state="removed"), Job("j", payload=1))
    await harness.serve("m", double, patience=60)
    assert await endings(harness) == {"j": ("finished", 1, 2)}


async def test_an_outage_of_the_dispatcher_repeats_nothing(harness):
    stuck = Stuck()
    await harness.serve("m", stuck, patience=0.05)
    await harness.send(Job("j"))
    await harness.advance(2)
    await harness.crash()
    await harness.advance(24)
    await harness.restart()
    await harness.advance(24)
    stuck.go.set()
    await harness.advance(1)
    assert (stuck.started, await endings(harness)) == (["j"], {"j": ("finished", 1, "stuck")})


async def test_wrong_use_is_refused(harness):
    for options, words in [
        ({"handler": None}, "must be a function"),
        ({"slots": 0}, "slots must be"),
        ({"slots": "2"}, "slots must be"),
        ({"machine": ""}, "name"),
    ]:
        with pytest.raises(InputError, match=words):
            await harness.serve(**{"machine": "m", "handler": double} | options)
    await harness.restart(load="open")
    with pytest.raises(InputError, match="not a queue"):
        await harness.serve("m", double)
