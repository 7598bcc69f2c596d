"""Faults of a moment, around a restart or a rebalance. They are too hard to time on a broker."""

import asyncio
import contextlib
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import pytest
from aiokafka.errors import InvalidReplicationFactorError

from glbstream import Settings
from glbstream.agents.kafka.deliveries import Deliveries
from glbstream.agents.kafka.topics import TopicAdmin
from glbstream.agents.partition.store import Changelog
from glbstream.agents.roles import dispatcher_role
from glbstream.agents.testing.memory_log import MemoryLog
from glbstream.agents.worker.owned_partition import OwnedPartition
from glbstream.settings.topic_names import Topics


def deliveries(brokers, **settings):
    """On a cluster that finds no broker for a new topic."""
    cluster = AsyncMock(
        timeout=1, metadata=SimpleNamespace(brokers=[()] * brokers, controller_id=0)
    )
    cluster.describe.return_value = {}
    failure = ("to.a", InvalidReplicationFactorError.errno, "No broker is free.")
    cluster.ask.return_value = SimpleNamespace(topic_errors=[failure])
    return Deliveries(TopicAdmin(cluster, Settings.parse(settings)), Topics("glb"))


@pytest.mark.parametrize("brokers", [0, 1, 3])
async def test_brokers_that_are_not_ready_make_no_assignment_undeliverable(brokers):
    with pytest.raises(InvalidReplicationFactorError):
        await deliveries(brokers).prepare(["to.a"])


async def test_too_few_brokers_do():
    answers = await deliveries(1, replication=3).prepare(["to.a"])
    assert "No broker is free" in answers["to.a"]


async def test_a_partition_is_let_go_though_its_producer_fails_to_close():
    log, consumer = MemoryLog("glb", 1), Mock()
    owned = OwnedPartition(dispatcher_role(log.topics), 0, log, consumer, Changelog())
    await owned.fence()
    (transactor,) = log.owners.values()
    transactor.close = AsyncMock(side_effect=RuntimeError("the socket is closed"))
    await owned.release(timeout=0)
    transactor.close.assert_awaited_once()
    consumer.hold.assert_called_once_with(("glb.jobs", 0), False)


async def test_a_partition_is_let_go_though_its_task_swallows_a_cancellation():
    async def serve():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    log = MemoryLog("glb", 1)
    owned = OwnedPartition(dispatcher_role(log.topics), 0, log, Mock(), Changelog())
    owned.task = asyncio.create_task(serve())
    await asyncio.sleep(0)
    await asyncio.wait([asyncio.create_task(owned.release(timeout=0))], timeout=10)
    assert owned.task.cancelled()
