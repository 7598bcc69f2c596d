"""Statuses that are never older than what this client itself has done or heard."""

import time
from collections.abc import Callable

from glbstream import codec
from glbstream.errors import GlbstreamError
from glbstream.events import Job, JobId
from glbstream.status import JobStatus

from ...index import Index, Selector
from ...kafka.patience import is_refusal, patiently
from ...log.protocol import scan
from ...telemetry.hints import hint
from ...telemetry.logger import logger
from ..link import Link

PATIENCE = 10.0  # seconds, for a monitor that usually takes one
_MOST_SEARCHED = 20_000  # events that the monitor has yet to cover


class Looking:
    """A part of a `Link`."""

    failure = None

    def __init__(self, link: Link, index: Index) -> None:
        self.link, self.index = link, index
        self._stalls: dict[int, tuple[int, float]] = {}  # a partition's position, and since when

    async def start(self) -> None:
        pass

    async def aclose(self) -> None:
        await self.index.aclose()

    async def status(self, pool: str, job_id: JobId) -> JobStatus:
        link, log, at = self.link, self.link.log, self.link.partition(pool)
        selector = Selector.of([job_id], pool=pool)
        (job_id,) = selector.ids or ()
        known = link.submitted.get(key := (pool, job_id), -1), link.heard_of.get(key, -1)
        end = await patiently(lambda: log.settled_end(log.topics.jobs, at))
        reached = await self._reach(at, 1 + max(*known, link.heard_of.get((pool, ""), -1)))
        self._warn_of_stall(at, reached, end)
        found = await self.index.jobs(selector)
        if not found and reached < end and await self._may_hold(pool, job_id, reached, end):
            await self._reach(at, end)
            found = await self.index.jobs(selector)
        return found[0] if found else JobStatus(job_id, pool, "unknown")

    async def _reach(self, partition: int, position: int) -> int:
        if (reached := await self.index.reach(partition, position, PATIENCE)) < position:
            raise TimeoutError(behind(position - reached))
        return reached

    async def _may_hold(self, pool: str, job_id: JobId, start: int, stop: int) -> bool:
        """Whether someone else has just sent the job."""
        log, at = self.link.log, self.link.partition(pool)

        async def search() -> bool:
            async for records in scan(log, log.topics.jobs, at, start, stop):
                for event in map(codec.decode, (record.value for record in records)):
                    if isinstance(event, Job) and (event.pool, event.id) == (pool, job_id):
                        return True
            return False

        try:
            return stop - start > _MOST_SEARCHED or await patiently(search)
        except GlbstreamError as error:
            if is_refusal(error):
                return True
            raise

    def _warn_of_stall(self, partition: int, reached: int, end: int) -> None:
        position, since = self._stalls.pop(partition, (-1, 0.0))
        if reached < end:
            now = time.monotonic()
            self._stalls[partition] = reached, since if position == reached else now
            if position == reached and now > since + PATIENCE:
                logger.lasting("statuses are out of date", why=behind(end - reached))


def behind(events: int) -> str:
    return (
        f"The monitor, which records jobs' states, has yet to come to the last {events:,} events. "
        f"Check that a worker runs it: {hint('status')}"
    )


async def refresh(index: Index, pool: str | None, warn: Callable[[str], object]) -> None:
    """Bring the index up to now if that takes only a moment, and say if it does not."""
    if lack := await index.refresh(pool, PATIENCE / 3):
        warn(f"This may be out of date. {behind(lack)}")
