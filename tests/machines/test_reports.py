"""Every way in which an attempt can end is reported, with its cause."""

import asyncio
import os
import sys

import pytest

from glbstream.agents import FinalError

from .lone import Lone, until


def plain(error):
    def fail(_):
        raise error

    return fail


def awaited(error):
    async def fail(_):
        raise error

    return fail


class Odd(BaseException):
    pass


@pytest.mark.parametrize("kind", [Odd, KeyboardInterrupt, GeneratorExit, SystemExit, ValueError])
@pytest.mark.parametrize("make", [plain, awaited, lambda error: lambda job: awaited(error)(job)])
async def test_any_exception_is_reported_with_its_traceback_and_frees_the_slot(kind, make):
    machine = Lone(make(kind("why"))).start()
    done = await machine.report()
    assert (done["error"], done["machine"]) == (f"{kind.__name__}: why", "m")
    assert done["traceback"].splitlines()[1].endswith("in fail")
    assert not {"retry", "interrupted"} & done.keys()
    assert not machine.instance.running


@pytest.mark.parametrize(
    ("errors", "text", "retry"),
    [
        ([KeyError("x")], "KeyError: 'x'", True),
        ([OSError("a"), OSError("a"), FinalError("no film")], "OSError: a; no film", False),
        ([ExceptionGroup("inner", [FinalError("no film")])], "no film", False),
    ],
)
async def test_a_task_group_shows_the_errors_within_it(errors, text, retry):
    async def handler(job):
        async with asyncio.TaskGroup() as group:
            for error in errors:
                group.create_task(awaited(error)(job))

    done = await Lone(handler).start().report()
    assert (done["error"], done.get("retry", True)) == (text, retry)
    assert "in fail" in done["traceback"]


async def test_a_long_error_keeps_both_ends_and_its_cause():
    def handler(_):
        raise ValueError("first\n" + "é" * 10**6 + "\nlast") from KeyError("the cause")

    done = await Lone(handler).start().report()
    assert done["error"].startswith("ValueError: first") and done["error"].endswith("\nlast")
    assert "the cause" in done["traceback"] and done["traceback"].endswith("last\n")


async def running(ending):
    """A machine whose handler raises `ending` when it is let go."""
    started, go = asyncio.Event(), asyncio.Event()

    async def handler(_):
        started.set()
        await go.wait()
        raise ending

    machine = Lone(handler).start()
    await until(started.is_set)
    return machine, go


async def test_a_shutdown_interrupts_and_a_timeout_does_not():
    machine, _ = await running(OSError())
    machine.instance.stop_all("its machine was shut down")
    assert (await machine.report())["interrupted"]

    machine, _ = await running(OSError())
    machine.instance.leave()
    machine.order("stop", seq=0, reason="timed out")
    done = await machine.report()
    assert "interrupted" not in done and "go.wait()" in done["traceback"]


@pytest.mark.parametrize(
    ("ending", "how", "is_interrupted"),
    [(OSError(), "signal", True), (FinalError(), "signal", False), (OSError(), "retire", False)],
)
async def test_a_failure_after_the_signal_is_put_down_to_the_stop(ending, how, is_interrupted):
    machine, go = await running(ending)
    if how == "retire":
        machine.order("retire")
    else:
        machine.instance.is_stopping = True
    go.set()
    assert (await machine.report()).get("interrupted", False) == is_interrupted
    assert "leave" in [event["type"] for event in machine.sent]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
async def test_a_fork_that_leaves_the_handler_exits():
    def handler(_):
        if not (pid := os.fork()):
            sys.exit(7)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    assert (await Lone(handler).start().report())["result"] == 7


async def test_it_is_ready_only_while_it_is_welcome_and_hears():
    machine = Lone(print)
    instance = machine.instance
    instance.is_hearing = True
    assert "not welcomed" in instance.why_not_ready
    machine.order("welcome", machine_timeout=30)
    assert instance.why_not_ready is None
    instance.is_hearing = False
    assert "cannot hear" in instance.why_not_ready
    instance.is_hearing = True
    machine.order("retire")
    assert "stopping" in instance.why_not_ready
