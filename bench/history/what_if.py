"""How well `compare` foresees a live queue pool with one machine fewer, or with more traffic.

It records a pool of unequal machines that sleep, asks `compare` about each change, and then makes
the change in a new pool. The pools are told each job's kind and size, and nothing of the speeds.
"""

import asyncio
import json
import random
import statistics
import sys
import time
from collections.abc import Sequence

from glbstream import Assignment, Job
from glbstream.agents import Client
from tests.kafka.deployment import Deployment, loads, wait_for

from ..machines import rig

# Each machine's seconds for a job of size 1, by kind. Every job also takes a fixed time to start.
MACHINES = {
    "fast": {"encode": 0.25, "render": 0.35},
    "good": {"encode": 0.30, "render": 0.70},
    "fair": {"encode": 0.80, "render": 0.50},
    "slow": {"encode": 1.00, "render": 1.40},
}
START, NOISE = 0.03, 0.15
GONE, TRAFFIC, MOST = "good", 1.5, 0.2

Arrivals = Sequence[tuple[float, str, float]]  # each job's time, kind and size


def arrivals(jobs: int, rate: float, seed: int) -> Arrivals:
    rng, now = random.Random(seed), 0.0
    return [
        (now := now + rng.expovariate(rate), rng.choice(["encode", "render"]), rng.uniform(0.3, 2))
        for _ in range(jobs)
    ]


async def run_live(
    deployment: Deployment, pool: str, machines: Sequence[str], jobs: Arrivals, traffic: float = 1
) -> None:
    rng, ended = random.Random(pool), asyncio.Semaphore(0)

    async def work(job: Assignment) -> None:
        usual = START + job.payload * MACHINES[job.machine][job.kind]
        await asyncio.sleep(usual * rng.lognormvariate(0, NOISE))
        ended.release()

    def have_come() -> bool:
        orders = (loads(record.value()) for record in deployment.read("work"))
        welcomed = {o["machine"] for o in orders if (o["type"], o["pool"]) == ("welcome", pool)}
        return welcomed == set(machines)

    async with Client(deployment.config) as client, asyncio.TaskGroup() as tasks:
        serving = [tasks.create_task(client.serve(name, work, pool=pool)) for name in machines]
        await asyncio.to_thread(wait_for, have_come, "the machines to be welcomed")
        start = time.monotonic()
        for number, (due, kind, size) in enumerate(jobs):
            await asyncio.sleep(start + due / traffic - time.monotonic())
            await client.submit(Job(number, size, pool=pool, kind=kind, payload=size))
        for _ in jobs:
            await ended.acquire()
        for task in serving:
            task.cancel()


def mean_response(deployment: Deployment, pool: str) -> float:
    """From each job's record to that of its report."""
    sent, responses = {}, []
    for record in deployment.read("jobs"):
        event, stamp = loads(record.value()), record.timestamp()[1] / 1000
        if event.get("pool") == pool and "type" not in event:
            sent[event["id"]] = stamp
        elif event.get("pool") == pool and event["type"] == "done":
            responses.append(stamp - sent.pop(event["id"]))
    assert not sent, f"{len(sent)} jobs have no report."
    return statistics.fmean(responses)


def predicted(deployment: Deployment, *flags: object) -> float:
    topic = f"kafka://{deployment.broker}/{deployment.topic('jobs')}"
    ran = deployment.run("compare", topic, "--pool=recorded", "--policies=auto", "--json", *flags)
    assert ran.returncode == 0, ran.stderr
    rows = {row["policy"]: row for row in map(json.loads, ran.stdout.splitlines())}
    return rows["auto"]["response"]["mean"]


def main() -> None:
    flags = rig.parser(__doc__)
    flags.add_argument("--jobs", type=int, default=400)
    flags.add_argument("--rate", type=float, default=4.0, help="Jobs a second, as recorded.")
    flags.add_argument("--seed", type=int, default=0)
    given = flags.parse_args()
    jobs, fewer = arrivals(given.jobs, given.rate, given.seed), sorted({*MACHINES} - {GONE})
    changes = {
        "fewer": (["--without", GONE], fewer, 1),
        "busier": (["--traffic", TRAFFIC], [*MACHINES], TRAFFIC),
    }
    with rig.queue_pool(given.broker, pool="*") as deployment:
        asyncio.run(run_live(deployment, "recorded", [*MACHINES], jobs))
        rows = [("none", predicted(deployment), mean_response(deployment, "recorded"))]
        foreseen = {pool: predicted(deployment, *asked) for pool, (asked, _, _) in changes.items()}

        async def make_changes() -> None:
            runs = (run_live(deployment, p, own[1], jobs, own[2]) for p, own in changes.items())
            await asyncio.gather(*runs)

        asyncio.run(make_changes())
        for pool, (asked, _, _) in changes.items():
            rows.append(
                (" ".join(map(str, asked)), foreseen[pool], mean_response(deployment, pool))
            )
    print("| Change | Predicted | Really | Off by |\n| --- | --- | --- | --- |")
    for change, guess, truth in rows:
        print(f"| {change} | {guess:.2f} s | {truth:.2f} s | {guess / truth - 1:+.0%} |")
    worst = max(abs(guess / truth - 1) for _, guess, truth in rows)
    sys.exit(f"That is more than {MOST:.0%} off." if worst > MOST else 0)


if __name__ == "__main__":
    main()
