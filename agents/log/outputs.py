"""What the dispatcher writes, as its readers see it."""

import functools
from dataclasses import dataclass
from typing import Self

from aiokafka.partitioner import murmur2

from glbstream import codec
from glbstream.events import Assignment, Result

from .columns import Record

ROOM = 990_000  # the largest record that we write; topics must take 1,000,000
FORWARDED = "glb.forwarded-from"
ERROR = "glb.error."


@functools.lru_cache(maxsize=1 << 15)
def home(pool: str, partitions: int) -> int:
    """The partition that Kafka's default partitioner gives to the pool's name."""
    return int(murmur2(pool.encode()) & 0x7FFFFFFF) % partitions


def number(text: str) -> int:
    """A partition or an offset in a header, which anyone may have written. -1 if it is neither."""
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else -1


@dataclass(frozen=True)
class DeadLetter:
    """A record that could not be used, with why, and with where it was in the jobs topic."""

    reason: str
    message: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    cause: int | None = None  # for a failed job, the offset of the event that ended it

    @classmethod
    def of(cls, record: Record) -> Self:
        error = {
            key.removeprefix(ERROR): (value or b"").decode(errors="replace")
            for key, value in record.headers
            if key.startswith(ERROR)
        }
        partition, offset = number(error.get("partition", "")), number(error.get("offset", ""))
        reason, message = error.get("reason", ""), error.get("message", "")
        cause = number(error["cause"]) if "cause" in error else None
        return cls(reason, message, partition, offset, record.key, record.value, cause)


Answer = Assignment | DeadLetter


def cause_of(output: Assignment | Result | DeadLetter) -> int:
    """The offset of the event that led to an output. Each topic is in the order of these."""
    return output.offset if output.cause is None else output.cause


def as_assignment(record: Record) -> Assignment:
    return codec.decode_assignment(record.value) or Assignment("(unreadable)", "", -1, -1, {}, 0)


def as_result(record: Record) -> Result:
    return codec.decode_result(record.value) or Result("(unreadable)", "", -1, "failed", 0, 0)


def as_dead_letter(record: Record) -> DeadLetter | None:
    letter = DeadLetter.of(record)
    return None if letter.reason == "undeliverable" else letter


def as_refusal(record: Record) -> DeadLetter | None:
    """The letter about an event that was not taken. A job that failed had been."""
    letter = as_dead_letter(record)
    return letter if letter and letter.reason != "failed" else None
