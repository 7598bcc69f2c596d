"""What became of the events that a command sent, as far as it can know without their answers."""

import asyncio
import math
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from enum import Enum
from operator import attrgetter

from aiokafka.errors import KafkaError

from ..kafka.broker_log import KafkaLog
from ..kafka.groups import has_members
from ..kafka.patience import is_refusal
from ..log.outputs import DeadLetter, as_refusal
from ..log.protocol import scan


class Standing(Enum):
    READ = "The dispatcher has read them."
    BEHIND = "The dispatcher has not read them all yet."
    NO_WORKER = "No worker is running, so they wait."
    HIDDEN = "We may not see whether the dispatcher took them."


class Receipts:
    def __init__(self, log: KafkaLog) -> None:
        self.standing = Standing.BEHIND
        self._log = log
        self._sent: defaultdict[int, list[range]] = defaultdict(list)  # by partition
        self._letters_from: dict[int, int] = {}

    async def begin(self) -> None:
        """Call this before sending."""
        log, topic = self._log, self._log.topics.dead_letters
        for partition in range(min(log.partitions, await log.count_partitions(topic))):
            self._letters_from[partition] = await log.settled_end(topic, partition)

    def note(self, partition: int, offsets: Sequence[int]) -> None:
        runs = self._sent[partition]
        for offset in offsets:
            start = runs.pop().start if runs and runs[-1].stop == offset else offset
            runs.append(range(start, offset + 1))

    async def await_dispatcher(self, idle: float, most: float = math.inf) -> None:
        """Wait until it has read them, has not moved for `idle` seconds, or `most` have passed."""
        log, began, last = self._log, time.monotonic(), None
        moved_at = began
        while self._sent and time.monotonic() < began + most:
            try:
                offsets = await log.group_offsets(log.topics.name)
                positions = {at: offsets.get((log.topics.jobs, at), 0) for at in self._sent}
                if all(positions[at] >= runs[-1].stop for at, runs in self._sent.items()):
                    self.standing = Standing.READ
                    return
                if not await has_members(log.brokers, log.topics.name):
                    self.standing = Standing.NO_WORKER
                    return
            except KafkaError as error:
                if is_refusal(error):
                    self.standing = Standing.HIDDEN
                    return
                positions = last or {}
            if positions != last:
                last, moved_at = positions, time.monotonic()
            elif time.monotonic() >= moved_at + idle:
                return
            await asyncio.sleep(0.1)

    async def refusals(self) -> AsyncIterator[DeadLetter]:
        """Those that are known so far."""
        log, topic = self._log, self._log.topics.dead_letters
        try:
            if not await log.count_partitions(topic):
                self._cannot_see()
                return
            for partition, runs in self._sent.items():
                start = self._letters_from.get(partition, 0)
                stop = await log.settled_end(topic, partition)
                async for records in scan(log, topic, partition, start, stop):
                    for letter in filter(None, map(as_refusal, records)):
                        place = bisect_right(runs, letter.offset, key=attrgetter("start"))
                        if letter.offset in runs[place - 1]:
                            yield letter
        except KafkaError:  # They were sent, whatever we fail to learn now.
            self._cannot_see()

    def _cannot_see(self) -> None:
        if self.standing is Standing.READ:
            self.standing = Standing.HIDDEN
