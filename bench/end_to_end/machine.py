"""A one-slot machine behind glbstream.

Arguments: the machine's name, and its journal if it keeps one. GLB_BROKER and GLB_NAME say where.
"""

import asyncio
import sys

from glbstream import Assignment
from glbstream.agents import Client
from glbstream.agents.telemetry import logger

from .journal import Journal


async def serve(name: str, journal: str | None = None) -> None:
    async def do_nothing(assignment: Assignment) -> object:
        return assignment.id

    def sleep(assignment: Assignment) -> object:
        Journal(journal).run(assignment.payload, name)
        return assignment.id

    async with Client() as client:
        await client.serve(name, sleep if journal else do_nothing)


if __name__ == "__main__":
    logger.configure()
    asyncio.run(serve(*sys.argv[1:]))
