"""The cluster as one process sees it: who the brokers are, and the connections that reach them.

A broker answers a connection's requests one at a time. So all that is answered at once shares one
connection to each broker, and only what may be kept waiting has `Lines` of its own.
"""

import asyncio
import math
import random
import time
from collections.abc import Collection
from typing import Any

from aiokafka import errors
from aiokafka.conn import AIOKafkaConnection
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest

from glbstream.errors import GlbstreamError

from .connection import PROBE_SECONDS, Connection, UnreachableError, bootstrap
from .hindrance import name_of
from .internals.hanging_up import hang_up
from .internals.logging_in import log_in

Address = tuple[str, int]
FIRST, END = -2, -1  # as `offset` is asked for them
RETRY_SECONDS = 0.1
_BOOTSTRAP_EVERY = 0.5
# Errors that pass as a leader changes, and that aiokafka lacks or takes for final.
_LEADER_CHANGING = (8, 9, 72, 74, 75, 78)


class Lines:
    """One connection to each broker. It is opened when it is needed, and again if it fails."""

    def __init__(self, options: Connection, timeout: float) -> None:
        self._options, self._timeout = options, timeout
        self._open: dict[Address, AIOKafkaConnection] = {}
        self._opening: dict[Address, asyncio.Lock] = {}
        self._needed: dict[Address, float] = {}  # seconds, where our patience was too short

    def is_open(self, address: Address) -> bool:
        return address in self._open and bool(self._open[address].connected())

    def adopt(self, opened: AIOKafkaConnection) -> None:
        if self.is_open(address := (opened.host, opened.port)):
            hang_up(opened)
        else:
            self._open[address] = opened

    async def ask(self, address: Address, request: Any, patience: float, wait: float = 0.0) -> Any:
        """The broker may keep the request for `wait` seconds, and must then answer in `patience`.

        Silence ends the connection. The next one gets twice as long, in case it is merely slow.
        """
        if self.is_open(address):
            try:
                return await self._ask(address, request, patience, wait)
            except errors.KafkaConnectionError:  # A broker hangs up once a login has expired.
                pass
        return await self._ask(address, request, patience, wait)

    def close(self) -> None:
        while self._open:
            hang_up(self._open.popitem()[1])

    async def _ask(self, address: Address, request: Any, patience: float, wait: float) -> Any:
        limit, opened = min(max(patience, self._needed.get(address, 0.0)), self._timeout), None
        try:
            opened = await self._connection(address, limit)
            began = time.monotonic()
            async with asyncio.timeout(wait + limit):
                response = await opened.send(request)
        except TimeoutError:
            self._needed[address] = 2 * limit
            if opened:
                hang_up(opened)
            raise errors.RequestTimedOutError(f"{_shown(address)} did not answer.") from None
        if time.monotonic() - began < wait + patience:
            self._needed.pop(address, None)
        return response

    async def _connection(self, address: Address, limit: float) -> AIOKafkaConnection:
        async with self._opening.setdefault(address, asyncio.Lock()):
            if not self.is_open(address):
                if address in self._open:
                    hang_up(self._open.pop(address))
                try:
                    self.adopt(await log_in(*address, limit=limit, **self._options))
                except TimeoutError:
                    raise
                except (OSError, errors.KafkaError) as error:
                    why = f"Cannot reach the broker at {_shown(address)} ({error})."
                    raise UnreachableError(why) from None
            return self._open[address]


class Brokers:
    def __init__(self, connection: Connection, timeout: float, **options: Any) -> None:
        self.timeout = timeout
        self.patience = timeout  # for a first answer, which a machine cannot wait long for
        self.metadata: Any = None  # the latest, which names the brokers
        # `Lines` keeps the time itself.
        self._connection = {**connection, **options, "request_timeout_ms": 2**31}
        self._shared = self.lines()
        self._addresses: dict[int, Address] = {}
        self._leaders: dict[tuple[str, int], int] = {}
        self._bootstrapping, self._bootstrapped_at = asyncio.Lock(), -math.inf
        self._failure: str | None = None  # of the last bootstrap
        self._is_stale = False

    def lines(self) -> Lines:
        options = {k: v for k, v in self._connection.items() if k != "bootstrap_servers"}
        return Lines(options, self.timeout)

    async def start(self) -> None:
        """Learn the brokers from the addresses in the settings."""
        opened, metadata = await bootstrap(self._connection)
        self._learn(metadata)
        if (opened.host, opened.port) in self._addresses.values():
            self._shared.adopt(opened)
        else:
            hang_up(opened)

    def close(self) -> None:
        self._shared.close()

    async def check(self) -> None:
        """Raises `UnreachableError`, with the cause, unless a broker answers."""
        await self.describe([], min(self.patience, PROBE_SECONDS))

    async def ask(
        self, node: int, request: Any, lines: Lines | None = None, wait: float = 0.0
    ) -> Any:
        """One try. After a failure, all that we knew of the cluster is asked for again."""
        if node not in self._addresses or self._is_stale:
            await self.check()
        if node not in self._addresses:
            self._leaders.clear()
            raise errors.NodeNotReadyError(f"The cluster names no broker {node} now.")
        try:
            address = self._addresses[node]
            return await (lines or self._shared).ask(address, request, self.patience, wait)
        except errors.KafkaError:
            self._leaders.clear()
            self._is_stale = True
            raise

    async def ask_any(self, request: Any, patience: float | None = None) -> Any:
        """If no broker that we know answers, they may have moved, so we bootstrap again."""
        tried: set[Address] = set()
        for is_last in (False, True):
            untried = [address for address in self._addresses.values() if address not in tried]
            random.shuffle(untried)
            for address in sorted(untried, key=self._shared.is_open, reverse=True):
                was_open = self._shared.is_open(address)
                try:
                    return await self._shared.ask(address, request, patience or self.patience)
                except errors.KafkaError:
                    if is_last or not was_open:  # Otherwise only that connection may be dead.
                        tried.add(address)
            if not is_last:
                await self._bootstrap_again()
                tried = {address for address in tried if not self._shared.is_open(address)}
        if not tried:
            raise errors.NodeNotReadyError("The cluster names no broker yet.")
        raise UnreachableError(
            f"Kafka names its brokers as {', '.join(sorted(map(_shown, tried)))}, where none "
            "answers. Check their advertised.listeners, and the way to them from here."
        )

    async def describe(
        self, topics: Collection[str], patience: float | None = None
    ) -> dict[str, tuple[type[errors.KafkaError], dict[int, int]]]:
        """Each topic's error, and each of its partitions' leader or -1. Asking creates no topic."""
        request = MetadataRequest(list(topics), allow_auto_topic_creation=False)
        self._learn(metadata := await self.ask_any(request, patience))
        found = {}
        for code, topic, *_, partitions in metadata.topics:
            leaders = {partition: leader for _, partition, leader, *_ in partitions}
            self._leaders |= {(topic, partition): node for partition, node in leaders.items()}
            found[topic] = errors.for_code(code), leaders
        return found

    async def leader(self, topic: str, partition: int) -> int:
        if self._leaders.get((topic, partition), -1) != -1:
            return self._leaders[topic, partition]
        kind, leaders = (await self.describe([topic]))[topic]
        if kind is not errors.NoError:
            raise kind(topic)
        if partition not in leaders:
            raise errors.UnknownTopicOrPartitionError(f"{topic} has no partition {partition}.")
        if leaders[partition] == -1:
            raise errors.LeaderNotAvailableError(f"{topic} partition {partition} has no leader.")
        return leaders[partition]

    def raise_for(self, code: int, topic: str, partition: int) -> None:
        """Take in a leader's answer about a partition. An error may mean that it leads no more."""
        if code:
            self._leaders.pop((topic, partition), None)
            if code in _LEADER_CHANGING:
                raise errors.NotLeaderForPartitionError(f"{topic} gave {name_of(code)}.")
            raise errors.for_code(code)(topic)

    async def offset(self, topic: str, partition: int, which: int, settled: bool = False) -> int:
        """A partition's `FIRST` offset or its `END`. It keeps trying for `timeout` seconds."""
        request = OffsetRequest(-1, int(settled), [(topic, [(partition, which)])])
        deadline = time.monotonic() + self.timeout
        while True:
            try:
                response = await self.ask(await self.leader(topic, partition), request)
                ((_, [(_, code, _, offset)]),) = response.topics
                self.raise_for(code, topic, partition)
                return int(offset)
            except errors.KafkaError as error:
                if not error.retriable or time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(RETRY_SECONDS)

    async def _bootstrap_again(self) -> None:
        """One try serves all who wait for it. A login that is refused now may be mended later."""
        asked_at = time.monotonic()
        async with self._bootstrapping:
            if self._bootstrapped_at < asked_at - _BOOTSTRAP_EVERY:
                try:
                    await self.start()
                except GlbstreamError as error:
                    self._failure = str(error)
                else:
                    self._failure = None
                self._bootstrapped_at = time.monotonic()
        if self._failure:
            raise UnreachableError(self._failure)

    def _learn(self, metadata: Any) -> None:
        self._is_stale = False
        if metadata.brokers or self.metadata is None:
            self.metadata = metadata
            self._addresses = {node: (host, port) for node, host, port, *_ in metadata.brokers}


def _shown(address: Address) -> str:
    return f"{address[0]}:{address[1]}"
