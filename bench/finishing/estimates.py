"""How far estimates miss on real logs: python -m bench.finishing.estimates [--seeds N]

Each job's time is estimated before it is learned from. A miss is the factor between the two, and
each cell has the median and p90 of the misses in the second half of a log. The rival is a plain
online regression of log time on log size for each kind, with an offset for each machine.
"""

import argparse
import csv
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from glbstream.engine.learning.model import CostModel

from .. import public_traces
from .tables import Targets, header, row


class Run(NamedTuple):
    kind: str
    size: float
    machine: str
    seconds: float


class Regression:
    """Exact least squares after each run, with a weak pull towards proportional times."""

    def __init__(self) -> None:
        self._sums: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(5))
        self._offsets: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))

    def _line(self, kind: str, x: float) -> float:
        count, xs, ys, squares, products = self._sums[kind]
        if not count:
            return x
        slope = (products - xs * ys / count + 0.1) / (squares - xs * xs / count + 0.1)
        return ys / count + slope * (x - xs / count)

    def _offset(self, machine: str) -> float:
        count, total = self._offsets[machine]
        return total / (count + 1)

    def seconds(self, kind: str, size: float, machine: str) -> float:
        return math.exp(self._line(kind, math.log(size)) + self._offset(machine))

    def learn(self, kind: str, size: float, machine: str, seconds: float) -> None:
        x, y = math.log(size), math.log(seconds)
        own = y - self._offset(machine)
        self._sums[kind] += 1, x, own, x * x, x * own
        self._offsets[machine] += 1, y - self._line(kind, x)


def _table(*path: str) -> Iterator[dict[str, str]]:
    with public_traces.folder().joinpath(*path).open(newline="") as file:
        yield from csv.DictReader(file)


def lotaru(workflow: str, seed: int) -> list[Run]:
    """Each task was timed on five machines. All those runs come in a random order."""
    runs = [
        Run(task["kind"], float(task["bytes"]), machine, float(task[machine]))
        for task in _table("lotaru", "times.csv")
        if task["kind"].startswith(f"{workflow}.")
        for machine in ("a1", "a2", "c2", "n1", "n2")
    ]
    random.Random(seed).shuffle(runs)
    return runs


def images(start: int, stop: int | None, seed: int) -> list[Run]:
    requests = list(_table("alibaba-genai", "requests.csv"))[start:stop]
    return [Run(r["kind"], float(r["steps"]), "gpu", float(r["seconds"])) for r in requests]


def sizey(workflow: str, seed: int) -> list[Run]:
    """It has no sizes, so the peak of memory stands in for a size that says little."""
    tasks = _table("sizey", f"{workflow}.csv")
    return [Run(t["kind"], float(t["peak"]), "node", float(t["seconds"])) for t in tasks]


def cluster(file: str, size: int, seed: int) -> list[Run]:
    """The kind is the user and the program. `size` is the column that is taken as the size."""
    text = (public_traces.folder() / "swf" / file).read_text()
    lines = [line.split() for line in text.splitlines() if line.strip() and ";" not in line]
    return [Run(f"{f[11]} {f[13]}", float(f[size - 1]), "all", float(f[3])) for f in lines]


def generated(seconds: Callable[[float], float], seed: int) -> list[Run]:
    """Sizes from 1 to 10,000 on three unequal machines, with a lognormal noise of shape 0.1."""
    rng, runs = random.Random(seed), []
    for _ in range(600):
        size, pace = 10 ** rng.uniform(0, 4), rng.choice([1, 2, 3])
        runs.append(Run("", size, str(pace), seconds(size) * pace * rng.lognormvariate(0, 0.1)))
    return runs


Logs = dict[str, Callable[[int], list[Run]]]
JUDGED: Logs = {
    **{f"Lotaru, {name}": partial(lotaru, name) for name in ("chipseq", "bacass", "methylseq")},
    "Alibaba's first 4,000 image requests": partial(images, 0, 4000),
}
OTHERS: Logs = {
    "Alibaba's other image requests": partial(images, 4000, None),
    **{f"Sizey, {name}": partial(sizey, name) for name in ("chipseq", "iwd", "methylseq")},
    "NASA, by processors": partial(cluster, "NASA-iPSC-1993-3.1-cln.swf", 5),
    "HPC2N, by time asked for": partial(cluster, "hpc2n.swf", 9),
}
GENERATED: Logs = {
    "In proportion": partial(generated, lambda size: size),
    "size^0.5": partial(generated, lambda size: size**0.5),
    "size^2": partial(generated, lambda size: size**2),
    **{f"{n:,} + size": partial(generated, lambda size, n=n: n + size) for n in (10, 100, 1000)},
}


def misses(model: CostModel | Regression, runs: list[Run]) -> np.ndarray:
    """The median and p90."""
    factors = []
    for kind, size, machine, seconds in runs:
        if size > 0 and seconds > 0:
            ratio = model.seconds(kind, size, machine) / seconds
            factors.append(max(ratio, 1 / ratio))
            model.learn(kind, size, machine, seconds)
    return np.quantile(factors[len(factors) // 2 :], [0.5, 0.9])


def compare(logs: Logs, seeds: int) -> list[float]:
    """Prints a table, and returns our misses over the regression's, as geometric means."""
    header("Log", "Ours", "With the size hidden", "The regression")
    ratios = []
    for name, read in logs.items():
        found = []
        for runs in {tuple(read(seed)) for seed in range(seeds)}:
            hidden = [run._replace(size=1.0) for run in runs if run.size > 0]
            ways = (CostModel(), runs), (CostModel(), hidden), (Regression(), runs)
            found.append([misses(model, list(own)) for model, own in ways])
        cells = np.exp(np.log(found).mean(axis=0))
        row(name, *(f"{median:.2f}; {p90:.1f}" for median, p90 in cells))
        ratios.append(cells[0] / cells[2])
    means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
    row("Over the regression", "{:.3f}; {:.3f}".format(*means), "", "")
    return means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="orders of Lotaru's runs")
    seeds, targets = parser.parse_args().seeds, Targets()
    median, p90 = compare(JUDGED, seeds)
    compare(OTHERS, seeds)
    compare(GENERATED, seeds)
    targets.at_most("the median miss, over the regression's", median, 1.05)
    targets.at_most("the p90 miss, over the regression's", p90, 1.1)
    targets.exit()


if __name__ == "__main__":
    main()
