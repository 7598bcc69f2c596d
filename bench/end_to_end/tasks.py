"""`map` beside submitting in bulk, on two machines with one slot's process each."""

import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from ..report import Figures, Options, table
from ..rig import BenchError, Rig, wait_until

WAYS = {"map": "`task.map`", "bulk": "`Client.submit`, awaiting only the last"}
_APP = "bench.end_to_end.empty_tasks"
_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = """
import time
began, used = time.perf_counter(), time.process_time()
from glbstream.agents import Tasks
print(time.perf_counter() - began, time.process_time() - used)
"""


def python(rig: Rig, name: str) -> list[str]:
    variables = f"PYTHONPATH={_ROOT}", f"GLB_BROKER={rig.address}", f"GLB_NAME={name}"
    return ["env", *variables, sys.executable, "-m"]


@contextlib.contextmanager
def deployed(rig: Rig, name: str) -> Iterator[dict[str, list[psutil.Process]]]:
    """A worker and its machines. Yields their processes."""
    with contextlib.ExitStack() as stack:
        worker = stack.enter_context(rig.running(rig.worker(name, {"default": {"load": "queue"}})))
        serve = [*python(rig, name), "glbstream", "serve", "--app", f"{_APP}:app", "--machine"]
        hosts = [stack.enter_context(rig.running([*serve, own])) for own in ("a", "b")]
        wait_until(lambda: all('"serving"' in own.output() for own in hosts), "machines", *hosts)
        machines = [psutil.Process(host.pid) for host in hosts]
        yield {
            "worker": [psutil.Process(worker.pid)],
            "machines": [*machines, *(child for own in machines for child in own.children())],
        }


def call(rig: Rig, name: str, way: str, items: int) -> dict[str, float]:
    command = [*python(rig, name), _APP, way, str(items)]
    ended = subprocess.run(command, cwd=rig.directory, stdout=subprocess.PIPE, text=True)
    if ended.returncode:
        raise BenchError(f"The caller exited with {ended.returncode}.")
    return json.loads(ended.stdout)


def used(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def main() -> None:
    parser = Options("bench.end_to_end.tasks", __doc__)
    parser.some_of("--ways", WAYS)
    parser.number("--items", 1_000_000, "items that are timed")
    parser.number("--warm-up", 30_000, "items for the broker's JVM")
    parser.number("--runs", 1, "runs of each way, in turn")
    options, figures = parser.parse_args(), Figures()
    for _ in range(5):
        times = subprocess.check_output([sys.executable, "-c", _IMPORT]).split()
        for name, seconds in zip(("import", "processor"), times, strict=True):
            figures.add(name, 1000 * float(seconds))
    with Rig.start() as rig, deployed(rig, "tasks") as parts:
        call(rig, "tasks", "map", options.warm_up)
        for way in options.ways * options.runs:
            with figures.attempt(way):
                before = {part: used(processes) for part, processes in parts.items()}
                found = call(rig, "tasks", way, options.items)
                found |= {part: used(parts[part]) - before[part] for part in parts}
                figures.add((way, "rate"), options.items / found.pop("seconds"))
                for name, figure in found.items():
                    is_time = name not in ("early", "peak")
                    figures.add((way, name), figure / options.items * 1e6 if is_time else figure)
    columns = {
        "rate": "Items a second",
        "caller": "Processor µs for each: caller",
        "machines": "Machines",
        "worker": "Worker",
        "early": "Caller's MiB in the first fifth",
        "peak": "At most",
    }
    table(
        [f"{options.items:,} empty tasks", *columns.values()],
        ([WAYS[way], *(figures.cell((way, own)) for own in columns)] for way in options.ways),
    )
    print(f"Importing Tasks takes {figures.cell('import')} ms.")
    print(f"Of that, the processor works for {figures.cell('processor')} ms.")
    figures.exit_if_failed()


if __name__ == "__main__":
    main()
