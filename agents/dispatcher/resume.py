"""Where a dispatcher goes on from, and when it must refuse to. See docs/guide/operations.md."""

from glbstream import codec
from glbstream.errors import StateError
from glbstream.settings import Settings

from ..log.protocol import Log, scan
from ..partition.store import Changelog, IncompleteStateError
from ..telemetry.logger import logger

_TAIL = 1000  # offsets to read at a time, going back from the end


async def resume_dispatcher(
    log: Log, settings: Settings, partition: int, table: Changelog
) -> tuple[int, bool]:
    """The next offset to read, and whether the stored state goes with it."""
    topics = log.topics
    start, end = await log.bounds(topics.jobs, partition)
    try:
        position, damage = table.check(), "It is empty."
    except IncompleteStateError as error:
        position, damage = None, str(error)
    if position and position.partitions != log.partitions:
        raise StateError(
            f"The partition count of {topics.jobs} has changed from {position.partitions} to "
            f"{log.partitions}, which moves pools away from their state. Deploy under a new name."
        )
    # The group's offset may trail the stored position by a second, but can never pass it.
    offset = await log.group_position(topics.name, partition)
    if position and offset is not None and offset > position.offset:
        damage = f"It stops at offset {position.offset:,}, behind the group."
        position = None
    offset = position.offset if position else offset
    # An offset expires once its group is empty, so having none does not make a partition new.
    if offset is None and not table.records and not await _assigned_to(log, partition):
        return start, False
    offset = start if offset is None else offset
    if offset > end:
        raise StateError(
            f"{topics.jobs} partition {partition} ends at offset {end:,}, but was read up to "
            f"{offset:,}: it was deleted or truncated. Restore it, or deploy under a new name."
        )
    if position is None:
        _lose(
            settings,
            f"The state in {topics.dispatcher_state} partition {partition} is missing. {damage}",
            "go on with empty pools, after the last job that was assigned",
        )
        offset = max(offset, await _assigned_to(log, partition))
    if offset < start:
        _lose(
            settings,
            f"Offsets {offset:,} to {start - 1:,} of {topics.jobs} partition {partition} were "
            "deleted before they were read.",
            "skip them",
        )
    return max(offset, start), position is not None


async def _assigned_to(log: Log, partition: int) -> int:
    """The offset after the last job whose assignment is still held, or 0."""
    topics = log.topics
    first, stop = await log.bounds(topics.assignments, partition)
    for end in range(stop, first, -_TAIL):
        tail = [
            assignment
            async for records in scan(log, topics.assignments, partition, end - _TAIL, end)
            for record in records
            if (assignment := codec.decode_assignment(record.value))
        ]
        if last := max(tail, key=lambda assignment: assignment.offset, default=None):
            ids = [
                getattr(codec.decode(record.value), "id", None)
                async for records in scan(log, topics.jobs, partition, last.offset, last.offset + 1)
                for record in records
            ]
            is_expired = last.offset < (await log.bounds(topics.jobs, partition))[0]
            # If another job is there, or none, then the jobs topic was made anew.
            return last.offset + 1 if is_expired or last.id in ids else 0
    return 0


def _lose(settings: Settings, what: str, way_on: str) -> None:
    if not settings.accept_loss:
        raise StateError(f"{what} To {way_on}, start once with --accept-loss.")
    logger.warning("loss accepted", what=what)
