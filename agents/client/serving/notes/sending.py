"""Sending what was gathered. No trouble with it reaches the machine's jobs or its heartbeats."""

import asyncio
import contextlib
import math
import time
from collections.abc import Sequence

import msgspec

from glbstream.errors import GlbstreamError

from ....kafka.patience import patiently
from ....log.notes import LogEntry, partition_of
from ....log.outputs import home
from ....log.protocol import Connect, Log, Row, Writer
from ....telemetry.logger import logger
from .gathering import Note, Notes

_SEND_EVERY, _TRY_AGAIN_SECONDS = 0.25, 10.0


def row_of_note(note: Note) -> Row:
    """Compaction keeps the last progress of each job."""
    key = str(note.id) if isinstance(note, LogEntry) else str(note.offset)
    return key.encode(), msgspec.json.encode(note), (), None


def partition_for(note: Note, log: Log, partitions: int) -> int:
    """`partitions` is how many the note's topic has."""
    is_log = isinstance(note, LogEntry)
    return partition_of(note.id, partitions) if is_log else home(note.pool, log.partitions)


def topic_for(note: Note, log: Log) -> str:
    return log.topics.logs if isinstance(note, LogEntry) else log.topics.progress


class NoteSender:
    """It has connections of its own, which are opened only once a job has said something."""

    def __init__(self, notes: Notes, connect: Connect) -> None:
        self._notes, self._connect = notes, connect
        self._is_sending = False
        self._partitions: dict[str, int] = {}
        self._unusable_at: dict[str, float] = {}
        self._writers: dict[tuple[str, int], Writer] = {}

    @property
    def is_idle(self) -> bool:
        return not (self._is_sending or self._notes.unsent)

    async def run(self, partitions: int) -> None:
        """Ends only by being cancelled. `partitions` are those of the jobs topic."""
        log: Log | None = None
        async with contextlib.AsyncExitStack() as closing:
            while True:
                await asyncio.sleep(_SEND_EVERY)
                if notes := self._notes.take():
                    self._is_sending = True
                    try:
                        log = log or await patiently(
                            lambda: closing.enter_async_context(self._connect())
                        )
                        log.partitions = partitions
                        for topic in (log.topics.progress, log.topics.logs):
                            own = [note for note in notes if topic_for(note, log) == topic]
                            await self._send(log, topic, own)
                    except GlbstreamError as error:
                        logger.lasting("logs and progress are dropped", why=str(error))
                    self._is_sending = False

    async def _send(self, log: Log, topic: str, notes: Sequence[Note]) -> None:
        if not notes or time.monotonic() < self._unusable_at.get(topic, -math.inf):
            return
        try:
            count = self._partitions.get(topic) or await patiently(
                lambda: log.count_partitions(topic)
            )
            shares: dict[int, list[Row]] = {}
            for note in notes if count else ():
                shares.setdefault(partition_for(note, log, count), []).append(row_of_note(note))
            if not shares or max(shares) >= count:
                raise GlbstreamError("It is missing, or has too few partitions.")
            self._partitions[topic] = count
            for partition, rows in shares.items():
                if (topic, partition) not in self._writers:
                    self._writers[topic, partition] = log.writer(topic, partition)
                while rows:
                    rows = rows[len(await self._writers[topic, partition].write(rows)) :]
        except GlbstreamError as error:
            self._partitions.pop(topic, None)
            self._unusable_at[topic] = time.monotonic() + _TRY_AGAIN_SECONDS
            why = f"A machine needs Write on {topic}, which a worker's monitor makes. {error}"
            logger.once("what jobs report is dropped", topic, why=why)
