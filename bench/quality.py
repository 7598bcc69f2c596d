"""How well each policy balances the public traces. Prints the tables of docs/results/quality.md.

python -m bench.quality [policies] [orders] [--traces Gavel,Azure] [--shuffles 20]
"""

import argparse
import functools
import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import fmean, geometric_mean
from typing import Any

from glbstream.diagnostics.hindsight import Budget, Hindsight
from glbstream.engine.effects import Effects, Inputs
from glbstream.engine.journal import Offered
from glbstream.engine.pool import PoolCore
from glbstream.events import Job
from glbstream.kernel.ledger import TOTAL
from glbstream.numeric.norms import norm
from glbstream.settings import PoolSettings, policy_names
from glbstream.settings.topic_names import Topics

from . import public_traces
from .public_traces import MachineTable, Trace

POWERS = (2.0, math.inf)
LIVE = "auto, no horizon"
RIVALS = ("greedy", "earliest-finish")
TRACES: dict[str, Callable[[], Trace]] = {
    "Gavel": public_traces.gavel,
    "MIP": public_traces.mip,
    "Azure": public_traces.azure,
    "NASA": public_traces.nasa,
    "HPC2N": public_traces.hpc2n,
    "Tests": public_traces.durations,
    "Alibaba": public_traces.alibaba,
}
_BRAUN_BOUNDS = {2.0: "l2_lower_bound", math.inf: "makespan_lower_bound"}


def run(
    jobs: list[Job],
    machines: list[MachineTable],
    hindsight: Hindsight | None = None,
    **settings: Any,
) -> PoolCore:
    """A pool that has assigned the jobs."""
    parsed = PoolSettings.parse({"machines": machines, "dedupe": 0} | settings)
    pool = PoolCore("default", parsed, Topics("glb"))
    pool.start(Effects())
    pool.keeps_journal, effects = hindsight is not None, Effects()
    pool.apply(Inputs.of(jobs), range(len(jobs)), effects)
    for fact in effects.journal.get(pool.name, ()):
        if hindsight and isinstance(fact, Offered):
            hindsight.add(fact.batch)
    assert pool.counts.jobs == len(jobs)
    return pool


def load(orders: list[list[Job]], machines: list[MachineTable], policy: str, p: float) -> float:
    """The mean norm over several orders of the same jobs."""
    name, horizon = ("auto", None) if policy == LIVE else (policy, len(orders[0]))
    pools = (run(jobs, machines, policy=name, p=p, horizon=horizon) for jobs in orders)
    return fmean(norm(pool.balancer.ledger.table[:, TOTAL], p) for pool in pools)


def lower_bound(trace: Trace, p: float) -> float:
    hindsight = Hindsight(Budget(10**9))
    pool = run(trace.jobs, trace.machines, hindsight, policy="round-robin")
    bound = hindsight.lower_bound(p, pool.fleet.speed)
    assert bound is not None
    return bound


def shuffled(jobs: list[Job], seed: int) -> list[Job]:
    return random.Random(seed).sample(jobs, len(jobs))


def policies_table(traces: dict[str, Trace], shuffles: int) -> Iterator[Sequence[str]]:
    """Load over the lower bound, as "p = 2 / makespan"."""
    braun = public_traces.braun()
    orders = {name: [shuffled(t.jobs, s) for s in range(shuffles)] for name, t in traces.items()}
    bounds = {(name, p): lower_bound(t, p) for name, t in traces.items() for p in POWERS}

    def on_braun(policy: str, p: float) -> float:
        return geometric_mean(
            load([trace.jobs], trace.machines, policy, p) / float(row[_BRAUN_BOUNDS[p]])
            for trace, row in braun
        )

    def on_trace(name: str, policy: str, p: float) -> float:
        return load(orders[name], traces[name].machines, policy, p) / bounds[name, p]

    columns: list[Callable[[str, float], float]] = [on_braun]
    columns += [functools.partial(on_trace, name) for name in traces]
    yield ["Policy", "Braun", *traces]
    for policy in dict.fromkeys(["auto", LIVE, *policy_names.BUILT_IN]):
        cells = (" / ".join(_ratio(column(policy, p)) for p in POWERS) for column in columns)
        yield [policy, *cells]


def orders_table(traces: dict[str, Trace], shuffles: int) -> Iterator[Sequence[str]]:
    """`auto`'s load against the better of its rivals, as "horizon known / no horizon"."""
    yield ["Trace", "Order", "p = 2", "Makespan"]
    suites = {"Braun": [trace for trace, _ in public_traces.braun()]}
    for name, suite in (suites | {name: [trace] for name, trace in traces.items()}).items():
        arranged = [_arrangements(trace.jobs, shuffles) for trace in suite]
        for order in arranged[0]:
            cells = []
            for p in POWERS:
                pairs = zip(arranged, suite, strict=True)
                gaps = [against_rivals(orders[order], t.machines, p) for orders, t in pairs]
                cells.append(
                    " / ".join(percent(geometric_mean(g)) for g in zip(*gaps, strict=True))
                )
            yield [name, order, *cells]


def against_rivals(orders: list[list[Job]], machines: list[MachineTable], p: float) -> list[float]:
    """`auto`'s load over the better rival's, with the horizon known and with none."""
    best = min(load(orders, machines, rival, p) for rival in RIVALS)
    return [load(orders, machines, policy, p) / best for policy in ("auto", LIVE)]


def _arrangements(jobs: list[Job], shuffles: int) -> dict[str, list[list[Job]]]:
    mixed, half = shuffled(jobs, 0), len(jobs) // 2
    rising, by_type = sorted(mixed, key=_size), sorted(mixed, key=_type)
    has_types = jobs[0].cost is None
    split = by_type if has_types else rising
    return {
        "shuffled": [shuffled(jobs, seed) for seed in range(shuffles)],
        "as recorded": [jobs],
        "rising": [rising],
        "falling": [rising[::-1]],
        **({"by type": [by_type]} if has_types else {}),
        "mix changes": [
            shuffled(split[:half], seed) + shuffled(split[half:], seed) for seed in range(shuffles)
        ],
    }


def _costs(job: Job) -> dict[str, float]:
    """The job's costs by name, or those of its first option."""
    return job.options[0] if job.options else job.costs or {"": job.cost or 0.0}


def _size(job: Job) -> float:
    return fmean(_costs(job).values())


def _type(job: Job) -> tuple[Any, ...]:
    """What is left of a job without its size: where it is cheapest, then its proportions."""
    costs, size = _costs(job), _size(job) or 1.0
    return min(costs, key=costs.__getitem__), [round(cost / size, 6) for cost in costs.values()]


def _ratio(value: float) -> str:
    return f"{value:.3f}" if value < 2 else f"{value:.1f}"


def percent(ratio: float) -> str:
    """A gain or loss, in bold if the loss passes 2%."""
    gap = round(100 * (ratio - 1), 1) + 0.0
    return f"**{gap:+.1f}**" if gap > 2 else f"{gap:+.1f}"


def print_table(rows: Iterable[Sequence[str]]) -> None:
    for number, row in enumerate(rows):
        print(f"| {' | '.join(row)} |", flush=True)
        if not number:
            print("| --- " * len(row) + "|")
    print()


TABLES = {"policies": policies_table, "orders": orders_table}


def main() -> None:
    parser = argparse.ArgumentParser(description="Balance the public traces with each policy.")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; default all")
    parser.add_argument("--traces", default=",".join(TRACES))
    parser.add_argument("--shuffles", type=int, default=20)
    arguments = parser.parse_args()
    names = arguments.traces.split(",")
    if unknown := (set(arguments.tables) - set(TABLES)) | (set(names) - set(TRACES)):
        parser.error(f"unknown table or trace: {', '.join(sorted(unknown))}")
    if not public_traces.folder().is_dir():
        parser.error("set GLB_TRACES to the folder of public job data; see docs/results/quality.md")
    traces = {name: TRACES[name]() for name in names}
    for table in arguments.tables or TABLES:
        print_table(TABLES[table](traces, arguments.shuffles))


if __name__ == "__main__":
    main()
