"""Whether an agent is getting anywhere. Trouble that a fresh start does not mend must show."""

import time
from collections.abc import Collection, Mapping
from typing import NamedTuple

DEAD_SECONDS = 90.0
STALL_SECONDS = 20.0


class _Trouble(NamedTuple):
    since: float
    offset: int | None  # that the partition had committed, if it got so far as to know


class Health:
    def __init__(self) -> None:
        self._in_group_at = time.monotonic()
        self._troubled: dict[int, _Trouble] = {}  # by partition
        self._failures = 0

    @property
    def stuck(self) -> list[str]:
        """What has gone on for too long, each as the end of a sentence about the agent."""
        early = time.monotonic() - DEAD_SECONDS
        found = [
            f"has made no progress on partition {partition}"
            + ("" if trouble.offset is None else f", from offset {trouble.offset:,}")
            for partition, trouble in sorted(self._troubled.items())
            if trouble.since <= early
        ]
        return found or (["has made no progress"] if self._in_group_at <= early else [])

    @property
    def is_troubled(self) -> bool:
        return bool(self._troubled)

    @property
    def patience(self) -> float:
        """Seconds without progress that count as a stall. They grow, in case it is just slow."""
        return STALL_SECONDS * 2.0**self._failures

    def failed_at(self, partition: int) -> int | None:
        """The offset that a partition has to get past, to be out of trouble."""
        return self._troubled[partition].offset if partition in self._troubled else None

    def failed(self, committed: Mapping[int, int | None]) -> float:
        """Note a failure, with each partition's offset. Returns how long to wait before a retry."""
        for partition, offset in committed.items():
            last = self._troubled.get(partition, _Trouble(time.monotonic(), offset))
            self._troubled[partition] = last if offset is None else last._replace(offset=offset)
        self._failures = min(self._failures + 1, 6)
        return min(2.0 ** (self._failures - 1) - 1, 15.0)

    def in_group(self, not_flowing: Collection[int]) -> None:
        """Note that the agent has its partitions, and which of them have yet to show progress."""
        self._in_group_at = time.monotonic()
        self._troubled = {p: own for p, own in self._troubled.items() if p in not_flowing}
        if not self._troubled:
            self._failures = 0

    def excuse(self) -> None:
        """Time spent waiting for a broker does not count: a restart would not help."""
        now = self._in_group_at = time.monotonic()
        self._troubled = {p: own._replace(since=now) for p, own in self._troubled.items()}
