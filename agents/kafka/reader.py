"""Reading the committed records of some of a topic's partitions, through any outage."""

import asyncio
import random
from collections.abc import Mapping

from aiokafka import errors
from aiokafka.protocol.fetch import FetchRequest

from ..log.protocol import Fetched
from ..log.tasks import cancel
from .brokers import FIRST, RETRY_SECONDS, Brokers
from .internals.fetching import fetched_from
from .patience import PAUSE, explain, may_pass

_READ_COMMITTED = 1
_PARTITION_BYTES, _MOST_BYTES = 1 << 20, 50 << 20
# A long wait spares an idle process, but one quiet broker could hold up a busy one.
_WAIT, _WAIT_AMONG_BROKERS = 5.0, 0.3


class BrokerReader:
    """With a `stop`, the records are there already, so it needs no connection of its own."""

    def __init__(
        self, brokers: Brokers, topic: str, offsets: Mapping[int, int], stop: int | None
    ) -> None:
        self.trouble: str | None = None
        self._brokers, self._topic, self._stop = brokers, topic, stop
        self._positions = dict(offsets)
        self._lines = brokers.lines() if stop is None else None
        self._ahead: asyncio.Task[list[Fetched]] | None = None

    async def read(self, timeout: float) -> list[Fetched]:
        self._ahead = self._ahead or asyncio.create_task(self._following())
        if (await asyncio.wait([self._ahead], timeout=timeout))[1]:
            return []
        ahead, self._ahead = self._ahead, None
        fetches = ahead.result()
        if self._stop is None or min(self._positions.values()) < self._stop:
            self._ahead = asyncio.create_task(self._following())
        return fetches

    async def aclose(self) -> None:
        try:
            if self._ahead:
                await cancel(self._ahead)
        finally:
            if self._lines:
                self._lines.close()

    async def _following(self) -> list[Fetched]:
        pause = RETRY_SECONDS
        while True:
            fetches, failures = await self._fetch_all()
            for error in failures:
                if not may_pass(error):
                    raise error
            self.trouble = explain(failures[0]) if failures else None
            if fetches:
                return fetches
            if failures or not self._lines:  # The latter waits for an open transaction.
                await asyncio.sleep(pause)
                pause = min(2 * pause, PAUSE)

    async def _fetch_all(self) -> tuple[list[Fetched], list[BaseException]]:
        fetches, failures = list[Fetched](), list[BaseException]()
        shares: dict[int, list[int]] = {}  # by leader
        for partition in self._positions:
            try:
                leader = await self._brokers.leader(self._topic, partition)
                shares.setdefault(leader, []).append(partition)
            except errors.KafkaError as error:
                failures.append(error)
        wait = min(_WAIT, 2 * self._brokers.patience)
        if len(shares) > 1 or failures:
            wait = _WAIT_AMONG_BROKERS
        if self.trouble or not self._lines:  # We should learn at once that the trouble is over.
            wait = 0.0
        asking = [self._fetch(*share, wait, fetches) for share in shares.items()]
        failures += filter(None, await asyncio.gather(*asking, return_exceptions=True))
        return fetches, failures

    async def _fetch(
        self, leader: int, partitions: list[int], wait: float, into: list[Fetched]
    ) -> None:
        brokers, topic, positions = self._brokers, self._topic, self._positions
        random.shuffle(partitions)  # Only the first is sure of a batch, however large.
        wanted = [(topic, [(at, positions[at], _PARTITION_BYTES) for at in partitions])]
        request = FetchRequest(int(wait * 1000), 1, _MOST_BYTES, _READ_COMMITTED, wanted)
        response = await brokers.ask(leader, request, self._lines, wait)
        answers = [answer for _, own in response.topics for answer in own]
        for partition, code, _, end, *rest, data in sorted(answers, key=lambda own: own[1] != 0):
            if code == errors.OffsetOutOfRangeError.errno:
                positions[partition] = await brokers.offset(topic, partition, FIRST)
                continue
            brokers.raise_for(code, topic, partition)
            aborted = rest[1 if response.API_VERSION >= 5 else 0] or ()
            fetched = fetched_from(data or b"", partition, positions[partition], end, aborted)
            if fetched.start < fetched.stop:
                positions[partition] = fetched.stop
                into.append(fetched)
