"""A burst of jobs under a short `job_timeout` must fail and repeat no job, in any pool.

    python -m bench.queues.burst

Two queue pools share one partition, and real machines serve both. One has steady work of 0.2 s
a job. The other is sent the whole burst at once, which puts the dispatcher far behind.
"""

import asyncio
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from confluent_kafka import TopicPartition
from confluent_kafka.admin import OffsetSpec

from glbstream import Assignment
from glbstream.agents import Client
from glbstream.agents.telemetry import logger
from tests.kafka.deployment import Deployment, loads
from tests.kafka.worker.tuning import group_offset

from ..machines import rig
from ..report import table

POOLS, SLOTS = ("burst", "neighbour"), 256  # Each pool has two machines.
TIMEOUT, SECONDS, STEADY_EVERY = 3, 0.2, 0.05
_SENT_AT_ONCE = 50_000
_STALL_SECONDS = 300


async def serve(config: str, pool: str, name: str) -> None:
    """Each run is noted in a file, so that a repeat shows even if it is never reported."""

    async def handle(job: Assignment) -> None:
        print(job.id, file=runs)
        await asyncio.sleep(job.payload or 0)

    with (Path(config).parent / f"{pool}.{name}.runs").open("w", buffering=1) as runs:
        async with Client(config) as client:
            await client.serve(name, handle, pool=pool, slots=SLOTS)


def await_progress(what: str, lack: Callable[[], int], work: Callable[[], int] = int) -> None:
    """Until nothing lacks, however long that takes, unless neither it nor the `work` changes."""
    last, moved_at = None, 0.0
    while (left := lack()) > 0:
        if last != (now := (left, work())):
            last, moved_at = now, time.monotonic()
        elif time.monotonic() > moved_at + _STALL_SECONDS:
            sys.exit(f"{left:,} {what} are missing, and none has come for {_STALL_SECONDS} s.")
        time.sleep(0.5)


def await_results(deployment: Deployment, pool: str, jobs: int) -> None:
    """The dispatcher's reading counts as progress too, but only of what has been sent by now."""
    end, ended, read = jobs_end(deployment), Counter[str](), 0

    def lack() -> int:
        nonlocal read
        records = deployment.read("results")
        ended.update(loads(record.value())["pool"] for record in records[read:])
        read = len(records)
        return jobs - ended[pool]

    await_progress(f"results of {pool}", lack, lambda: min(group_offset(deployment), end))


def jobs_end(deployment: Deployment) -> int:
    asked = {TopicPartition(deployment.topic("jobs"), 0): OffsetSpec.latest()}
    (end,) = deployment.admin.list_offsets(asked).values()
    return end.result().offset


def send(deployment: Deployment, jobs: int) -> tuple[dict[str, int], float]:
    """Returns how many jobs each pool was sent, and the seconds until the burst had ended."""
    sent, has_ended = {"burst": jobs, "neighbour": 0}, threading.Event()

    def keep_sending() -> None:
        producer = deployment.producer()
        while not has_ended.wait(STEADY_EVERY):
            job = {"id": sent["neighbour"], "pool": "neighbour", "payload": SECONDS}
            deployment.send([job], producer=producer)
            sent["neighbour"] += 1

    (steady := threading.Thread(target=keep_sending)).start()
    try:
        await_results(deployment, "neighbour", 20)
        began = time.monotonic()
        for first in range(0, jobs, _SENT_AT_ONCE):
            numbers = range(first, min(first + _SENT_AT_ONCE, jobs))
            # One in a hundred takes as long as the neighbour's, and the rest take no time.
            deployment.send(
                {"id": n, "pool": "burst", "payload": SECONDS * (n % 100 == 0)} for n in numbers
            )
        await_results(deployment, "burst", jobs)
    finally:
        has_ended.set()
        steady.join()
    await_results(deployment, "neighbour", sent["neighbour"])
    return sent, time.monotonic() - began


def tally(deployment: Deployment, sent: dict[str, int]) -> list[list[int]]:
    """For each pool: its jobs, those that finished, its assignments, runs, and jobs that ran."""
    results = [loads(record.value()) for record in deployment.read("results")]
    finished = Counter(result["pool"] for result in results if result["status"] == "finished")
    attempts = sum(result.get("attempts", 0) for result in results)
    await_progress("assignments", lambda: attempts - len(deployment.read("assignments")))
    assigned = Counter(loads(record.value())["pool"] for record in deployment.read("assignments"))
    rows = []
    for pool, jobs in sent.items():
        runs = [
            id
            for own in deployment.directory.glob(f"{pool}.*.runs")
            for id in own.read_text().split()
        ]
        rows.append([jobs, finished[pool], assigned[pool], len(runs), len(set(runs))])
    return rows


def longest_lag(deployment: Deployment) -> float:
    """The most seconds from an event's being sent to the result that it caused being written."""
    results = deployment.read("results")
    last = max(loads(own.value())["cause"] for own in results)
    await_progress(
        "events", lambda: last - max((r.offset() for r in deployment.read("jobs")[-1:]), default=-1)
    )
    times = {record.offset(): record.timestamp()[1] for record in deployment.read("jobs")}
    return max(own.timestamp()[1] - times[loads(own.value())["cause"]] for own in results) / 1000


def main() -> None:
    flags = rig.parser(__doc__)
    flags.add_argument("--jobs", type=int, default=300_000)
    flags.add_argument("--serve", nargs=3, metavar=("CONFIG", "POOL", "NAME"), help="Be a machine.")
    arguments = flags.parse_args()
    if arguments.serve:
        logger.configure()
        return asyncio.run(serve(*arguments.serve))
    with rig.deployed(arguments.broker) as deployment:
        pools = {pool: {"load": "queue", "job_timeout": TIMEOUT} for pool in POOLS}
        deployment.configure(pools, partitions=1)
        deployment.worker().ready()
        program = ["-m", "bench.queues.burst", "--serve", deployment.config]
        for machine in [rig.start(deployment, p + m, *program, p, m) for p in POOLS for m in "ab"]:
            rig.await_welcome(machine)
        sent, seconds = send(deployment, arguments.jobs)
        rows, lag = tally(deployment, sent), longest_lag(deployment)
    table(
        ["Pool", "Jobs", "Finished", "Assignments", "Runs", "Jobs that ran"],
        [[pool, *(f"{count:,}" for count in row)] for pool, row in zip(sent, rows, strict=True)],
    )
    print(f"It took {seconds:.0f} s, and the dispatcher was up to {lag:.1f} s behind.")
    sys.exit(any(len(set(row)) > 1 for row in rows) and "A job failed, or ran twice.")


if __name__ == "__main__":
    main()
