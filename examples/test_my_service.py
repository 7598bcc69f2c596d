"""Your own tests, with no broker. Install `glbstream[testing]`, and run `pytest` on this file."""

import pytest

from glbstream import Done, Job, Machine, RejectedError

pytestmark = [
    pytest.mark.asyncio,
    pytest.mark.glbstream(load="open", machines=[{"name": "fast", "speed": 4}, "slow"]),
]


async def test_a_long_job_goes_to_the_fast_machine(harness):
    assignment = await harness.dispatch(Job("render", cost=60))
    assert assignment.loads == {"fast": 15}

    await harness.send(Done("render"))
    assert (await harness.state()).open_loads == {"fast": 0, "slow": 0}


async def test_a_draining_machine_gets_nothing(harness):
    await harness.send(Machine("fast", state="draining"))
    with pytest.raises(RejectedError, match="no_machine"):
        await harness.dispatch(Job("render", costs={"fast": 60}))


async def test_a_crash_assigns_nothing_twice(harness):
    await harness.send(*(Job(n, cost=1) for n in range(10)))
    await harness.crash("before_commit")
    assert await harness.assignments() == []

    await harness.restart()
    assert [assignment.id for assignment in await harness.assignments()] == list(range(10))
