"""The tasks that the tests run in processes."""

import asyncio
import functools
import logging
import multiprocessing
import os
import signal
import subprocess
import time
from pathlib import Path

from glbstream.agents import Future, Tasks, current_job

app = Tasks()
kept = []


@functools.cache
def model():
    return os.urandom(4).hex()


@app.task
def where() -> list:
    return [os.getpid(), model(), os.environ.get("CUDA_VISIBLE_DEVICES")]


@app.task
async def loop_id() -> int:
    return id(asyncio.get_running_loop())


def loud_abs(number):
    print("in a fork")
    return abs(number)


@app.task
def act(directory: Path, what: str = "") -> str:
    """Notes its start, and then does as it is told."""
    with (directory / "runs").open("a") as runs:
        runs.write(f"{current_job().id}\n")
    if what == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    elif what == "raise":
        current_job().progress(0.5, "so far")
        logging.getLogger("mine").info("about to fail")
        print("and", "printed")
        raise KeyError("no good")
    elif what == "much":
        return "x" * 10**6
    elif what == "hold":
        try:
            while not (directory / "go").exists():
                time.sleep(0.005)
        finally:
            (directory / "tidied").touch()
    elif what == "hang":
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        (directory / "child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
        time.sleep(600)
    elif what == "fork":
        with multiprocessing.get_context("fork").Pool(2) as pool:
            return str(pool.map(loud_abs, [-1, -2]))
    return what


@app.task
def keep(mib: int, seconds: float = 0) -> int:
    kept.append(b"x" * (mib << 20))
    time.sleep(seconds)
    return os.getpid()


@app.task
def square(n: int) -> int:
    return n * n


@app.task
def total(parts: list[int]) -> int:
    return sum(parts)


@app.task
def sum_of_squares(count: int) -> Future[int]:
    return total.submit([square.submit(n) for n in range(count)])
