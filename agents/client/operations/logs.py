"""Reading a job's log."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncGenerator, Iterable, Iterator

import msgspec

from glbstream.errors import GlbstreamError
from glbstream.text import quoted

from ...index import Index, NoStatusError, Selector
from ...index.selector import ENDED
from ...kafka.patience import is_refusal, patiently, plain_errors
from ...log.columns import Record
from ...log.notes import LogEntry, partition_of
from ...log.protocol import Log, scan
from ...log.tasks import cancel
from ...telemetry.logger import logger
from .looking import PATIENCE

_LAST_WORDS = 1.0  # seconds for which a job's output may trail its end
_ASK_EVERY = 0.25
_decode = msgspec.json.Decoder(LogEntry).decode


async def entries(
    log: Log, index: Index, selector: Selector, follow: bool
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
    for entry in earlier:
        yield entry
    if not follow:
        if not earlier:
            await _await_end(index, selector, only_find=True)
        return
    ending, stop_at = asyncio.create_task(_await_end(index, selector)), math.inf
    try:
        async with contextlib.aclosing(await log.reader(topic, {at: end})) as reader:
            while time.monotonic() < stop_at:
                with plain_errors():
                    fetches = await reader.read(_ASK_EVERY)
                for fetched in fetches:
                    end = fetched.stop
                    for entry in _of(fetched.records(), selector):
                        yield entry
                if reader.trouble:
                    logger.waiting(reader.trouble)
                if ending.done() and ending.result():
                    stop_at = min(stop_at, time.monotonic() + _LAST_WORDS)
        # A slow consumer of ours may have left some unread.
        async for records in scan(log, topic, at, end):
            for entry in _of(records, selector):
                yield entry
    finally:
        await cancel(ending)


async def _earlier(log: Log, partition: int, end: int, selector: Selector) -> list[LogEntry]:
    found: list[LogEntry] = []
    async for records in scan(log, log.topics.logs, partition, stop=end):
        found += _of(records, selector)
    latest = {(own.pool, own.id): own.offset for own in sorted(found, key=lambda e: e.offset)}
    kept = (own for own in found if own.offset == latest[own.pool, own.id])
    return sorted(kept, key=lambda own: (own.pool, own.seq))


def _of(records: Iterable[Record], selector: Selector) -> Iterator[LogEntry]:
    ids = selector.ids or ()
    key = str(ids[0]).encode()
    for record in records:
        if record.key == key:
            with contextlib.suppress(msgspec.MsgspecError, UnicodeDecodeError):
                entry = _decode(record.value or b"")
                if entry.id in ids and selector.pool in (None, entry.pool):
                    yield entry


async def _await_end(index: Index, selector: Selector, only_find: bool = False) -> bool:
    """Raises if there is no such job. Returns False if statuses cannot be read."""
    try:
        while await index.refresh(selector.pool, PATIENCE) and not only_find:
            pass  # An earlier job with this id must not be taken for the one that was just sent.
        if not (jobs := await index.jobs(selector)):
            raise GlbstreamError(
                f"No queue pool has a job {quoted((selector.ids or ())[0])}. Check the id, the "
                "pool and the deployment's name."
            )
        while not only_find and not all(job.state in ENDED for job in jobs):
            await asyncio.sleep(_ASK_EVERY)
            await index.refresh(jobs[0].pool if len(jobs) == 1 else None)
            jobs = await index.jobs(selector)
        return True
    except NoStatusError as error:
        logger.once("the job's end cannot be seen", "logs", why=str(error))
        return False
