"""Jobs that need cores, memory and cards, against the best of three rivals.

    GLB_TRACES=... python -m bench.finishing.resources [--other-fleets] [--seed 1]

The rivals are in boxes.py. Each case takes the best of them for each figure. The pool has its
default settings, so it learns. Every run of the pool is checked here for an overfilled machine.
"""

import argparse
import csv
import json
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from glbstream.amounts import Way, read_needs
from glbstream.events import Job
from glbstream.numeric.arrays import Floats
from glbstream.offline.simulation import Simulation, Timings
from glbstream.offline.simulation.script import plain_seconds

from ..public_traces import GPUS, MachineTable, folder
from .boxes import RIVALS, Box, responses
from .tables import Targets, header, row
from .workloads import Workload

SHARES, NOISE = (0.5, 0.7, 0.85), 0.3
SLOTS = 256  # so that the resources are what limits


class Packed(Workload):
    """The jobs that some machine can hold, without the longest 3%."""

    def __init__(self, jobs: list[Job], machines: list[MachineTable]) -> None:
        self.boxes = list(map(Box, machines))
        timed = [(min(own.values()), job) for job in jobs if (own := self._seconds(job))]
        longest = np.quantile([seconds for seconds, _ in timed], 0.97)
        jobs = [job for seconds, job in timed if seconds <= longest]
        super().__init__(jobs, [table | {"slots": SLOTS} for table in machines])

    def _seconds(self, job: Job) -> dict[Box, float]:
        return {
            box: plain_seconds(job, box.member, 0.0)
            for box in self.boxes
            if (job.costs is None or box.member.group in job.costs)
            and box.cards_for(needs_of(job)) is not None
        }

    @cached_property
    def capacity(self) -> float:
        """By a linear programme, in which a machine's resources are full all the time."""
        classes: dict[object, dict[Box, float]] = defaultdict(lambda: defaultdict(float))
        for job in self.jobs:
            seconds = self._seconds(job)
            least = min(seconds.values())
            shape = tuple((box, round(own / least, 6)) for box, own in seconds.items())
            for box, own in seconds.items():
                classes[needs_of(job), shape][box] += own / len(self.jobs)
        rows = {pair: n for n, pair in enumerate((b, name) for b in self.boxes for name in b.has)}
        count = sum(map(len, classes.values()))
        loads, splits = np.zeros((len(rows), count + 1)), np.zeros((len(classes), count + 1))
        loads[:, count], column = -1.0, 0
        for number, ((needs, _), seconds) in enumerate(classes.items()):
            for box, own in seconds.items():
                for name, amount in needs:
                    loads[rows[box, name], column] = own * amount / box.has[name]
                splits[number, column] = 1.0
                column += 1
        goal = [0.0] * count + [1.0]
        return 1 / linprog(goal, loads, [0.0] * len(rows), splits, [1.0] * len(classes)).fun

    def widths(self, jobs: list[Job]) -> Floats:
        """Each job's largest share of a resource of the whole fleet."""
        total: dict[str, int] = defaultdict(int)
        for box in self.boxes:
            for name, amount in box.has.items():
                total[name] += amount
        return np.array([max(n / total[name] for name, n in needs_of(job)) for job in jobs])


def needs_of(job: Job) -> Way:
    return read_needs(job.needs)[0]


def gavel(name: str, sizes: tuple[int, ...]) -> Packed:
    """Training jobs of up to eight cards, on boxes of each size for each of three types of card."""
    rates, jobs = json.loads((folder() / "gavel/simulation_throughputs.json").read_text()), []
    for line in (folder() / f"gavel/msr_{name}.trace").read_text().splitlines():
        kind, _, _, _, steps, _, cards = line.split("\t")
        speeds = {gpu: rates[gpu].get(repr((kind, int(cards))), {}).get("null") for gpu in GPUS}
        if costs := {gpu: int(steps) / speed for gpu, speed in speeds.items() if speed}:
            jobs.append(Job(0, costs=costs, needs={"gpu": int(cards)}))
    machines = [
        {"name": f"{gpu}-{n}", "group": gpu, "has": {"gpu": size}}
        for gpu in GPUS
        for n, size in enumerate(sizes)
    ]
    return Packed(jobs, machines)


def alibaba(first: int, every: int) -> Packed:
    """Pods that ran, on some of the nodes that have cards. A pod may name its models of card."""

    def rows(name: str) -> list[dict[str, str]]:
        return list(csv.DictReader((folder() / "alibaba-gpu-2023" / name).read_text().splitlines()))

    def amounts(row: dict[str, str], gpu: float) -> dict[str, float | str]:
        return {"cpu": int(row["cpu_milli"]) / 1000, "memory": row["memory_mib"] + "Mi", "gpu": gpu}

    nodes = [row for row in rows("openb_node_list_all_node.csv") if int(row["gpu"])][first::every]
    machines = [
        {"name": row["sn"], "group": row["model"], "has": amounts(row, int(row["gpu"]))}
        for row in nodes
    ]
    jobs, models = [], {row["model"] for row in nodes}
    for pod in rows("openb_pod_list_gpuspec33.csv"):
        if pod["scheduled_time"]:
            seconds = max(float(pod["deletion_time"]) - float(pod["scheduled_time"]), 1.0)
            needs = amounts(pod, int(pod["num_gpu"]) * int(pod["gpu_milli"]) / 1000)
            if not pod["gpu_spec"]:
                jobs.append(Job(0, seconds, needs=needs))
            elif named := sorted(models.intersection(pod["gpu_spec"].split("|"))):
                jobs.append(Job(0, costs=dict.fromkeys(named, seconds), needs=needs))
    return Packed(jobs, machines)


def swf(name: str, nodes: list[tuple[int, float]]) -> Packed:
    """Parallel jobs, on nodes of so many cores at such a speed."""
    lines = (folder() / "swf" / name).read_text().splitlines()
    fields = [line.split() for line in lines if line.strip() and not line.startswith(";")]
    jobs = [
        Job(0, max(float(own[3]), 1.0), needs={"cpu": int(own[4])})
        for own in fields
        if float(own[3]) >= 0 and int(own[4]) > 0
    ]
    machines = [
        {"name": f"m{n}", "speed": speed, "has": {"cpu": cores}}
        for n, (cores, speed) in enumerate(nodes)
    ]
    return Packed(jobs, machines)


def workloads(is_other: bool) -> dict[str, Callable[[], Packed]]:
    """Tune the planner on the usual fleets, so that the others stay a fair test."""
    boxes = (4, 4, 8, 8) if is_other else (2, 4, 8)
    nodes = [(64, 1.0)] * 6 if is_other else [(32, 1.0), (32, 2.0), (64, 1.0), (64, 2.0)] * 2
    return {
        "Gavel, b436b2": lambda: gavel("b436b2", boxes),
        "Gavel, e13805": lambda: gavel("e13805", boxes),
        "Alibaba": lambda: alibaba(50, 90) if is_other else alibaba(0, 120),
        "NASA": lambda: swf("NASA-iPSC-1993-3.1-cln.swf", nodes),
        "HPC2N": lambda: swf("hpc2n.swf", nodes),
    }


class Figures(NamedTuple):
    mean: float
    p99: float
    widest: float  # the mean of the widest twentieth, with all that are as wide as its last

    @classmethod
    def of(cls, seconds: Floats, widths: Floats) -> "Figures":
        widest = seconds[widths >= np.quantile(widths, 0.95, method="higher")]
        return cls(seconds.mean(), float(np.quantile(seconds, 0.99)), widest.mean())


def check(timings: Timings, workload: Packed) -> None:
    boxes = {table["name"]: Box(table) for table in workload.machines}
    changes = [(end, -1, n) for n, end in enumerate(timings.ends)]
    changes += [(start, 1, n) for n, start in enumerate(timings.starts)]
    for _, sign, number in sorted(changes):
        boxes[timings.machines[number]].count(needs_of(timings.jobs[number]), [], sign)


def ratios(workload: Packed, share: float, jobs: int, seed: int) -> Figures:
    simulation = Simulation(workload.arrivals(share, jobs, seed), NOISE, seed + 1)
    script, widths = simulation.script, workload.widths(simulation.script.jobs)
    theirs = [Figures.of(responses(script, workload.machines, name), widths) for name in RIVALS]
    timings = simulation.timings(workload.settings())
    check(timings, workload)
    ours = Figures.of(timings.ends - timings.arrivals, widths)
    return Figures(*(np.array(ours) / np.min(theirs, axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--other-fleets", action="store_true")
    parser.add_argument("--jobs", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    flags, cases = parser.parse_args(), []
    header("Workload", "Mean", "Worst mean", "p99", "Widest twentieth")
    for title, make in workloads(flags.other_fleets).items():
        workload = make()
        own = [ratios(workload, share, flags.jobs, flags.seed) for share in SHARES]
        cases += own
        row(title, *_summary(own))
    row("All", *_summary(cases))
    print()
    targets = Targets()
    limits = {"mean": 0.78, "worst mean": 1.1, "p99": 1.05, "widest twentieth": 0.85}
    for (name, limit), figure in zip(limits.items(), _summary(cases), strict=True):
        targets.at_most(name, figure, limit)
    targets.exit()


def _summary(cases: list[Figures]) -> tuple[float, float, float, float]:
    means, p99s, widest = zip(*cases, strict=True)
    return geometric_mean(means), max(means), geometric_mean(p99s), geometric_mean(widest)


if __name__ == "__main__":
    main()
