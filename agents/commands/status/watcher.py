"""What the monitor last reported, when it did, and how far behind each agent is."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterator

import msgspec
from msgspec import Struct

from glbstream.diagnostics import Diagnostics
from glbstream.views.freshness import STOPPED_AFTER, Freshness, Lag, freshness

from ...log.outputs import home
from ...log.protocol import Log, scan

_LOOK_AGAIN = 0.25  # seconds


class Status(Struct):
    name: str
    lag: list[Lag]
    pools: list[Diagnostics]
    freshness: dict[str, Freshness] = {}  # by pool


class Watcher:
    """Reads the status, and later only what has changed."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._read_to: dict[int, int] = {}
        self._latest: dict[bytes | None, tuple[bytes, int | None]] = {}
        # For each partition with a lag, where the monitor stands, and since when we have seen that.
        self._standing: dict[int, tuple[int, float]] = {}
        self._reported: dict[int, float] = {}  # when each partition last had a report

    async def status(self) -> Status:
        """Old reports and a lag may mean only that an event has just come, so it waits to see."""
        lags = await self._read()
        for lag in list(lags):
            first = self._standing.get(lag.partition)
            is_quiet = time.time() - self._reported.get(lag.partition, math.inf) > STOPPED_AFTER
            while first and is_quiet and first == self._standing.get(lag.partition):
                if self._is_stopped(lag.partition):
                    break
                await asyncio.sleep(_LOOK_AGAIN)
                lags = await self._read()
        status = Status(self._log.topics.name, lags, [])
        for report, stamp in sorted(self._reports(), key=lambda own: own[0].pool):
            at, age = home(report.pool, len(lags)), time.time() - stamp / 1000 if stamp else None
            status.pools.append(report)
            status.freshness[report.pool] = freshness(age, lags[at], self._is_stopped(at))
        return status

    def _is_stopped(self, partition: int) -> bool:
        standing = self._standing.get(partition)
        return standing is not None and time.monotonic() - standing[1] >= STOPPED_AFTER

    async def _read(self) -> list[Lag]:
        return [await self._read_partition(partition) for partition in range(self._log.partitions)]

    async def _read_partition(self, partition: int) -> Lag:
        log, topics = self._log, self._log.topics
        start, end = await log.bounds(topics.jobs, partition)
        dispatcher, monitor = [
            await log.group_position(group, partition) or start
            for group in (topics.name, topics.monitor_group)
        ]
        if monitor >= end:
            self._standing.pop(partition, None)
        elif self._standing.get(partition, (None,))[0] != monitor:
            self._standing[partition] = monitor, time.monotonic()
        stop = (await log.bounds(topics.diagnostics, partition))[1]
        async for records in scan(
            log, topics.diagnostics, partition, self._read_to.get(partition, 0), stop
        ):
            for record in records:
                self._latest[record.key] = record.value or b"", record.timestamp
                self._reported[partition] = (record.timestamp or 0) / 1000
        self._read_to[partition] = stop
        return Lag(partition, max(0, end - dispatcher), max(0, end - monitor))

    def _reports(self) -> Iterator[tuple[Diagnostics, int | None]]:
        for value, stamp in self._latest.values():
            with contextlib.suppress(msgspec.MsgspecError):
                yield msgspec.json.decode(value, type=Diagnostics), stamp
