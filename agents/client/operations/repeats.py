"""From a job's own record to one that runs it again. The payload and the headers stay as sent."""

import codecs
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
from aiokafka.errors import TopicAuthorizationFailedError
from msgspec import Raw

from glbstream import codec
from glbstream.codec import wrappers
from glbstream.codec.nesting import is_msgpack
from glbstream.errors import GlbstreamError
from glbstream.events import Job, JobId

from ...kafka.patience import pause_or_raise
from ...log.columns import Record, size_of
from ...log.outputs import FORWARDED
from ...log.protocol import Log, Row, scan

_NEAR = 5000  # Reading through fewer records than this is quicker than asking afresh.
_BYTES_AT_ONCE = 32_000_000


class Repeat(NamedTuple):
    offset: int  # of the job that it runs again
    pool: str
    id: JobId
    after: Sequence[JobId]
    always: bool
    row: Row


async def repeats(
    log: Log, partition: int, wanted: Sequence[tuple[int, str, JobId]]
) -> AsyncIterator[list[Repeat]]:
    """For jobs given by offset, pool and id, in order. Retention may have taken some."""
    unread, found, size = {own[0]: own for own in wanted}, list[Repeat](), 0
    for start, stop in _runs(list(unread)):
        while start < stop:
            try:
                async for records in scan(log, log.topics.jobs, partition, start, stop):
                    for record in records:
                        own = record.offset in unread and _repeat(record)
                        if own and own[:3] == unread.pop(record.offset):
                            found.append(own)
                            size += size_of(record)
                        start = record.offset + 1
                    if size > _BYTES_AT_ONCE:
                        yield found
                        found, size = [], 0
                start = stop
            except TopicAuthorizationFailedError:
                raise GlbstreamError(f"Retrying needs Read on {log.topics.jobs}.") from None
            except Exception as error:
                await pause_or_raise(error)
    yield found


def _runs(offsets: Sequence[int]) -> Iterator[tuple[int, int]]:
    start = 0
    for at, offset in enumerate(offsets):
        if at + 1 == len(offsets) or offsets[at + 1] - offset > _NEAR:
            yield offsets[start], offset + 1
            start = at + 1


def _repeat(record: Record) -> Repeat | None:
    """Its `delay` is left out, since that has been served."""
    job = codec.decode(record.value)
    if isinstance(job, Job):
        job, _ = codec.checked(job)
    if not isinstance(job, Job):
        return None
    value = (record.value or b"").removeprefix(codecs.BOM_UTF8)
    inner = wrappers.opened(value)
    value = inner if isinstance(inner, bytes) else value
    form: Any = msgspec.msgpack if is_msgpack(value) else msgspec.json
    fields = form.decode(value, type=dict[str, Raw])
    fields.pop("delay", None)
    headers = [header for header in record.headers if header[0] != FORWARDED]
    row = record.key, form.encode(fields | {"retry_of": record.offset}), headers, None
    return Repeat(record.offset, job.pool, job.id, job.after or (), job.always, row)
