import asyncio

from glbstream.agents.log.columns import Columns
from glbstream.agents.partition import pace
from glbstream.agents.testing.memory_log import StoredRecord
from glbstream.engine.effects import Inputs
from glbstream.engine.pools import Pools
from glbstream.events import Machine
from glbstream.settings import PoolSettings
from glbstream.settings.topic_names import Topics


def test_a_slow_policy_gets_less_to_do_for_each_commit(monkeypatch):
    now = 0.0
    monkeypatch.setattr(pace.time, "monotonic", lambda: now)
    records = Columns.of([StoredRecord(i, None, None, b"{}", ()) for i in range(10_000)])
    paced = pace.Pace()

    def commit(seconds_each):
        nonlocal now
        began, count = now, 0
        for piece in paced.slices(records, Pools({}, Topics("glb"))):
            now, count = now + seconds_each * len(piece), count + len(piece)
        return count, now - began

    assert commit(1e-5)[0] == 10_000
    commit(0.05)
    assert 2 <= commit(0.05)[1] <= 3.1


async def test_backlogs_take_turns_but_wait_for_no_stuck_one_and_hold_up_no_live_job(monkeypatch):
    turns, order = pace.Turns(), []

    async def work(name, needed=True):
        async with turns.take(needed):
            order.append(name)
            await asyncio.sleep(0)
            order.append(name)

    await asyncio.gather(work("a"), work("b"), work("live", needed=False))
    assert order == ["a", "live", "a", "live", "b", "b"]
    monkeypatch.setattr(pace, "_SECONDS", 0.001)
    async with turns.take(True):
        await work("c")
    assert order[-1] == "c"


def test_a_slice_is_smaller_where_a_job_may_weigh_many_machines():
    pools = Pools({"default": PoolSettings()}, Topics("glb"))
    usual = pace.slice_size(pools)
    pools.apply(Inputs.of([Machine(f"m{i}", has={"cpu": 1}) for i in range(200)]))
    assert 0 < pace.slice_size(pools) < usual / 10
