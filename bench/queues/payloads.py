"""The memory of a dispatcher and a monitor while jobs wait, and while they recover those jobs.

    python -m bench.queues.payloads

Each figure is a process's peak resident memory, from Linux's /proc. The pool has no machines.
"""

import json
import re
import sys
from pathlib import Path

import psutil

from tests.kafka.deployment import Deployment, Worker, wait_for

from ..machines.rig import deployed, parser
from ..report import table

ROLES = ("dispatch", "monitor")
MOST_MEGABYTES = 600  # for up to 300 MB of payloads, in jobs of 10 kB or more


def peak_megabytes(worker: Worker) -> float:
    """Of the Python process, which a shell has started and watches over."""
    family = [psutil.Process(worker.pid), *psutil.Process(worker.pid).children(recursive=True)]
    statuses = (Path(f"/proc/{process.pid}/status").read_text() for process in family)
    return max(int(re.findall(r"VmHWM:\s*(\d+)", own)[0]) for own in statuses) * 1024 / 1e6


def measure(deployment: Deployment, jobs: int, size: int) -> list[float]:
    """The peaks of the two agents as they take a backlog in, and then of two that take over."""

    def open_jobs() -> int:
        reports = deployment.read("diagnostics")
        return json.loads(reports[-1].value())["open_job_count"] if reports else 0

    def peaks_at(count: int) -> list[float]:
        workers = [deployment.worker(role=role) for role in ROLES]
        wait_for(lambda: open_jobs() == count, f"{count:,} jobs to wait", 900)
        peaks = list(map(peak_megabytes, workers))
        for worker in workers:
            worker.terminate()
            worker.wait(30)
        return peaks

    deployment.configure({"default": {"load": "queue"}}, partitions=1)
    deployment.create("jobs")
    step = max(1, min(50_000, 50_000_000 // (size + 1)))
    for first in range(0, jobs, step):
        numbers = range(first, min(first + step, jobs))
        deployment.send({"id": f"job-{n}", "payload": str(n).ljust(size, "x")} for n in numbers)
    taking = peaks_at(jobs)
    deployment.send([{"id": "last"}])
    return taking + peaks_at(jobs + 1)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument(
        "--backlogs",
        nargs="+",
        default=["30000x10000", "1000x300000", "1x10", "100000x10"],
        metavar="JOBSxBYTES",
    )
    arguments, rows, is_over = flags.parse_args(), [], False
    with deployed(arguments.broker) as first:
        for backlog in arguments.backlogs:
            jobs, size = map(int, backlog.split("x"))
            with deployed(first.broker) as deployment:
                peaks = measure(deployment, jobs, size)
            rows.append([f"{jobs:,}", f"{size:,}", *(f"{peak:,.0f}" for peak in peaks)])
            print(*rows[-1], file=sys.stderr)
            is_over |= size >= 10_000 and jobs * size <= 300e6 and max(peaks) >= MOST_MEGABYTES
    header = ["Dispatcher, MB", "Monitor, MB", "Dispatcher, recovering", "Monitor, recovering"]
    table(["Waiting jobs", "Bytes of each payload", *header], rows)
    sys.exit(is_over and f"The target for 300 MB of payloads is under {MOST_MEGABYTES} MB.")


if __name__ == "__main__":
    main()
