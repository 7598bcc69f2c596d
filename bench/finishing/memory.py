"""How well `"memory": "auto"` fits the tasks in Sizey's logs: python -m bench.finishing.memory

The share that is used is peak × seconds over grant × seconds. A run whose peak is past its grant
is charged its whole time, uses none of it, and tells the pool only that it ran out. That is harsher
than `serve`, which lets such a job go on while the machine has memory to spare.
"""

import csv
from collections import deque
from heapq import heappop, heappush
from statistics import geometric_mean
from typing import NamedTuple

from glbstream.events import Assignment, Done, Event, Job, Result
from glbstream.offline.replay import TOPICS, Run
from glbstream.settings import TEMPLATE, PoolSettings
from glbstream.traces import Entry

from ..public_traces import folder
from .tables import Targets, header, row

LOGS = ("chipseq", "iwd", "methylseq")
MACHINES = [
    {"name": f"m{n}", "slots": 32, "has": {"cpu": 32, "memory": "128GiB"}} for n in range(4)
]
CASES = {  # how many jobs are in the pool at once, and which say what their user asked
    "As asked": (1, "all"),
    "`auto` but for a kind's first job, one at a time": (1, "first"),
    "`auto`, one at a time": (1, "none"),
    "`auto`, 16 at a time": (16, "none"),
    "`auto`, all at once": (10_000, "none"),
}


class Outcome(NamedTuple):
    used: float
    runs: int
    overruns: int
    failed: int


def jobs_of(tasks: list[dict[str, str]], asking: str) -> deque[Job]:
    jobs, seen = deque(), set()
    for number, task in enumerate(tasks):
        asks = asking == "all" or (asking == "first" and task["kind"] not in seen)
        needs = {"cpu": float(task["cpus"]), "memory": float(task["asked"]) if asks else "auto"}
        jobs.append(Job(number, kind=task["kind"], needs=needs))
        seen.add(task["kind"])
    return jobs


def simulate(log: str, at_once: int, asking: str) -> Outcome:
    tasks = list(csv.DictReader((folder() / "sizey" / f"{log}.csv").read_text().splitlines()))
    settings = PoolSettings.parse({"load": "queue", "machines": MACHINES, "machine_timeout": 0})
    run, jobs = Run({TEMPLATE: settings}, TOPICS, False, False), jobs_of(tasks, asking)
    ends: list[tuple[float, int, Done]] = []
    runs: list[tuple[float, float, float]] = []  # each one's peak, grant and seconds
    statuses: list[str] = []

    def tell(event: Event, now: float) -> None:
        for body in (output.body for output in run.apply_one(Entry(event, 0, now))):
            if isinstance(body, Result):
                statuses.append(body.status)
            elif isinstance(body, Assignment):
                task, grant = tasks[body.id], body.needs["memory"]
                peak, seconds = float(task["peak"]), float(task["seconds"])
                runs.append((peak, grant, seconds))
                report = {"memory": peak}
                if peak > grant and asking != "all":
                    report = {"error": "It ran out of memory.", "exceeded": "memory"}
                done = Done(body.id, seq=body.seq, seconds=seconds, **report)
                heappush(ends, (now + seconds, body.seq, done))

    now = 0.0
    while jobs or ends:
        if jobs and len(tasks) - len(jobs) - len(statuses) < at_once:
            tell(jobs.popleft(), now)
        else:
            now, _, done = heappop(ends)
            tell(done, now)
    used = sum(peak * seconds for peak, grant, seconds in runs if peak <= grant or asking == "all")
    granted = sum(grant * seconds for _, grant, seconds in runs)
    overruns = sum(peak > grant for peak, grant, _ in runs)
    return Outcome(used / granted, len(runs), overruns, len(tasks) - statuses.count("finished"))


def main() -> None:
    header("Memory", *LOGS, "Geometric mean", "Runs that overran", "Jobs that failed")
    figures = {}
    for title, case in CASES.items():
        used, runs, overruns, failed = zip(*(simulate(log, *case) for log in LOGS), strict=True)
        figures[title] = mean, share, _ = (
            geometric_mean(used),
            sum(overruns) / sum(runs),
            sum(failed),
        )
        row(title, *used, mean, f"{share:.1%}", sum(failed))
    print()
    targets = Targets()
    for title, (mean, share, failed) in list(figures.items())[1:]:
        targets.at_most(f"{title}: unused", 1 - mean, 0.3)
        targets.at_most(f"{title}: overran", share, 0.03)
        targets.at_most(f"{title}: failed", failed, 0)
    targets.exit()


if __name__ == "__main__":
    main()
