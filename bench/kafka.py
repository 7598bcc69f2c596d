"""Measure glbstream and its rivals side by side on one real broker, and print Markdown tables.

For a quick look: python -m bench.kafka --sections throughput --contenders greedy streams --runs 1
"""

import argparse
import dataclasses
import itertools
import sys
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from tests.broker import BrokerError, missing_tools

from .backlog import Backlog
from .contenders import CONTENDERS, worker
from .footprint import idle_share, peak_megabytes
from .latency import RATE, latencies
from .rig import BenchError, Rig
from .throughput import drain, follow

# A contender, the one it is measured against, and the least ratio of their rates.
RATE_TARGETS = [
    ("greedy", "streams", 1.25),
    ("msgpack", "streams-msgpack", 1.25),
    ("greedy", "faust", 30),
    ("simultaneous", "greedy", 0.8),
    ("auto", "greedy", 0.8),
    ("pools", "greedy", 0.8),
    ("monitor", "greedy", 0.5),
]
LATENCY_TARGET = 0.5
IDLE_TARGET = 0.02
MEMORY_TARGET = 1.2

# What was measured, the figure, the target, and whether it was met.
Verdict = tuple[str, str, str, bool]


def throughput(rig: Rig, options: argparse.Namespace) -> Iterator[Verdict]:
    wanted = {*options.contenders, *(["greedy"] if "monitor" in options.contenders else [])}
    rates: dict[str, list[float]] = {name: [] for name in CONTENDERS if name in wanted}
    choices: list[str | None] = []
    compared = set()
    for run in range(1, options.runs + 1):
        for name, found in rates.items():
            contender = CONTENDERS[name]
            backlog = Backlog(options.jobs, contender.encoding, contender.pools)
            if name == "monitor":
                found.append(follow(rig, contender, backlog))
            else:
                jobs = min(options.faust_jobs, options.jobs) if contender.slow else options.jobs
                result = drain(rig, contender, backlog, jobs)
                found.append(result.rate)
                if contender.greedy:
                    choices = _agreed(choices, result.machines, contender.title)
                    compared.add(name)
            print(f"run {run}, {name}: {found[-1]:,.0f} jobs a second", file=sys.stderr)

    _table(
        [f"Draining {options.jobs:,} jobs", f"Jobs a second: median (range of {options.runs})"],
        ([CONTENDERS[name].title, _spread(found)] for name, found in rates.items()),
    )
    if len(compared) > 1:
        print(f"These chose the same machine for every job: {', '.join(sorted(compared))}.\n")
    for name, base, least in RATE_TARGETS:
        if name in rates and base in rates:
            ratio = median(rates[name]) / median(rates[base])
            what = f"Rate of {CONTENDERS[name].title} over {CONTENDERS[base].title}"
            yield what, f"{ratio:.2f}", f"at least {least}", ratio >= least


def latency(rig: Rig, options: argparse.Namespace) -> Iterator[Verdict]:
    names = [name for name in ("greedy", "streams") if name in options.contenders]
    p50s, p99s = ({name: list[float]() for name in names} for _ in range(2))
    for _, name in itertools.product(range(options.runs), names):
        p50, p99 = np.percentile(latencies(rig, CONTENDERS[name], options.seconds), [50, 99])
        p50s[name].append(p50)
        p99s[name].append(p99)
    _table(
        [f"Submit to committed assignment, {RATE:,} jobs a second", "p50, ms", "p99, ms"],
        ([CONTENDERS[name].title, _spread(p50s[name]), _spread(p99s[name])] for name in names),
    )
    if len(names) == 2:
        ratio = median(p99s["greedy"]) / median(p99s["streams"])
        what = "p99 of glbstream over Kafka Streams"
        yield what, f"{ratio:.2f}", f"at most {LATENCY_TARGET}", ratio <= LATENCY_TARGET


def idle(rig: Rig, options: argparse.Namespace) -> Iterator[Verdict]:
    if "greedy" in options.contenders:
        both = dataclasses.replace(CONTENDERS["greedy"], command=partial(worker, role="all"))
        share = idle_share(rig, both, options.seconds)
        what = "Share of a core for an idle worker in both roles"
        yield what, f"{share:.1%}", f"under {IDLE_TARGET:.0%}", share < IDLE_TARGET


def memory(rig: Rig, options: argparse.Namespace) -> Iterator[Verdict]:
    if "greedy" in options.contenders:
        few, many = options.memory_jobs // 10, options.memory_jobs
        peaks = {jobs: peak_megabytes(rig, CONTENDERS["greedy"], jobs) for jobs in (few, many)}
        _table(
            ["Backlog", "Peak memory of a worker, MB"],
            ([f"{jobs:,} jobs", f"{peak:.0f}"] for jobs, peak in peaks.items()),
        )
        ratio = peaks[many] / peaks[few]
        what = f"Peak memory for {many:,} jobs over {few:,}"
        yield what, f"{ratio:.2f}", f"at most {MEMORY_TARGET}", ratio <= MEMORY_TARGET


SECTIONS = {section.__name__: section for section in (throughput, latency, idle, memory)}


def _agreed(known: list, machines: list, title: str) -> list:
    """The longer of two lists of choices, which must agree as far as both go."""
    for job, (expected, chosen) in enumerate(zip(known, machines, strict=False)):
        if chosen != expected:
            raise BenchError(f"{title} put job {job} on {chosen}; an earlier run chose {expected}.")
    return max(known, machines, key=len)


def _spread(figures: list[float]) -> str:
    return f"{median(figures):,.0f} ({min(figures):,.0f} to {max(figures):,.0f})"


def _table(header: list[str], rows: Iterable[list[str]]) -> None:
    if body := list(rows):
        lines = [header, ["---"] * len(header), *body]
        print("".join(f"| {' | '.join(line)} |\n" for line in lines), flush=True)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m bench.kafka", description=__doc__)
    for flag, names in [("--sections", SECTIONS), ("--contenders", CONTENDERS)]:
        text = f"any of {', '.join(names)} (all)"
        parser.add_argument(
            flag, nargs="+", choices=names, default=[*names], metavar="NAME", help=text
        )
    for flag, default, text in [
        ("--runs", 3, "runs of each contender, for throughput and latency"),
        ("--jobs", 2_000_000, "jobs in a backlog"),
        ("--faust-jobs", 20_000, "how many of them plain Faust is given time for"),
        ("--memory-jobs", 5_000_000, "the larger backlog for memory; the smaller is a tenth"),
        ("--seconds", 12, "length of the idle and latency measurements, and of latency's warm-up"),
        ("--partitions", 4, "partitions of each topic"),
    ]:
        parser.add_argument(
            flag, type=int, default=default, metavar="N", help=f"{text} ({default:,})"
        )
    return parser.parse_args()


def main() -> None:
    options = _options()
    if problem := missing_tools():
        sys.exit(problem)
    try:
        with (
            tempfile.TemporaryDirectory(prefix="glbstream-bench-") as directory,
            Rig.start(Path(directory), options.partitions) as rig,
        ):
            verdicts = [row for name in options.sections for row in SECTIONS[name](rig, options)]
    except (BenchError, BrokerError) as error:
        sys.exit(str(error))
    _table(
        ["What", "Measured", "Target", "Met"],
        ([*cells, "yes" if met else "no"] for *cells, met in verdicts),
    )


if __name__ == "__main__":
    main()
