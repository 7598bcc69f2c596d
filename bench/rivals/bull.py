"""BullMQ for Python. Arguments: Redis's port, and then how many jobs to send, or none to work."""

import asyncio
import json
import sys
import time

from bullmq import Job, Queue, Worker


async def work(options: dict) -> None:
    async def do_nothing(job: Job, token: str) -> str:
        return job.id

    Worker("empty", do_nothing, options | {"concurrency": 1})
    await asyncio.Event().wait()


async def send(options: dict, jobs: int) -> None:
    """It adds jobs in bulk and only counts the results, which is less work than awaiting each."""
    queue = Queue("empty", options)
    wanted, began = jobs + await queue.getJobCountByTypes("completed"), time.perf_counter()
    for start in range(0, jobs, 1000):
        await queue.addBulk([{"name": "empty", "data": n} for n in range(start, jobs)[:1000]])
    while await queue.getJobCountByTypes("completed") < wanted:  # noqa: ASYNC110
        await asyncio.sleep(0.02)
    print(json.dumps({"seconds": time.perf_counter() - began}))
    await queue.close()


if __name__ == "__main__":
    connection = {"connection": f"redis://127.0.0.1:{sys.argv[1]}"}
    asyncio.run(send(connection, int(sys.argv[2])) if sys.argv[2:] else work(connection))
