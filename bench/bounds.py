"""How tight the lower bounds are, and what a scorecard costs: python -m bench.bounds [PART ...]

The parts are `offline`, `live` and `cost`. The optima here come from scipy, and share no code with
the bounds that they judge.
"""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import optimize, sparse

from glbstream.diagnostics.scorecard import Scorecards
from glbstream.engine.effects import Inputs
from glbstream.engine.pools import Pools
from glbstream.events import Assignment, Event, Job, Machine
from glbstream.offline.replay import TOPICS, Run, batches, best_bound
from glbstream.settings import PoolSettings
from glbstream.traces import Entry
from glbstream.workloads.generators import gangs, gpu, unrelated

Options = list[dict[str, float]]
Workload = Callable[[int], Iterable[Event]]
PS = (2, 8, math.inf)


def options_of(events: Iterable[Event]) -> list[Options]:
    """Each job's options as loads, read plainly from a log that declares its machines."""
    fleet: dict[str, dict] = {}
    jobs = []
    for event in events:
        if isinstance(event, Machine):
            own = fleet.setdefault(event.name, {"group": None, "speed": 1.0, "state": "active"})
            own.update({key: value for key in own if (value := getattr(event, key))})
        elif isinstance(event, Job):
            active = {name: own for name, own in fleet.items() if own["state"] == "active"}
            offered = event.options or [
                {name: cost}
                for name, own in active.items()
                if (cost := _cost_on(event, name, own["group"])) is not None
            ]
            jobs.append(
                [
                    {name: cost / active[name]["speed"] for name, cost in option.items()}
                    for option in offered
                    if option.keys() <= active.keys()
                ]
            )
    return [options for options in jobs if options]


def _cost_on(job: Job, name: str, group: str | None) -> float | None:
    return job.cost if job.costs is None else job.costs.get(name, job.costs.get(group))


def fractional_optimum(jobs: list[Options], p: float) -> float:
    """The norm of the best split assignment that scipy finds: exact for inf, else never too low."""
    slots: dict[str, int] = {}
    options = [option for job in jobs for option in job]
    cells = [
        (load, slots.setdefault(name, len(slots)), column)
        for column, option in enumerate(options)
        for name, load in option.items()
    ]
    values, rows, columns = map(np.array, zip(*cells, strict=True))
    scale = np.median(values[values > 0])
    loads = sparse.csr_array((values / scale, (rows, columns)))
    owner = np.repeat(np.arange(len(jobs)), [len(job) for job in jobs])
    return scale * (
        _least_makespan(loads, owner) if p == math.inf else _least_norm(loads, owner, p)
    )


def _least_makespan(loads: sparse.csr_array, owner: np.ndarray) -> float:
    machines, size = loads.shape
    shares = sparse.csr_array((np.ones(size), (owner, np.arange(size))), (owner[-1] + 1, size + 1))
    return optimize.linprog(
        np.append(np.zeros(size), 1),
        A_ub=sparse.hstack([loads, -np.ones((machines, 1))]),
        b_ub=np.zeros(machines),
        A_eq=shares,
        b_eq=np.ones(shares.shape[0]),
        method="highs-ipm",
    ).fun


def _least_norm(loads: sparse.csr_array, owner: np.ndarray, p: float) -> float:
    def log_norm(roots: np.ndarray) -> tuple[float, np.ndarray]:
        sums = np.bincount(owner, roots**2)[owner]
        shares = roots**2 / sums
        totals = loads @ shares
        relative = totals / totals.max()
        mass = (relative**p).sum()
        slope = loads.T @ (relative ** (p - 1)) / (mass * totals.max())
        slope -= np.bincount(owner, slope * shares)[owner]
        return math.log(totals.max()) + math.log(mass) / p, 2 * slope * roots / sums

    limits = {"maxiter": 1000, "ftol": 1e-11, "gtol": 0}
    start = 1 / np.maximum(loads.sum(axis=0), 1e-9)
    start /= np.sqrt(np.bincount(owner, start**2))[owner]
    return math.exp(
        optimize.minimize(log_norm, start, jac=True, method="L-BFGS-B", options=limits).fun
    )


def bounds(events: Iterable[Event], p: float) -> tuple[float, float]:
    """The live bound, and replay's."""
    run = Run({"default": PoolSettings(policy="greedy", p=p, shadows=())})
    for batch in batches(Entry(event, 0, None) for event in events):
        run.apply(batch)
    card = run.cards()["default"]
    return card.lower_bound(), best_bound(card)


def _matrix(costs: np.ndarray) -> Iterator[Event]:
    names = [f"m{i}" for i in range(costs.shape[1])]
    yield from map(Machine, names)
    for job, row in enumerate(costs.tolist()):
        yield Job(job, costs={n: c for n, c in zip(names, row, strict=True) if c < math.inf})


def _consistent(jobs: int) -> np.ndarray:
    """Braun's recipe: machine 0 is the fastest for every job, and machine 15 the slowest."""
    rng = np.random.default_rng(0)
    return np.sort(rng.uniform(1, 100, (jobs, 16))) * rng.uniform(1, 100, (jobs, 1))


def _speeds(jobs: int) -> Iterator[Event]:
    rng = np.random.default_rng(0)
    yield from (Machine(f"m{i}", speed=speed) for i, speed in enumerate(rng.uniform(1, 8, 16)))
    yield from (Job(job, cost=cost) for job, cost in enumerate(rng.lognormal(0, 1, jobs)))


def _replicas(jobs: int) -> Iterator[Event]:
    """Each job may run on 3 of 100 machines, of which some are far more popular."""
    rng, costs = np.random.default_rng(0), np.full((jobs, 100), math.inf)
    for row in costs:
        row[(100 * rng.random(3) ** 2).astype(int)] = rng.uniform(1, 10)
    return _matrix(costs)


def _resources(jobs: int) -> Iterator[Event]:
    rng = np.random.default_rng(0)
    nodes = [(f"n{i}/cpu", f"n{i}/mem") for i in range(8)]
    yield from (Machine(name, speed=rng.uniform(1, 4)) for node in nodes for name in node)
    for job, needs in enumerate(rng.lognormal(0, 0.7, (jobs, 2)).tolist()):
        yield Job(job, options=[dict(zip(node, needs, strict=True)) for node in nodes])


def _drift(jobs: int, shape: Callable[[np.ndarray], np.ndarray]) -> Iterator[Event]:
    """Half of the machines' costs are multiplied by 4^shape(t), as t goes from 0 to 1."""
    costs = np.random.default_rng(0).uniform(1, 100, (jobs, 16))
    costs[:, :8] *= 4 ** shape(np.linspace(0, 1, jobs))[:, None]
    return _matrix(costs)


def _growing(jobs: int) -> Iterator[Event]:
    """A fleet that doubles halfway through."""
    events = list(gpu(jobs=jobs, machines=24))
    fleet, work = events[:24], events[24:]
    return iter([*fleet[:12], *work[: jobs // 2], *fleet[12:], *work[jobs // 2 :]])


STEADY: dict[str, Workload] = {
    "unrelated": lambda jobs: unrelated(jobs=jobs),
    "consistent": lambda jobs: _matrix(_consistent(jobs)),
    "one cost, mixed speeds": _speeds,
    "GPU groups": lambda jobs: gpu(jobs=jobs),
    "gangs": lambda jobs: gangs(jobs=jobs),
    "3 replicas of 100": _replicas,
    "CPU and memory": _resources,
}
DRIFTING: dict[str, Workload] = {
    "costs drift": lambda jobs: _drift(jobs, lambda t: 2 * t - 1),
    "costs flip halfway": lambda jobs: _drift(jobs, lambda t: np.sign(t - 0.5)),
    "costs swing 3 times": lambda jobs: _drift(jobs, lambda t: np.sin(6 * np.pi * t)),
    "the fleet doubles": _growing,
}


def _table(workloads: dict[str, Workload], cell: Callable[[Workload, float], float]) -> None:
    print("| Traffic | " + " | ".join(f"p = {p:g}" for p in PS) + " |")
    print("| --- " * (len(PS) + 1) + "|")
    for name, workload in workloads.items():
        print(
            f"| {name} | " + " | ".join(f"{cell(workload, p):.3f}" for p in PS) + " |", flush=True
        )


def offline(jobs: int = 2000) -> None:
    print(f"Replay's bound over the fractional optimum, on {jobs:,} jobs")

    def share(workload: Workload, p: float) -> float:
        return bounds(workload(jobs), p)[1] / fractional_optimum(options_of(workload(jobs)), p)

    _table(STEADY | DRIFTING, share)


def live(jobs: int = 30_000) -> None:
    print(f"The live bound over replay's, on {jobs:,} jobs")
    _table(STEADY | DRIFTING, lambda workload, p: np.divide(*bounds(workload(jobs), p)))


def cost(jobs: int = 100_000) -> None:
    print("Microseconds of processor time that a scorecard adds to a job, the least of 5 runs")
    for name, events in {
        "16 named costs": unrelated(jobs=jobs),
        "GPU groups, 100 machines": gpu(jobs=jobs, machines=100),
        "GPU groups, 10,000 machines": gpu(jobs=jobs, machines=10_000),
    }.items():
        log = list(events)
        runs = [_timed(log[:-jobs], log[-jobs:]) for _ in range(5)]
        spent, report = np.min(runs, axis=0)
        print(f"{name}: {spent / jobs * 1e6:.2f}, and {report * 1e3:.2f} ms for a report")


def _timed(fleet: list[Event], jobs: list[Event]) -> tuple[float, float]:
    spent = 0.0

    def timed(call: Callable, *arguments: object) -> None:
        nonlocal spent
        start = time.process_time()
        call(*arguments)
        spent += time.process_time() - start

    cards = Scorecards()
    pools = Pools({"default": PoolSettings(policy="greedy")}, TOPICS, cards.add)
    cards.read(pools.apply(Inputs.of(fleet)))
    card = cards["default"]
    for start in range(0, len(jobs), 2000):
        effects = pools.apply(Inputs.of(jobs[start : start + 2000]))
        timed(cards.read, effects)
        outcomes = effects.bodies()
        timed(card.published, [o for o in outcomes if isinstance(o, Assignment)])
    scoring = spent
    timed(card.report)
    return scoring, spent - scoring


if __name__ == "__main__":
    for part in sys.argv[1:] or ["offline", "live", "cost"]:
        {"offline": offline, "live": live, "cost": cost}[part]()
