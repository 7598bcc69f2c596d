"""How true the forecasts are: python -m bench.finishing.forecasts [--first-seed N]

When a fifth of a batch's jobs have ended, the pool forecasts the rest. Each row has the median
error, and how often the range held the truth. The pool is told kinds and sizes, and no speeds. It
has run one batch of the same sort before, drawn apart, unless the row says that it is new.
"""

import argparse
import csv
import random
from collections.abc import Callable
from functools import cache
from statistics import fmean, median

from glbstream.events import Job, JobId

from .. import public_traces
from . import batches
from .driven import Driven
from .tables import Targets, header, row

# A fleet's names, and a way to draw a batch: each job, with its true seconds on each machine.
Drawn = list[tuple[Job, dict[str, float]]]
Case = tuple[list[str], Callable[[str], Drawn]]


@cache
def _rows(*path: str) -> list[dict[str, str]]:
    return list(csv.DictReader(public_traces.folder().joinpath(*path).read_text().splitlines()))


def lotaru(rng: random.Random, workflow: str = "") -> Case:
    """Half of the tasks, on the five machines that they were timed on."""
    names = ["a1", "a2", "c2", "n1", "n2"]
    tasks = [task for task in _rows("lotaru", "times.csv") if task["kind"].startswith(workflow)]
    rng.shuffle(tasks)
    halves = [tasks[::2], tasks[1::2]]
    return names, lambda batch: [
        (
            Job(f"{batch}/{n}", float(task["bytes"]), kind=task["kind"], batch=batch),
            {name: float(task[name]) for name in names},
        )
        for n, task in enumerate(halves.pop())
    ]


def few_long(rng: random.Random) -> Case:
    """Lotaru's two small workflows, where one or two long tasks decide the end."""
    return lotaru(rng, rng.choice(["bacass", "methylseq"]))


def images(rng: random.Random) -> Case:
    """From 200 to 1,000 requests in a row, on machines of speeds 1 to 4."""
    speeds, requests = batches.speeds_of(8), _rows("alibaba-genai", "requests.csv")

    def draw(batch: str) -> Drawn:
        start = rng.randrange(len(requests) - 1000)
        return [
            (
                Job(f"{batch}/{n}", float(own["steps"]), kind=own["kind"], batch=batch),
                {name: float(own["seconds"]) / speed for name, speed in speeds.items()},
            )
            for n, own in enumerate(requests[start : start + rng.randint(200, 1000)])
        ]

    return list(speeds), draw


def workflow(rng: random.Random) -> Case:
    """Each has one measured run, so each task's time is varied by a lognormal noise of 0.2."""
    speeds, name = batches.speeds_of(rng.choice([12, 32])), rng.choice(sorted(batches.workflows()))

    def draw(batch: str) -> Drawn:
        tasks = [(t, t.seconds * rng.lognormvariate(0, 0.2)) for t in batches.tasks_of(name, batch)]
        return [(t.job(), {on: x / speed for on, speed in speeds.items()}) for t, x in tasks]

    return list(speeds), draw


def trial(case: Case, is_new: bool) -> tuple[float, bool] | None:
    """The error, and whether the range held. None if there was no forecast."""
    names, draw = case
    seconds: dict[JobId, dict[str, float]] = {}
    pool, made = Driven([{"name": name} for name in names], lambda id, on: seconds[id][on]), []
    for batch in ("earlier", "judged")[is_new:]:
        drawn = draw(batch)
        seconds |= {job.id: times for job, times in drawn}
        pool.run().send(job for job, _ in drawn)
    mark = len(pool.ends) + len(drawn) // 5

    def on_end(_: object) -> None:
        if len(pool.ends) == mark:
            made.append((pool.now, pool.view.forecast("judged")))

    pool.on_end = on_end
    pool.run()
    then, forecast = made[0]
    truth = pool.now - then
    return forecast and (forecast.seconds / truth - 1, forecast.low <= truth <= forecast.high)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=60)
    flags, targets, judged = parser.parse_args(), Targets(), []
    seeds = range(flags.first_seed, flags.first_seed + flags.seeds)
    header("Jobs", "Gave a forecast", "Median error", "Median bias", "In range")
    for is_new in (False, True):
        for make in (lotaru, images, workflow, few_long):
            name = make.__name__ + ", in a new pool" * is_new
            trials = (trial(make(random.Random(seed)), is_new) for seed in seeds)
            if not (found := list(filter(None, trials))):
                row(name, 0.0, "", "", "")
                continue
            errors, held = zip(*found, strict=True)
            figures = median(map(abs, errors)), median(errors), fmean(held)
            row(name, len(found) / len(seeds), *figures)
            if not is_new and make is not few_long:
                judged.append((name, figures))
    for name, (error, _, held) in judged:
        targets.at_most(f"{name}, median error", error, 0.15)
        distance = round(abs(held - 0.8), 9)  # As floats, 0.8 - 0.7 is above 0.1.
        targets.at_most(f"{name}, the range's distance from four in five", distance, 0.1)
    targets.exit()


if __name__ == "__main__":
    main()
