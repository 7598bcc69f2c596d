"""Run the instances of arXiv 1610.07639, and write docs/results/paper.md and its figure.

    python -m bench.paper

tests/test_paper.py checks the theorems on the same instances.
"""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp  # type: ignore[import-untyped]

from glbstream import Job, Pool, balance
from glbstream.events import Event
from glbstream.numeric.arrays import Floats
from glbstream.workloads.instances import adversary, example, walsh

DOCS = Path(__file__).parent.parent / "docs"
PROVEN = ("greedy-restart", "smooth-greedy", "simultaneous")
EPSILON = 0.05
SHUFFLES = 20


def norm(loads: Any, p: float) -> float:
    top = float(np.max(loads))
    return top and top * float(np.linalg.norm(np.asarray(loads) / top, p))


def played(events: Iterable[Event], policy: str, **settings: Any) -> list[float]:
    """The loads that a policy ends with, when it knows the number of jobs."""
    log = list(events)
    jobs = [event for event in log if isinstance(event, Job)]
    pool = Pool(policy=policy, horizon=len(jobs), machines=len(log) - len(jobs), **settings)
    for job in jobs:
        pool.assign(job)
    return list(pool.loads.values())


def example_makespan(policy: str) -> float:
    return max(played(example(machines=64), policy, p=1000, epsilon=1))


def adversary_norm(policy: str, p: int, copies: int) -> float:
    events = adversary(jobs=copies * (2 ** (p + 1) - 1), p=p, policy=policy)
    return norm(played(events, policy, p=p), p)


def walsh_norms(policy: str, p: int, draws: int) -> Floats:
    return np.array([norm(played(walsh(p=p, seed=i), policy, p=p), p) for i in range(draws)])


@dataclass(frozen=True)
class Instance:
    """Jobs as `balance` takes them, with loads of at most 1, and their exact optimum."""

    costs: Floats
    p: float
    optimum: float

    def ratio(self, policy: str, seed: int | None = None) -> float:
        """The policy's norm over the optimum: in a seeded random order, or in the order given."""
        costs = self.costs if seed is None else np.random.default_rng(seed).permutation(self.costs)
        chosen = balance(costs, policy, p=self.p, epsilon=EPSILON, max_job_load=1)
        taken = costs[np.arange(len(costs)), chosen]
        loads = taken.sum(axis=0) if costs.ndim == 3 else np.bincount(chosen, taken)
        return norm(loads, self.p) / self.optimum

    def mean_ratio(self, policy: str, shuffles: int) -> float:
        return float(np.mean([self.ratio(policy, seed) for seed in range(shuffles)]))

    def bound(self, policy: str) -> float:
        """The theorem's bound on the expected norm in random order, over the optimum."""
        m, p, e, optimum = self.costs.shape[-1], self.p, EPSILON, self.optimum
        if p == math.inf:  # The policies run with this p, whose optimum is at most m^(1/p) higher.
            p = max(2, math.log(m) / e)
            optimum *= m ** (1 / p)
        r = p * (m ** (1 / p) - 1) / e
        bounds = {
            "greedy-restart": (1 + 4 * e) * optimum + (3 * p + 1) * m ** (1 - 1 / p) / e,
            "smooth-greedy": math.exp(2 * e) * (optimum + 4 * r),
            "simultaneous": (1 + 4 * e) * (optimum + 6 * r),
        }
        return float(bounds[policy] / self.optimum)


def even_spread(p: int, copies: int) -> float:
    """The optimum of the adversary's jobs, where the 2^(p+1) machines divide `copies`.

    The pairs form a tree, so each can split its jobs in such a way that all the loads are equal.
    """
    m = 2 ** (p + 1)
    return float(copies * (m - 1) / m * m ** (1 / p))


def knockout(copies: int, p: int = 4) -> Instance:
    """The jobs that the adversary sends to a policy which splits each pair's jobs evenly."""
    m = 2 ** (p + 1)
    pairs = [(i, i + 2**level) for level in range(p + 1) for i in range(0, m, 2 ** (level + 1))]
    rows = np.full((len(pairs), m), np.inf, np.float32)
    np.put_along_axis(rows, np.array(pairs), 1, axis=1)
    return Instance(np.repeat(rows, copies, axis=0), p, even_spread(p, copies))


def planted(jobs: int, machines: int = 8, p: float = 2) -> Instance:
    """Unrelated machines, made so that one assignment is the best.

    With y the gradient of the norm at its loads, each job's planted machine has the least y·cost.
    By Hölder's inequality no other assignment has a smaller norm.
    """
    rng = np.random.default_rng(0)
    home = np.arange(jobs) % machines
    own = rng.uniform(0.5, 1, jobs) * np.linspace(1, 1.5, machines)[home]
    loads = np.bincount(home, own)
    prices = loads ** (p - 1)
    costs = (own * prices[home])[:, None] / prices * rng.uniform(1, 4, (jobs, machines))
    costs[np.arange(jobs), home] = own
    return Instance(costs / costs.max(), p, norm(loads, p) / costs.max())


def gangs(copies: int, kinds: int = 12, options: int = 4, machines: int = 4) -> Instance:
    """Makespan, with options that load several machines. HiGHS finds the optimum."""
    rng, shape = np.random.default_rng(1), (kinds, options, machines)
    tenths = rng.integers(1, 11, shape) * (rng.random(shape) < 0.55)
    tenths[tenths.sum(axis=2) == 0] = 10
    return Instance(
        np.repeat(tenths / 10, copies, axis=0), math.inf, least_makespan(tenths, copies) / 10
    )


def least_makespan(loads: Any, copies: int) -> int:
    """For `copies` of each job in an (n, k, m) array of whole loads."""
    n, k, m = loads.shape
    # The variables count the jobs that take each option, and the last one is the makespan.
    all_placed = np.c_[np.kron(np.eye(n), np.ones(k)), np.zeros(n)]
    none_above = np.c_[loads.reshape(n * k, m).T, -np.ones(m)]
    solved = milp(
        np.r_[np.zeros(n * k), 1],
        integrality=1,
        bounds=Bounds(0, np.inf),
        constraints=[
            LinearConstraint(all_placed, copies, copies),
            LinearConstraint(none_above, ub=0),
        ],
        options={"mip_rel_gap": 0},
    )
    assert solved.status == 0, solved.message
    return round(float(solved.fun))


LARGE = {
    "knockout": functools.partial(knockout, 8192),
    "planted": functools.partial(planted, 100_000),
    "gangs": functools.partial(gangs, 15_000),
}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def hard_table() -> str:
    p, copies = 6, 128
    optimum = even_spread(p, copies)
    rows = [
        [
            f"`{policy}`",
            f"{example_makespan(policy):.1f}",
            f"{adversary_norm(policy, p, copies) / optimum:.3f}",
            f"{walsh_norms(policy, p, 400).mean() / p:.3f}",
        ]
        for policy in ("greedy", *PROVEN, "expert", "earliest-finish", "round-robin")
    ]
    floors = ["The least that the theorem allows", "", f"{p * copies / 2 / optimum:.3f}", "1.010"]
    return table(["Policy", "Example 1.3", "Adversary", "Walsh"], [*rows, floors])


def random_order_table() -> str:
    rows = []
    for name, make in LARGE.items():
        instance = make()
        cells = [f"{name}: {len(instance.costs):,} jobs, p = {instance.p}"]
        for policy in PROVEN:
            mean = instance.mean_ratio(policy, SHUFFLES)
            cells.append(f"{mean:.5f} ({instance.bound(policy):.2f})")
        rows.append([*cells, f"{instance.mean_ratio('random', SHUFFLES):.2f}"])
    return table(["Instance", *(f"`{policy}`" for policy in (*PROVEN, "random"))], rows)


def figure() -> str:
    """The knockout's ratio against its number of jobs, in the adversary's order and shuffled."""
    instances = [knockout(2**power) for power in range(5, 14)]
    sizes = [len(instance.costs) for instance in instances]
    left, right, top, bottom = 70, 560, 50, 350
    parts = []

    def x(jobs: float) -> float:
        return left + (right - left) * math.log(jobs / sizes[0], sizes[-1] / sizes[0])

    def y(ratio: float) -> float:
        return top + (bottom - top) * (2 - math.log10(ratio - 1)) / 8

    def text(at_x: float, at_y: float, words: str, anchor: str = "start") -> None:
        parts.append(f'<text x="{at_x:.0f}" y="{at_y:.0f}" text-anchor="{anchor}">{words}</text>')

    def line(points: Iterable[tuple[float, float]], colour: str, style: str = "") -> None:
        joined = " ".join(f"{at_x:.1f},{at_y:.1f}" for at_x, at_y in points)
        parts.append(f'<polyline points="{joined}" fill="none" stroke="{colour}" {style}/>')

    text(left, 28, "Excess over the optimum: the same jobs in two orders (32 machines, p = 4)")
    for ratio in (1 + 10.0**power for power in range(-6, 3)):
        line([(left, y(ratio)), (right, y(ratio))], "#e2e2e2")
        text(left - 8, y(ratio) + 4, f"{100 * (ratio - 1):,g}%", "end")
    for jobs in (1_000, 10_000, 100_000):
        line([(x(jobs), bottom), (x(jobs), bottom + 5)], "#888")
        text(x(jobs), bottom + 20, f"{jobs:,}", "middle")
    text((left + right) / 2, bottom + 40, "jobs", "middle")

    solid, dashed = 'stroke-width="2"', 'stroke-width="2" stroke-dasharray="6 4"'
    dotted = 'stroke-width="2" stroke-dasharray="1 4" stroke-linecap="round"'
    colours = dict(zip(PROVEN, ("#e69f00", "#009e73", "#0072b2"), strict=True))
    for policy, colour in colours.items():
        for style, ratios in [
            (dashed, [instance.ratio(policy) for instance in instances]),
            (dotted, [instance.bound(policy) for instance in instances]),
            (solid, [instance.mean_ratio(policy, SHUFFLES) for instance in instances]),
        ]:
            line(zip(map(x, sizes), map(y, ratios), strict=True), colour, style)
    legend = [(policy, colour, solid) for policy, colour in colours.items()]
    legend += [("adversary's order", "#444", dashed), ("random order, mean", "#444", solid)]
    legend += [("bound on that mean", "#444", dotted)]
    for row, (label, colour, style) in enumerate(legend):
        height = top + 10 + 22 * row + 16 * (row >= len(colours))
        line([(right + 20, height), (right + 48, height)], colour, style)
        text(right + 56, height + 4, label)
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 770 405" font-family="sans-serif" '
        'font-size="13" fill="#222">\n<rect width="770" height="405" fill="#fff"/>\n'
        + "\n".join(parts)
        + "\n</svg>\n"
    )


def main() -> None:
    page = DOCS / "results/paper.md"
    text = page.read_text("utf-8")
    for name, made in [("hard", hard_table()), ("random-order", random_order_table())]:
        print(made, end="\n\n")
        text = re.sub(f"(?s)(<!-- {name} -->).*?(<!-- end -->)", rf"\1\n\n{made}\n\n\2", text)
    page.write_text(text, "utf-8")
    (DOCS / "images").mkdir(exist_ok=True)
    (DOCS / "images" / "paper.svg").write_text(figure(), "utf-8")


if __name__ == "__main__":
    main()
