"""How fairly owners share a pool: python -m bench.finishing.sharing

The fleet has machines of speeds 1 to 4, and the pool is told neither those nor any job's time.
Work is counted in seconds at speed 1, and a mean job is its mean time where it really ran.
"""

import csv
import random
from collections import Counter
from heapq import heapreplace
from statistics import fmean

import numpy as np

from glbstream.events import Job

from .. import public_traces
from .batches import speeds_of
from .driven import Driven
from .tables import Targets, header, row

SPEEDS = speeds_of(8)
# A job's arrival, its owner, its kind and size, and its true seconds at speed 1.
Request = tuple[float, str, str, float, float]


def pool_for(requests: list[Request], **settings: object) -> Driven:
    machines = [{"name": name} for name in SPEEDS]
    pool = Driven(machines, lambda id, on: requests[id][4] / SPEEDS[on], **settings)
    for number, (arrival, owner, kind, size, _) in enumerate(requests):
        pool.send([Job(number, size, kind=kind, owner=owner)], arrival)
    return pool


def flood(owner: str, jobs: int, seconds: float, rng: random.Random) -> list[Request]:
    return [(0.0, owner, owner, 1.0, seconds * rng.lognormvariate(0, 0.5)) for _ in range(jobs)]


def floods(targets: Targets) -> None:
    header("Share of the owner with long jobs", "Its part of the work done")
    for share in (1, 2, 0.25):
        rng = random.Random(0)
        requests = flood("long", 2000, 20, rng) + flood("short", 20_000, 2, rng)
        pool, work = pool_for(requests, shares={"long": share}).run(600), Counter[str]()
        for number in pool.ends:
            work[requests[number][1]] += requests[number][4]
        row(f"{share:g}", work["long"] / work.total())
        ratio = work["long"] / work["short"] / share
        targets.at_most("the ratio's error", abs(ratio - 1), 0.1)


def behind_a_flood(targets: Targets) -> None:
    rng = random.Random(0)
    light = [(20.0 * (1 + n // 2), "light", "own", 1.0, 10.0) for n in range(100)]
    requests = light + flood("heavy", 20_000, 10, rng)
    pool = pool_for(requests).run(1200)
    wait = fmean(pool.starts[number] - light[number][0] for number in range(len(light)))
    mean_job = fmean(end - pool.starts[number] for number, end in pool.ends.items())
    targets.at_most("a light owner's mean wait, in mean jobs", wait / mean_job, 1.0)


def shared_queue(requests: list[Request]) -> list[float]:
    """Each request's start, when the oldest takes the first machine to fall free."""
    free, starts = sorted((0.0, -speed) for speed in SPEEDS.values()), []
    for arrival, *_, seconds in requests:
        starts.append(max(free[0][0], arrival))
        heapreplace(free, (starts[-1] - seconds / free[0][1], free[0][1]))
    return starts


def real_users() -> None:
    """The log's own arrivals are sped up to 90% of capacity. Light users are the lighter 90%."""
    text = (public_traces.folder() / "alibaba-genai" / "requests.csv").read_text()
    rows = sorted(csv.DictReader(text.splitlines()), key=lambda own: float(own["arrival"]))
    work = sum(float(own["seconds"]) for own in rows)
    scale = work / (0.9 * sum(SPEEDS.values())) / float(rows[-1]["arrival"])
    requests = [
        (scale * float(r["arrival"]), r["user"], r["kind"], float(r["steps"]), float(r["seconds"]))
        for r in rows
    ]
    counts = Counter(request[1] for request in requests)
    heavy = {user for user, _ in counts.most_common(len(counts) // 10)}
    is_light = np.array([request[1] not in heavy for request in requests])
    print(f"\n{is_light.mean():.0%} of the requests are from the lighter of {len(counts)} users.")
    header("Seconds waited", "Light: mean", "Median", "p95", "Heavy: mean")
    ours = pool_for(requests).run().starts
    for name, starts in {"Shares": ours, "One shared queue": shared_queue(requests)}.items():
        waits = np.array([starts[number] - own[0] for number, own in enumerate(requests)])
        light = waits[is_light]
        row(name, light.mean(), *np.quantile(light, [0.5, 0.95]), waits[~is_light].mean())


def main() -> None:
    targets = Targets()
    floods(targets)
    behind_a_flood(targets)
    real_users()
    targets.exit()


if __name__ == "__main__":
    main()
