"""The dispatcher's pools as one of its commits left them, for a replay to go on from.

A queue pool cannot be replayed under older rules. Its state at their end is in the dispatcher's
changelog until Kafka compacts that, and after that a later commit has to do.
"""

from collections.abc import Sequence
from contextlib import aclosing
from typing import NamedTuple

from glbstream.codec.stored import Stored
from glbstream.rules import QUEUE_RULES

from ..log.protocol import Log, scan
from .eras import Era, eras_in
from .store import Changelog


class Checkpoint(NamedTuple):
    offset: int  # the next one in the jobs partition
    eras: list[Era]  # that had begun
    pools: dict[str, Stored]


def change_of_rules(eras: Sequence[Era]) -> Era | None:
    """The era from which queue pools can be replayed, if it has come."""
    return next((era for era in eras if era.rules >= QUEUE_RULES), None)


async def first_checkpoint(log: Log, partition: int, offset: int, era: Era) -> Checkpoint | None:
    """The first commit that is still whole, and that had reached both an offset and an era.

    Compaction removes a record only if a later one replaces it. So a commit whose position is
    still there, with as many records as that counts, is exactly as it was written.
    """
    table = Changelog()
    async with aclosing(scan(log, log.topics.dispatcher_state, partition)) as chunks:
        async for records in chunks:
            for _ in table.commits(records):
                position = table.position
                if (
                    position
                    and position.offset >= offset
                    and position.records == len(table.records)
                ):
                    eras = eras_in(table.own())
                    if eras and eras[-1].place >= era.place:
                        return Checkpoint(position.offset, eras, table.take()[0])
    return None
