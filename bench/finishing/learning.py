"""What learning costs and gains: python -m bench.finishing.learning [PART ...] [--generated]

The parts are `kinds`, `ids`, `change`, `affinity` and `caches`. Each runs 20,000 jobs with a noise
of 0.3, at 50 and 80% of capacity.
`response` measures learning where the given costs were right, and `estimates` the misses on logs.
"""

import argparse
import random
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from statistics import geometric_mean

import numpy as np
from msgspec.structs import replace

from glbstream.events import Job, Machine
from glbstream.kernel.fleet import Member
from glbstream.offline.simulation import Simulation, Timings
from glbstream.offline.simulation.script import Seconds, plain_seconds
from glbstream.traces import Entry

from .. import public_traces
from .tables import Targets, header, row
from .workloads import GENERATED, IDENTICAL, PUBLIC, Workload, braun

JOBS, SHARES, NOISE = 20_000, (0.5, 0.8), 0.3
Cases = dict[str, Callable[[], Workload]]


def halves(timings: Timings) -> np.ndarray:
    """The mean response of the first half of the jobs, and of the second."""
    half = len(timings.jobs) // 2
    return np.array([timings.response(0, half).mean, timings.response(half).mean])


def undeclared(workload: Workload) -> tuple[dict[str, object], Seconds]:
    """Settings that give only the machines' names, and the times that the real fleet takes."""
    real = {machine["name"]: Member(**machine) for machine in workload.machines}
    return {"machines": list(real)}, lambda job, m, start: plain_seconds(job, real[m.name], start)


def _sized(job: Job, kind: str, size: float) -> Job:
    """A job's true costs, with what a user could say of it kept in its payload."""
    return replace(job, kind=kind, payload=size)


def _gavel() -> Workload:
    trace = public_traces.gavel()
    lines = (public_traces.folder() / "gavel" / "msr_ed69ec.trace").read_text().splitlines()
    fields = [line.split("\t") for line in lines]
    jobs = [_sized(job, f[0], float(f[4])) for job, f in zip(trace.jobs, fields, strict=True)]
    return Workload(jobs, trace.machines)


def _azure() -> Workload:
    trace = public_traces.azure()
    return Workload([_sized(job, "request", job.cost) for job in trace.jobs], trace.machines)


def _rows(jobs: list[Job], machines: list, count: int = 16) -> Workload:
    return Workload([_sized(job, f"row {i}", 1.0) for i, job in enumerate(jobs[:count])], machines)


def _made_up(name: str, count: int, shape: float) -> Workload:
    rng, workload = random.Random(2), GENERATED[name]()
    jobs = []
    for job in rng.choices(_rows(list(workload.jobs), workload.machines, count).jobs, k=400):
        size = rng.lognormvariate(0, shape)
        costs = job.costs and {name: cost * size for name, cost in job.costs.items()}
        if costs and len(costs) < len({m.get("group", m["name"]) for m in workload.machines}):
            continue
        jobs.append(
            replace(job, cost=job.cost and job.cost * size, costs=costs, payload=size * 1e3)
        )
    return Workload(jobs, workload.machines)


KINDS: Cases = {
    "Gavel": _gavel,
    "Azure, mixed": _azure,
    "Braun, consistent": lambda: _rows((t := braun("u_c_hihi.0")).jobs, t.machines),
    "Braun, inconsistent": lambda: _rows((t := braun("u_i_hihi.0")).jobs, t.machines),
}
MADE_UP_KINDS: Cases = {
    "three groups": lambda: _made_up("three groups", 24, 1.2),
    "speeds": lambda: _made_up("speeds, even sizes", 2, 0.8),
    "consistent": lambda: _made_up("consistent", 16, 0),
    "unrelated": lambda: _made_up("unrelated", 16, 0),
}


def kinds(cases: Cases, jobs: int, seed: int, targets: Targets) -> None:
    """Only kinds and sizes, over the same pool with true costs."""
    header("Kinds and sizes", "Busy", "First half", "Second half")
    found = []
    for name, make in cases.items():
        workload = make()
        bare, seconds = undeclared(workload)
        for share in SHARES:
            entries = workload.arrivals(share, jobs, seed)
            sizes = [entry.event.payload for entry in entries]
            told = Simulation(entries, NOISE, seed).timings(workload.settings(learn=False))
            blind = Simulation(
                entries,
                NOISE,
                seed,
                lambda job, s=sizes: Job(job.id, s[job.id], kind=job.kind),
                seconds,
            ).timings(workload.settings(**bare))
            found.append(halves(blind) / halves(told))
            row(name, f"{share:.0%}", *found[-1].tolist())
    row("Geometric mean", "", *map(geometric_mean, zip(*found, strict=True)))
    targets.at_most("kinds and sizes", geometric_mean(second for _, second in found), 1.15)


def ids(cases: Cases, jobs: int, seed: int, targets: Targets) -> None:
    """Only ids, over a shared queue."""
    header("Only ids", "Busy", "First half", "Second half")
    worst = 0.0
    for name, make in cases.items():
        workload = make()
        bare, seconds = undeclared(workload)
        for share in SHARES:
            entries = workload.arrivals(share, jobs, seed)
            simulation = Simulation(entries, NOISE, seed, lambda job: Job(job.id), seconds)
            ours = halves(simulation.timings(workload.settings(**bare)))
            shared = halves(simulation.timings(workload.settings(), "shared-queue"))
            row(name, f"{share:.0%}", *(ours / shared).tolist())
            worst = max(worst, ours[1] / shared[1])
    targets.at_most("only ids, the worst case", worst, 1.1)


def _with_ids() -> Cases:
    def on(machines: list, trace: Callable[[], public_traces.Trace]) -> Callable[[], Workload]:
        return lambda: Workload(trace().jobs, machines)

    return {
        **{name: PUBLIC[name] for name in ("Azure, identical", "Azure, mixed", "NASA, mixed")},
        "NASA, identical": on(IDENTICAL, public_traces.nasa),
        "Gavel": PUBLIC["Gavel"],
    }


def change(cases: Cases, jobs: int, seed: int, targets: Targets) -> None:
    """The last machine is five times slower for the third quarter of the jobs.

    Each figure is for 2,000 jobs, over a pool that is sent a machine event at each change.
    """
    header(
        "A slow machine",
        "Busy",
        "Slowed: first",
        "Slowed: next",
        "Recovered: first",
        "Recovered: next",
    )
    worst, span = 0.0, jobs // 10
    for name, make in cases.items():
        workload = make()
        victim = Member(**workload.machines[-1])
        for share in SHARES:
            entries, marks = workload.arrivals(share, jobs, seed), (jobs // 2, 3 * jobs // 4)
            slowed, recovered = (entries[mark].time - entries[0].time for mark in marks)

            def seconds(job, machine, start, v=victim, span=(slowed, recovered)):
                if machine.name != v.name:
                    return plain_seconds(job, machine, start)
                return plain_seconds(job, v, start) * (5 if span[0] <= start < span[1] else 1)

            announced = list(entries)
            for mark, speed in zip(marks[::-1], (victim.speed, victim.speed / 5), strict=True):
                announced.insert(
                    mark, Entry(Machine(victim.name, speed=speed), 0, entries[mark].time)
                )
            ours = Simulation(entries, NOISE, seed, seconds=seconds).timings(workload.settings())
            told = Simulation(announced, NOISE, seed, seconds=seconds).timings(
                workload.settings(learn=False)
            )
            ratios = [
                ours.response(start, start + span).mean / told.response(start, start + span).mean
                for mark in marks
                for start in (mark, mark + span)
            ]
            row(name, f"{share:.0%}", *ratios)
            worst = max(worst, *ratios[1::2])
    targets.at_most("2,000 jobs after a change, the worst case", worst, 1.2)


def cached(warm: float, size: int = 8) -> Seconds:
    """Machines that each keep their latest keys, and run those in a `warm` share of the time."""
    caches: defaultdict[str, list[str]] = defaultdict(list)

    def seconds(job: Job, machine: Member, start: float) -> float:
        cache = caches[machine.name]
        is_warm = job.affinity in cache
        cache[:] = [job.affinity, *(key for key in cache if key != job.affinity)][:size]
        return job.cost * (warm if is_warm else 1)

    return seconds


def _keyed(entries: list[Entry], keys: int, exponent: float) -> Iterator[Entry]:
    weights = [1 / rank**exponent for rank in range(1, keys + 1)]
    drawn = random.Random(3).choices(range(keys), weights, k=len(entries))
    for entry, key in zip(entries, drawn, strict=True):
        yield entry._replace(event=replace(entry.event, affinity=f"key-{key}"))


def _by_hash(job: Job) -> Job:
    machine = IDENTICAL[zlib.crc32(job.affinity.encode()) % len(IDENTICAL)]["name"]
    return Job(job.id, costs={machine: job.cost})


_WAYS = (None, _by_hash, lambda job: replace(job, affinity=None))


def affinity(cases: Cases, jobs: int, seed: int, targets: Targets) -> None:
    """Zipf keys on twelve machines that each cache eight. Capacity is that with every job cold."""
    header("Keys", "Warm time", "Busy", "Over hashing", "Over ignoring", "The same, first half")
    workload, gains, losses = Workload(next(iter(cases.values()))().jobs, IDENTICAL), [], []
    for keys, exponent, warm in ((200, 1.0, 1 / 3), (5000, 1.2, 1 / 3), (200, 1.0, 1.0)):
        for share in SHARES:
            entries = list(_keyed(workload.arrivals(share, jobs, seed), keys, exponent))
            ours, hashed, ignored = (
                halves(
                    Simulation(entries, NOISE, seed, told, cached(warm)).timings(
                        workload.settings()
                    )
                )
                for told in _WAYS
            )
            first, second = zip(ours / hashed, ours / ignored, strict=True)
            shown = "{:.2f}, {:.2f}".format(*first)
            row(f"{keys:,}, exponent {exponent}", warm, f"{share:.0%}", *map(float, second), shown)
            (gains if warm < 1 else losses).append(max(second) if warm < 1 else second[1])
    targets.at_most("affinity, over the better rival in the worst case", max(gains), 1.0)
    targets.at_most("affinity, where warmth saves nothing", max(losses), 1.03)


def caches(cases: Cases, jobs: int, seed: int, targets: Targets) -> None:
    """3,000 equally likely keys, and caches of 256. Hashing fits every key in a cache."""
    header("Large caches", "Busy", "Over hashing", "Over ignoring")
    workload = Workload(next(iter(cases.values()))().jobs, IDENTICAL)
    entries = list(_keyed(workload.arrivals(SHARES[-1], jobs, seed), 3000, 0.0))
    ours, hashed, ignored = (
        halves(
            Simulation(entries, NOISE, seed, told, cached(1 / 3, 256)).timings(workload.settings())
        )
        for told in _WAYS
    )
    row("3,000 keys", f"{SHARES[-1]:.0%}", ours[1] / hashed[1], ours[1] / ignored[1])
    targets.at_most("large caches, over ignoring the key", ours[1] / ignored[1], 1.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["kinds", "ids", "change", "affinity", "caches"]
    )
    parser.add_argument("--generated", action="store_true", help="in place of the public traces")
    parser.add_argument("--jobs", type=int, default=JOBS)
    parser.add_argument("--seed", type=int, default=0)
    flags, targets = parser.parse_args(), Targets()
    if flags.generated:
        sized = dict(list(GENERATED.items())[:4])
        even = {name: make for name, make in sized.items() if ", even" in name}
        cases = {kinds: MADE_UP_KINDS, ids: sized, change: even, affinity: even, caches: even}
    else:
        steady = {name: PUBLIC[name] for name in ("Azure, identical", "Azure, mixed", "Gavel")}
        cases = {kinds: KINDS, ids: _with_ids(), change: steady, affinity: steady, caches: steady}
    for part, own in cases.items():
        if part.__name__ in flags.parts:
            part(own, flags.jobs, flags.seed, targets)
    targets.exit()


if __name__ == "__main__":
    main()
