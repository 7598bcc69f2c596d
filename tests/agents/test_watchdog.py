"""What becomes of a decision that takes too long."""

import asyncio
import time

import pytest

from glbstream.agents.log.tasks import cancel
from glbstream.agents.partition import threads


async def test_an_abandoned_decision_stops_and_its_thread_serves_the_next(monkeypatch):
    monkeypatch.setattr(threads, "GRACE_SECONDS", 0.05)
    loop, began, ended = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()

    def decide():
        loop.call_soon_threadsafe(began.set)
        deadline = time.monotonic() + 20
        try:
            while time.monotonic() < deadline:
                try:  # noqa: SIM105
                    sum(range(1000))
                except Exception:
                    pass
        finally:
            loop.call_soon_threadsafe(ended.set)

    deciding = asyncio.create_task(threads.in_thread(decide))
    await began.wait()
    await cancel(deciding)
    await asyncio.wait_for(ended.wait(), 10)
    assert await threads.in_thread(lambda: [time.sleep(0.01) for _ in range(10)]) == [None] * 10


async def test_an_error_in_a_decision_reaches_its_caller():
    with pytest.raises(ZeroDivisionError):
        await threads.in_thread(divmod, 1, 0)
