"""How early batches end: python -m bench.finishing.batches [graphs] [bags]

Graphs: 60 real workflows arrive at random, and the pool is told only their tasks' kinds. The rivals
give the quickest idle machine the task that has been ready longest, or one of the oldest workflow.
Bags: each of Braun's matrices is one batch, and its end is set against the linear programme's.
"""

import argparse
import csv
import functools
import random
from heapq import heappop, heappush
from statistics import fmean, geometric_mean
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from glbstream.events import Job

from .. import public_traces
from .driven import Driven
from .tables import Targets, header, row

ARRIVALS = 60


class Task(NamedTuple):
    id: str
    batch: str
    arrival: float
    kind: str
    seconds: float
    after: list[str]

    def job(self, is_batch: bool = True) -> Job:
        batch = self.batch if is_batch else None
        return Job(self.id, kind=self.kind, batch=batch, after=self.after or None)


@functools.cache
def workflows() -> dict[str, list[dict[str, str]]]:
    files = sorted((public_traces.folder() / "workflows").glob("*.csv"))
    return {file.stem: list(csv.DictReader(file.read_text().splitlines())) for file in files}


def tasks_of(name: str, batch: str, arrival: float = 0.0) -> list[Task]:
    return [
        Task(
            f"{batch}/{task['id']}",
            batch,
            arrival,
            f"{name}/{task['kind']}",
            float(task["seconds"]) or 0.1,
            [f"{batch}/{parent}" for parent in task["after"].split()],
        )
        for task in workflows()[name]
    ]


def speeds_of(machines: int) -> dict[str, float]:
    return {f"m{number}": 1 + number % 4 for number in range(machines)}


def arrivals(speeds: dict[str, float], share: float, seed: int) -> list[Task]:
    work = fmean(sum(task.seconds for task in tasks_of(name, "")) for name in workflows())
    rng, now, tasks = random.Random(seed), 0.0, []
    for number in range(ARRIVALS):
        now += rng.expovariate(share * sum(speeds.values()) / work)
        tasks += tasks_of(rng.choice(sorted(workflows())), str(number), now)
    return tasks


def pool_for(tasks: list[Task], speeds: dict[str, float], is_batch: bool = True) -> Driven:
    """It is not told the machines' speeds either."""
    seconds = {task.id: task.seconds for task in tasks}
    pool = Driven([{"name": name} for name in speeds], lambda id, on: seconds[id] / speeds[on])
    for task in tasks:
        pool.send([task.job(is_batch)], task.arrival)
    return pool


def rival(tasks: list[Task], speeds: dict[str, float], oldest_first: bool) -> dict[str, float]:
    """Each task's end."""
    pending = [len(task.after) + 1 for task in tasks]  # Its arrival counts as a parent.
    children: dict[str, list[int]] = {task.id: [] for task in tasks}
    for number, task in enumerate(tasks):
        for parent in task.after:
            children[parent].append(number)
    coming = [(task.arrival, number, 0.0) for number, task in enumerate(tasks)]
    idle, ready, ends = sorted(-speed for speed in speeds.values()), [], {}
    while coming:
        now, number, machine = heappop(coming)
        if machine:
            ends[tasks[number].id] = now
            heappush(idle, machine)
        for own in children[tasks[number].id] if machine else [number]:
            pending[own] -= 1
            if not pending[own]:
                heappush(ready, (tasks[own].arrival if oldest_first else now, now, own))
        while idle and ready:
            machine, number = heappop(idle), heappop(ready)[2]
            heappush(coming, (now - tasks[number].seconds / machine, number, machine))
    return ends


def mean_and_p95(tasks: list[Task], ends: dict[str, float]) -> np.ndarray:
    times: dict[str, float] = {}
    for task in tasks:
        times[task.batch] = max(times.get(task.batch, 0.0), ends[task.id] - task.arrival)
    return np.array([fmean(times.values()), np.quantile(list(times.values()), 0.95)])


def graphs(targets: Targets, seeds: range, with_plain: bool) -> None:
    header("Machines", "Busy", "Seed", "Mean", "p95", *["With no batch"] * with_plain)
    found = []
    for machines, share, seed in [(m, s, n) for m in (12, 32) for s in (0.5, 0.8) for n in seeds]:
        speeds = speeds_of(machines)
        tasks = arrivals(speeds, share, seed)
        best = np.minimum(*(mean_and_p95(tasks, rival(tasks, speeds, x)) for x in (False, True)))
        ours = [
            (mean_and_p95(tasks, pool_for(tasks, speeds, is_batch).run().ends) / best).tolist()
            for is_batch in (True, False)[: 1 + with_plain]
        ]
        found.append(ours[0])
        row(machines, share, seed, *ours[0], *(mean for mean, _ in ours[1:]))
    mean, p95 = map(geometric_mean, zip(*found, strict=True))
    targets.at_most("mean workflow time", mean, 0.8)
    targets.at_most("p95", p95, 1.0)


def bag_end(trace: public_traces.Trace, batch: str | None) -> float:
    costs = {job.id: job.costs for job in trace.jobs}
    pool = Driven(trace.machines, lambda id, machine: costs[id][machine])
    return pool.send(replace(job, batch=batch) for job in trace.jobs).run().now


def bags(targets: Targets) -> None:
    header("Matrix", "As a batch", "With no batch", "Min-Min")
    found = []
    for trace, bounds in public_traces.braun():
        ends = bag_end(trace, "all"), bag_end(trace, None), float(bounds["min_min_makespan"])
        found.append([end / float(bounds["makespan_lower_bound"]) for end in ends])
        row(bounds["file"], *found[-1])
    means = list(map(geometric_mean, zip(*found, strict=True)))
    row("All", *means)
    targets.at_most("a bag's end", means[0], 1.06)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["graphs", "bags"])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--plain", action="store_true", help="also send the graphs with no batch")
    flags, targets = parser.parse_args(), Targets()
    if "graphs" in flags.parts:
        graphs(targets, range(flags.first_seed, flags.first_seed + flags.seeds), flags.plain)
    if "bags" in flags.parts:
        bags(targets)
    targets.exit()


if __name__ == "__main__":
    main()
