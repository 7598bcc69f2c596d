"""Sends empty jobs, awaits each, and prints its seconds as JSON. The argument is how many."""

import asyncio
import json
import sys
import time
import uuid

from glbstream import Job
from glbstream.agents import Client

_IN_FLIGHT = 2000


async def main(jobs: int) -> None:
    tag, numbers = uuid.uuid4().hex[:8], iter(range(jobs))

    async def run(number: int) -> None:
        result = await client.run(Job(f"{tag}{number}", kind="empty", payload=number))
        if result.status != "finished":
            sys.exit(f"A job did not finish: {result}")

    async def keep_running() -> None:
        for number in numbers:
            await run(number)

    async with Client() as client:
        alone = []
        for number in range(-20, 0):
            began = time.perf_counter()
            await run(number)
            alone.append(time.perf_counter() - began)
        began, used = time.perf_counter(), time.process_time()
        await asyncio.gather(*(keep_running() for _ in range(_IN_FLIGHT)))
        seconds, used = time.perf_counter() - began, time.process_time() - used
    print(json.dumps({"seconds": seconds, "caller": used, "alone": sorted(alone)[10]}))


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
