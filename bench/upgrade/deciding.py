"""Runs logs through the dispatcher of whichever release `glbstream` is here.

Arguments: a file of logs, and one for what came of them. It uses only what both releases have.
"""

import asyncio
import pickle
import sys
from pathlib import Path
from typing import NamedTuple

import msgpack

from glbstream.agents.testing import Harness


class Log(NamedTuple):
    name: str
    pools: dict
    halves: list[list[tuple[float, bytes]]]  # Each record has its time. An upgrade comes between.


async def answers(harness: Harness) -> list:
    """The assignments with all their fields, and each dead letter's place and reason."""
    letters = [(own.partition, own.offset, own.reason) for own in await harness.dead_letters()]
    values = [own.value for own in await harness._records("glb.assignments")]
    return [[own if own.startswith(b"{") else msgpack.unpackb(own) for own in values], letters]


async def send(harness: Harness, records: list[tuple[float, bytes]]) -> None:
    for time, value in records:
        await harness.send(value, time=time)
    await harness.dead_letters()


async def decide(log: Log) -> tuple[dict, list]:
    """The topics as they were halfway, and all the answers."""
    async with Harness({"pools": log.pools}) as harness:
        await send(harness, log.halves[0])
        topics = harness._log.data.items()
        halfway = {
            "topics": [[*place, own.end, list(map(tuple, own.records))] for place, own in topics],
            "groups": [[*place, offset] for place, offset in harness._log.group_positions.items()],
        }
        await send(harness, log.halves[1])
        return halfway, await answers(harness)


if __name__ == "__main__":
    logs = [Log(*fields) for fields in pickle.loads(Path(sys.argv[1]).read_bytes())]
    Path(sys.argv[2]).write_bytes(pickle.dumps([asyncio.run(decide(log)) for log in logs]))
