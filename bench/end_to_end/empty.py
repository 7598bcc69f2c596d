"""Empty jobs a second, from sending to the last result, on two one-slot machines."""

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import psutil

from tests.broker import HOST, free_port

from ..report import Figures, Options, table
from ..rig import BenchError, Rig, wait_until

Call = Callable[[int], dict[str, float]]  # runs so many jobs, and gives its figures
_ROOT = Path(__file__).resolve().parents[2]
_TASKS = "bench.end_to_end.empty_tasks"


def _python(rig: Rig, name: str = "glb") -> list[str]:
    variables = f"PYTHONPATH={_ROOT}", f"GLB_BROKER={rig.address}", f"GLB_NAME={name}"
    return ["env", *variables, sys.executable, "-m"]


def _call(rig: Rig, command: list, jobs: int) -> dict[str, float]:
    arguments = list(map(str, [*command, jobs]))
    ended = subprocess.run(arguments, cwd=rig.directory, capture_output=True, text=True)
    if ended.returncode:
        raise BenchError(f"The caller exited with {ended.returncode}.\n{ended.stderr[-2000:]}")
    return json.loads(ended.stdout.splitlines()[-1])


def _used(pids: list[int]) -> float:
    parents = list(map(psutil.Process, pids))
    family = [*parents, *(child for own in parents for child in own.children())]
    return sum(sum(process.cpu_times()[:4]) for process in family)


@contextlib.contextmanager
def ours(machine: list[str], caller: list[str], rig: Rig, name: str) -> Iterator[Call]:
    """A worker at its defaults, with the monitor. "NAME" in `machine` stands for each one's."""
    with contextlib.ExitStack() as stack:
        pools = {"default": {"load": "queue"}}
        worker = stack.enter_context(rig.running(rig.worker(name, pools, role="all")))
        commands = ([word.replace("NAME", own) for word in machine] for own in "ab")
        hosts = [stack.enter_context(rig.running([*_python(rig, name), *own])) for own in commands]
        wait_until(lambda: all("serving" in own.output() for own in hosts), "machines", *hosts)
        parts = {"worker": [worker.pid], "machines": [host.pid for host in hosts]}

        def call(jobs: int) -> dict[str, float]:
            before = {part: _used(pids) for part, pids in parts.items()}
            found = _call(rig, [*_python(rig, name), *caller], jobs)
            return found | {part: _used(pids) - before[part] for part, pids in parts.items()}

        yield call


@contextlib.contextmanager
def bullmq(rig: Rig, name: str) -> Iterator[Call]:
    port = free_port()
    redis = ["redis-server", "--bind", HOST, "--port", port, "--save", "", "--appendonly", "yes"]
    command = [*_python(rig), "bench.rivals.bull", port]
    with rig.running([*redis, "--appenddirname", name]) as server:
        wait_until(lambda: "Ready to accept" in server.output(), "Redis", server)
        with rig.running(command), rig.running(command):
            yield partial(_call, rig, command)


@contextlib.contextmanager
def hyperqueue(rig: Rig, name: str) -> Iterator[Call]:
    yield partial(_call, rig, ["unshare", "-rnu", *_python(rig), "bench.rivals.hyper"])


@contextlib.contextmanager
def xargs(rig: Rig, name: str) -> Iterator[Call]:
    def call(jobs: int) -> dict[str, float]:
        began = time.perf_counter()
        subprocess.run(["xargs", "-P2", "-n1", "/bin/true"], input=b"x\n" * jobs, check=True)
        return {"seconds": time.perf_counter() - began}

    yield call


_SERVE, _CALLER = ["glbstream", "serve", "--machine", "NAME"], ["bench.end_to_end.caller"]
functions = partial(ours, ["bench.end_to_end.machine", "NAME"], _CALLER)
tasks = partial(ours, [*_SERVE, "--app", f"{_TASKS}:app"], [_TASKS, "map"])
commands = partial(ours, [*_SERVE, "--", "/bin/true"], _CALLER)
# A title, the system, its share of the jobs, and its peer.
CONTENDERS = {
    "functions": ("Functions, with `Client.serve`", functions, 1, "bullmq"),
    "tasks": ("`Tasks`, each slot a process", tasks, 1, "bullmq"),
    "bullmq": ("BullMQ", bullmq, 1, ""),
    "commands": ("`/bin/true`, with `serve`", commands, 0.2, "hyperqueue"),
    "hyperqueue": ("HyperQueue", hyperqueue, 0.2, ""),
    "xargs": ("`xargs -P2`", xargs, 0.2, ""),
}
_PARTS = ("caller", "worker", "machines")


def main() -> None:
    parser = Options("bench.end_to_end.empty", __doc__)
    parser.some_of("--contenders", CONTENDERS)
    parser.number("--jobs", 20_000, "functions that are timed; there are a fifth as many commands")
    parser.number("--warm-up", 40_000, "jobs for the broker's JVM")
    parser.number("--runs", 3, "runs of each contender")
    options, figures = parser.parse_args(), Figures()
    with Rig.start() as rig:
        with functions(rig, "warm") as call:
            call(options.warm_up)
        for name in options.contenders:
            _, system, share, _ = CONTENDERS[name]
            jobs = round(options.jobs * share)
            with figures.attempt(name), system(rig, name) as call:
                call(jobs // 10)
                for found in (call(jobs) for _ in range(options.runs)):
                    figures.add(name, jobs / found["seconds"])
                    for part in found.keys() & _PARTS:
                        figures.add((name, part), 1e6 * found[part] / jobs)
                    if "alone" in found:
                        figures.add((name, "alone"), 1000 * found["alone"])
    table(
        ["", "Jobs a second", "Over its peer", "One alone, ms", *(f"µs: {x}" for x in _PARTS)],
        (
            [
                CONTENDERS[name][0],
                figures.cell(name),
                figures.ratio(name, CONTENDERS[name][3]),
                *(figures.cell((name, part)) for part in ("alone", *_PARTS)),
            ]
            for name in options.contenders
        ),
    )
    figures.exit_if_failed()


if __name__ == "__main__":
    main()
