"""What a machine has handled that its offsets in a topic do not show.

It may have read another topic until now, or have been away for so long that Kafka dropped them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from glbstream import codec
from glbstream.events import Assignment, Done, JobId

from ...kafka.patience import is_refusal
from ...log.columns import Record
from ...log.outputs import home
from ...log.protocol import Log, scan

Own = Callable[[Record], Assignment | None]
_SAME_COMMIT = 60_000  # milliseconds by which an assignment and its copy may differ


@dataclass
class Handled:
    seq: int = -1  # all up to this one,
    until: int = 0  # if they are this old: a deployment that is made anew counts from 0 again
    done: set[int] = field(default_factory=set)  # the offsets of jobs that were reported

    def covers(self, assignment: Assignment, record: Record) -> bool:
        is_earlier = assignment.seq <= self.seq and (record.timestamp or 0) <= self.until
        return is_earlier or assignment.offset in self.done


async def handled_elsewhere(log: Log, own: Own, offsets: Mapping[tuple[str, int], int]) -> Handled:
    """From the last record that was handled in each of the other topics."""
    best = Handled()
    for topic in {topic for topic, _ in offsets}:
        if not (count := await log.count_partitions(topic)):
            continue
        marks = [
            await _last_handled(log, own, *place, offset)
            for place, offset in offsets.items()
            if place[0] == topic
        ]
        # A machine's own topic may have several partitions, which are read in no fixed order.
        if topic == log.topics.assignments or len(marks) == count:
            best = max(best, min(marks, key=lambda mark: mark.seq), key=lambda mark: mark.seq)
    return best


async def _last_handled(log: Log, own: Own, topic: str, partition: int, offset: int) -> Handled:
    try:
        async for records in scan(log, topic, partition, offset - 1, offset):
            for record in records:
                if assignment := own(record):
                    return Handled(assignment.seq, (record.timestamp or 0) + _SAME_COMMIT)
    except Exception as error:
        if not is_refusal(error):
            raise
    return Handled()


async def reported_done(
    log: Log, own: Own, pool: str, topic: str, partitions: list[int]
) -> set[int]:
    """The offsets of the jobs in these partitions that a `done` in the jobs topic has ended."""
    jobs: dict[JobId, list[int]] = {}
    for partition in partitions:
        async for records in scan(log, topic, partition):
            for assignment in filter(None, map(own, records)):
                if assignment.attempt is None:  # In a queue pool, a `done` may be a failure.
                    jobs.setdefault(assignment.id, []).append(assignment.offset)
    done: set[int] = set()
    if not jobs:
        return done
    first = min(map(min, jobs.values()))
    try:
        async for records in scan(log, log.topics.jobs, home(pool, log.partitions), first):
            for record in (r for r in records if b"done" in (r.value or b"")):
                event = codec.decode(record.value)
                if isinstance(event, Done) and event.pool == pool:
                    earlier = [at for at in jobs.get(event.id, ()) if at < record.offset]
                    done.update(sorted(earlier)[-1:])
    except Exception as error:
        if not is_refusal(error):
            raise
    return done
