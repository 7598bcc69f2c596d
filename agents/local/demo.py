"""`glbstream demo --kafka`: the product's own commands, run against a real broker."""

import io
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from glbstream import codec
from glbstream.cli.terminal import ProgressBar, say, say_table
from glbstream.diagnostics import Diagnostics
from glbstream.errors import GlbstreamError
from glbstream.events import Job
from glbstream.settings import Settings
from glbstream.views.wording import number, ratio
from glbstream.workloads.generators import gpu

from .broker import HOST, free_port
from .child import Child
from .jars import REPOSITORY
from .stack import GLBSTREAM, Stack, announce, until_interrupted

_JOBS, _GPUS = 10_000, 9
_PIECES = (200, 800, 4000, 5000)
_SECONDS = {"fast": 0.2, "slow": 0.8, "doomed": 0.4}  # for which each machine's command sleeps
_COMMANDS = 60
_PATIENCE = 300
_SETTINGS = f"""
[pools.paper]
policy = "simultaneous"
horizon = {_JOBS}

[pools.work]
load = "queue"
machine_timeout = 5
"""
_NEXT = (
    ("glbstream up --policy simultaneous --horizon 10000", "run this yourself, and keep it"),
    ("glbstream generate gpu | glbstream submit -", "send it jobs, from another terminal"),
    ("glbstream status", "see the phase, the norm and the regret"),
    ("glbstream compare YOURS.csv", "rank the policies on a log of your own"),
    ("glbstream demo --live", "watch a queue pool's dashboard"),
)


def run(listen: str | None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    # The user's own variables could point the commands at a deployment that matters.
    for name in [name for name in os.environ if name.startswith("GLB_") and name != REPOSITORY]:
        del os.environ[name]
    with until_interrupted(), tempfile.TemporaryDirectory(prefix="glbstream-demo-") as folder:
        config = Path(folder, "glbstream.toml")
        config.write_text(_SETTINGS)
        os.environ["GLB_CONFIG"] = str(config)
        os.environ["GLB_BROKER"] = f"{HOST}:{free_port()}"
        os.environ["GLB_LISTEN"] = listen or f"{HOST}:{free_port()}"
        settings = Settings.load()
        with Stack(Path(folder), settings) as stack:
            stack.start_broker()
            with ProgressBar() as progress:
                announce(progress, "Starting the Faust agents (a first run also compiles)")
                stack.start_worker([], Path(folder, "worker.log"))
            say(f"Kafka is at {settings.broker}. The dashboard is at http://{settings.listen}/")
            demo = _Demo(stack, Path(folder))
            demo.show_the_paper()
            demo.show_a_queue()
        say()
        say("That was all real, and has now stopped. Try next:")
        say_table(_NEXT, "<<")


class _Demo:
    def __init__(self, stack: Stack, folder: Path) -> None:
        self._stack, self._folder = stack, folder
        self._reports = self._start("reports", "tail", "--diagnostics", "--from-start")

    def show_the_paper(self) -> None:
        say()
        say("1. The paper's SimultaneousLB")
        say()
        say(f"{_JOBS:,} made-up jobs go through Kafka to {_GPUS} unequal GPUs. The dispatcher")
        say("places each at once. The monitor beside it reports the ℓ2 norm and the regret:")
        say()
        events = list(gpu(jobs=_JOBS, machines=_GPUS))
        rows = [["jobs", "phase", "norm", "lower bound", "regret", "ratio"]]
        sent, jobs = 0, 0
        for piece in _PIECES:
            jobs += piece
            end = len(events) - _JOBS + jobs  # The machines' events come first.
            file = self._write("jobs.jsonl", [codec.encode(event) for event in events[sent:end]])
            self._run("submit", file, "--pool", "paper")
            sent = end
            report = self._await("paper", lambda report: report.jobs == jobs)  # noqa: B023
            figures = map(number, (report.norm, report.lower_bound, report.regret))
            rows.append([f"{report.jobs:,}", report.phase or "", *figures, ratio(report)])
        say_table(rows, "><")
        self._show("status", "--pool", "paper")

    def show_a_queue(self) -> None:
        say()
        say("2. A queue pool, which sees each job through to its result")
        say()
        machines = {}
        for name, seconds in _SECONDS.items():
            command = ["serve", "--pool", "work", "--machine", name]
            command += ["--", "sh", "-c", f"sleep {seconds}; cksum"]
            say(f"$ glbstream {shlex.join(command)} &")
            machines[name] = self._start(name, *command)
        self._await("work", lambda report: _machines_in(report, "ready") == len(machines))

        jobs = [Job(f"job-{n}", payload=f"text {n}") for n in range(_COMMANDS)]
        command = ["submit", self._write("work.jsonl", list(map(codec.encode, jobs)))]
        command += ["--pool", "work", "--wait"]
        say(f"$ glbstream {shlex.join(command)}")
        submit = self._start("submit", *command)
        self._await("work", lambda report: report.jobs > 0)
        machines["doomed"].kill()
        say("The machine `doomed` has just been killed, with SIGKILL. Its work will move.")
        self._await(
            "work", lambda report: report.jobs == len(jobs) and _machines_in(report, "lost")
        )
        if submit.wait(_PATIENCE):
            raise GlbstreamError(f"Not every job finished:\n{submit.output()}")
        self._show("status", "--pool", "work")
        self._show("tail", "--results", "--no-follow", "--limit", "1")
        self._show("verify")

    def _write(self, name: str, lines: list[bytes]) -> str:
        (self._folder / name).write_bytes(b"".join(line + b"\n" for line in lines))
        return name

    def _start(self, log: str, *arguments: str) -> Child:
        child = Child([*GLBSTREAM, *arguments], self._folder / f"{log}.log", cwd=self._folder)
        return self._stack.enter_context(child)

    def _run(self, *arguments: str) -> str:
        done = subprocess.run(
            [*GLBSTREAM, *arguments], cwd=self._folder, capture_output=True, text=True
        )
        if done.returncode:
            raise GlbstreamError(f"`glbstream {arguments[0]}` failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def _show(self, *arguments: str) -> None:
        print(f"\n$ glbstream {shlex.join(arguments)}")
        print(self._run(*arguments), end="")

    def _await(self, pool: str, is_reached: Callable[[Diagnostics], object]) -> Diagnostics:
        """The monitor's latest report on a pool, once that meets a condition."""
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline and self._reports.poll() is None:
            self._stack.check()
            *lines, _unfinished = self._reports.output().split("\n")
            reports = [line for line in lines if line.startswith(f'{{"pool":"{pool}"')]
            if reports and is_reached(last := msgspec.json.decode(reports[-1], type=Diagnostics)):
                return last
            time.sleep(0.1)
        raise GlbstreamError(f"The demo is stuck. Reports end:\n{self._reports.output()[-2000:]}")


def _machines_in(report: Diagnostics, state: str) -> int:
    return report.flow.states.get(state, 0) if report.flow else 0
