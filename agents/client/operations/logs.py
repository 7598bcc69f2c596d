"""Reading a job's log."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from dataclasses import dataclass, field

import msgspec

from glbstream.errors import GlbstreamError
from glbstream.events import JobId
from glbstream.status import JobStatus
from glbstream.text import quoted

from ...index import Index, NoStatusError, Selector
from ...index.selector import ENDED
from ...kafka.patience import is_refusal, patiently, plain_errors
from ...log.columns import Record
from ...log.notes import LogEntry, partition_of
from ...log.protocol import Log, scan
from ...log.tasks import cancel
from ...telemetry.logger import logger
from .looking import PATIENCE, behind

_LAST_WORDS = 1.0  # seconds for which a job's output may trail its end
_ASK_EVERY = 0.25
_DOUBT = "This may be the log of an earlier job with that id."
_decode = msgspec.json.Decoder(LogEntry).decode


@dataclass
class _Meant:
    """The latest job with each id. Its status says which that is, or else its log's offset must."""

    offsets: dict[tuple[str, JobId], int] = field(default_factory=dict)
    certain: set[tuple[str, JobId]] = field(default_factory=set)

    def takes(self, entry: LogEntry) -> bool:
        key = entry.pool, entry.id
        if key not in self.certain:
            self.offsets[key] = max(self.offsets.get(key, 0), entry.offset)
        return entry.offset == self.offsets[key]

    def is_over(self, job: JobStatus) -> bool:
        """A job has ended if a later one has its id."""
        key = job.pool, job.id
        return job.state in ENDED or (key in self.certain and job.offset != self.offsets[key])


async def entries(
    log: Log, index: Index, selector: Selector, follow: bool, warn: Callable[[str], object]
) -> AsyncGenerator[LogEntry, None]:
    """What the latest job with an id has logged, by attempt. `follow` goes on to its end."""
    topic = log.topics.logs
    if not (count := await patiently(lambda: log.count_partitions(topic))):
        raise GlbstreamError(
            f"There is no topic {topic}, or we may not see it. A worker's monitor makes it for "
            "queue pools, and reading logs needs Read on it."
        )
    at = partition_of((selector.ids or ())[0], count)
    try:
        end = await patiently(lambda: log.settled_end(topic, at))
        earlier = await patiently(lambda: _earlier(log, at, end, selector))
    except GlbstreamError as error:
        if is_refusal(error):
            raise GlbstreamError(f"Reading logs needs Read on the topic {topic}.") from error
        raise
    meant = await _find(index, selector, bool(earlier), warn)
    latest = filter(meant.takes, sorted(earlier, key=lambda own: -own.offset))
    for entry in sorted(latest, key=lambda own: (own.pool, own.seq)):
        yield entry
    if not follow:
        return
    ending, stop_at = asyncio.create_task(_await_end(index, selector, meant)), math.inf
    try:
        async with contextlib.aclosing(await log.reader(topic, {at: end})) as reader:
            while time.monotonic() < stop_at:
                with plain_errors():
                    fetches = await reader.read(_ASK_EVERY)
                for fetched in fetches:
                    end = fetched.stop
                    for entry in filter(meant.takes, _of(fetched.records(), selector)):
                        yield entry
                if reader.trouble:
                    logger.waiting(reader.trouble)
                if ending.done() and ending.result():
                    stop_at = min(stop_at, time.monotonic() + _LAST_WORDS)
        # A slow consumer of ours may have left some unread.
        async for records in scan(log, topic, at, end):
            for entry in filter(meant.takes, _of(records, selector)):
                yield entry
    finally:
        await cancel(ending)


async def _earlier(log: Log, partition: int, end: int, selector: Selector) -> list[LogEntry]:
    found: list[LogEntry] = []
    async for records in scan(log, log.topics.logs, partition, stop=end):
        found += _of(records, selector)
    return found


def _of(records: Iterable[Record], selector: Selector) -> Iterator[LogEntry]:
    ids = selector.ids or ()
    key = str(ids[0]).encode()
    for record in records:
        if record.key == key:
            with contextlib.suppress(msgspec.MsgspecError, UnicodeDecodeError):
                entry = _decode(record.value or b"")
                if entry.id in ids and selector.pool in (None, entry.pool):
                    yield entry


async def _find(
    index: Index, selector: Selector, has_log: bool, warn: Callable[[str], object]
) -> _Meant:
    """Raises if there is no such job. A log may outlast its job's status."""
    try:
        lack = await index.refresh(selector.pool, PATIENCE)
        jobs = await index.jobs(selector)
    except NoStatusError as error:
        warn(f"{_DOUBT} {error}")
        return _Meant()
    offsets = {(job.pool, job.id): job.offset or 0 for job in jobs}
    if lack:
        warn(f"{_DOUBT} {behind(lack)}")
    elif not (jobs or has_log):
        raise _no_such_job(selector)
    return _Meant(offsets, set() if lack else set(offsets))


async def _await_end(index: Index, selector: Selector, meant: _Meant) -> bool:
    """Raises if there is no such job. Returns False if statuses cannot be read."""
    try:
        while not meant.certain and await index.refresh(selector.pool, PATIENCE):
            pass  # An earlier job with this id must not be taken for the one that was just sent.
        if not (jobs := await index.jobs(selector)) and not meant.offsets:
            raise _no_such_job(selector)
        while not all(map(meant.is_over, jobs)):
            await asyncio.sleep(_ASK_EVERY)
            await index.refresh(jobs[0].pool if len(jobs) == 1 else None)
            jobs = await index.jobs(selector)
        return True
    except NoStatusError as error:
        logger.once("the job's end cannot be seen", "logs", why=str(error))
        return False


def _no_such_job(selector: Selector) -> GlbstreamError:
    return GlbstreamError(
        f"No queue pool has a job {quoted((selector.ids or ())[0])}. Check the id, the pool and "
        "the deployment's name."
    )
