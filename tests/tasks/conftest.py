import asyncio

import pytest

from glbstream.agents import Tasks
from glbstream.agents.testing import Harness

POOL = {"load": "queue", "limits": {"api": {"per_second": 2}}}


@pytest.fixture
def app():
    return Tasks(broker="127.0.0.1:1")  # Nothing here may connect.


@pytest.fixture
async def harness():
    async with Harness({"partitions": 1, "pools": {"*": POOL}}) as running:
        yield running


async def soon(awaitable):
    async with asyncio.timeout(60):
        return await awaitable
