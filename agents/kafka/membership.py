"""A place in a machine's consumer group, which settles whose turn it is to do its work.

Of the loops with one machine's name, the one that has the turn keeps it until it ends, and the
others stand by. Kafka also keeps a group's offsets for as long as it has members.
"""

import asyncio
import time
from collections.abc import Collection, Mapping
from typing import Any

import msgspec
from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition, errors
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)

from ..log.tasks import cancel
from ..telemetry.logger import logger
from .brokers import Brokers
from .patience import PAUSE, explain, pause_or_raise

_SLOW_SECONDS = 3.0
_LEAVE_SECONDS = 5.0
_FOR_EVER = 2**31 - 1  # milliseconds


async def stop_consumer(consumer: AIOKafkaConsumer) -> None:
    await asyncio.shield(consumer.stop())  # or it would swallow a cancellation of the caller


class _Claim(msgspec.Struct):
    machine: str  # with its pool
    topic: str
    partitions: list[int]
    held_since: float = 0.0


class _Turns:
    """An assignor. A loop that was thought dead gives way to the one that has taken over."""

    name = "glbstream-turns"

    def __init__(self, claim: _Claim) -> None:
        self.claim = claim

    def metadata(self, topics: Collection[str]) -> Any:
        return ConsumerProtocolMemberMetadata(0, list(topics), msgspec.json.encode(self.claim))

    def assign(self, _: object, members: Mapping[str, Any]) -> dict[str, Any]:
        claims = {m: msgspec.json.decode(own.user_data, type=_Claim) for m, own in members.items()}
        ranked = sorted(claims, key=lambda member: claims[member].held_since)
        holders = {claims[member].machine: member for member in ranked}.values()
        return {
            member: ConsumerProtocolMemberAssignment(
                0, [(claim.topic, claim.partitions)] * (member in holders), b""
            )
            for member, claim in claims.items()
        }

    def on_assignment(self, assignment: Any) -> None:
        holds = bool(assignment.partitions())
        self.claim.held_since = (self.claim.held_since or time.time()) if holds else 0.0


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, brokers: Brokers, machine: str, topic: str, partitions: list[int]) -> None:
        self.changes = 0  # After each, another loop may have moved the offsets.
        self._brokers, self._turns = brokers, _Turns(_Claim(machine, topic, partitions))
        self._has_turn = asyncio.Event()
        self._consumer: AIOKafkaConsumer | None = None
        self._polling: asyncio.Task[None] | None = None

    def options(self, group: str, timeout: float) -> dict[str, Any]:
        """For the consumer that `start` takes."""
        return {
            "group_id": group,
            "partition_assignment_strategy": [self._turns],
            "session_timeout_ms": int(timeout * 1000),
            "heartbeat_interval_ms": int(min(timeout / 3, 1) * 1000),
            "max_poll_interval_ms": _FOR_EVER,
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
        }

    def start(self, consumer: AIOKafkaConsumer) -> None:
        self._consumer = consumer
        self._consumer.subscribe([self._turns.claim.topic], listener=self)
        self._polling = asyncio.create_task(self._poll(self._consumer))

    async def turn(self) -> int:
        """Wait until it is our turn. Returns `changes`."""
        assert self._polling
        while not self._has_turn.is_set() or self._polling.done():
            waiting = asyncio.create_task(self._has_turn.wait())
            try:
                await asyncio.wait([waiting, self._polling], return_when=asyncio.FIRST_COMPLETED)
            finally:
                waiting.cancel()
            if self._polling.done():
                self._polling.result()
        return self.changes

    async def commit(self, partition: int, offset: int) -> bool:
        """False if the group has changed meanwhile."""
        assert self._consumer
        place = TopicPartition(self._turns.claim.topic, partition)
        request = asyncio.ensure_future(self._consumer.commit({place: offset}))
        try:
            # aiokafka repeats it without end, and does not say why.
            while (await asyncio.wait([request], timeout=_SLOW_SECONDS))[1]:
                try:
                    await self._brokers.check()
                    logger.waiting("Kafka is up, but has not taken our group's offset yet.")
                except errors.KafkaError as error:
                    logger.waiting(explain(error))
            request.result()
            return True
        except (errors.CommitFailedError, errors.IllegalStateError):
            await asyncio.sleep(PAUSE)
        except Exception as error:
            await pause_or_raise(error)
        finally:
            request.cancel()
        return False

    async def aclose(self) -> None:
        if self._polling:
            await cancel(self._polling)
        if self._consumer:
            leaving = asyncio.ensure_future(stop_consumer(self._consumer))
            await asyncio.wait([leaving], timeout=_LEAVE_SECONDS)
            await cancel(leaving)

    def on_partitions_revoked(self, revoked: object) -> None:
        self.changes += 1
        self._has_turn.clear()

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        assert self._consumer
        self._consumer.pause(*assigned)  # The records come through a reader.
        if assigned:
            self._has_turn.set()
        else:
            logger.warning("standing by for another loop", machine=self._turns.claim.machine)

    @staticmethod
    async def _poll(consumer: AIOKafkaConsumer) -> None:
        """This is how a consumer tells of a refusal."""
        while True:
            try:
                await consumer.getmany(timeout_ms=1000)
            except Exception as error:
                await pause_or_raise(error)
