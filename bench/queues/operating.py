"""Looking jobs up among many, acting on many while the worker is killed, and following a log.

    python -m bench.queues.operating

In "look", the waiting jobs are real, and the ended jobs' statuses are written straight to the
status topic, as the monitor would write them. It deletes its topics afterwards.
"""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any
from unittest import mock

import msgspec

from glbstream import Job, JobStatus
from glbstream.agents import Client
from glbstream.agents.log.notes import StatusPage
from glbstream.status import AttemptStatus
from tests.broker import Child
from tests.kafka.deployment import loads, wait_for

from ..machines import rig
from ..report import Options
from ..rig import BenchError

_FAR = 10**9  # the made-up jobs' offsets, which no real job has


@contextlib.contextmanager
def deployed(broker: str | None) -> Iterator[Any]:
    with rig.deployed(broker) as own, mock.patch.dict(os.environ):
        os.environ["XDG_CACHE_HOME"] = str(own.directory / "cache")
        own.configure({"*": {"load": "queue"}}, partitions=1)
        try:
            own.worker(role="all").ready()
            yield own
        finally:
            for worker in own.workers:
                worker.kill()
            names = [t for t in own.admin.list_topics(timeout=30).topics if t.startswith(own.name)]
            for future in own.admin.delete_topics(names).values():
                future.result()


def command(own: Any, *words: object) -> list[str]:
    return [sys.executable, "-m", "glbstream", *map(str, words), "--config", str(own.config)]


def timed(own: Any, expected: str, *words: object) -> tuple[float, float]:
    """A command's seconds on the wall and on the processor."""
    began, used = time.monotonic(), sum(os.times()[2:4])
    done = subprocess.run(command(own, *words), capture_output=True, text=True)
    if expected not in done.stdout:
        raise BenchError(f"{words} printed: {done.stdout[-500:]} {done.stderr[-500:]}")
    return time.monotonic() - began, sum(os.times()[2:4]) - used


def fill(own: Any, count: int) -> None:
    own.send({"id": f"w{n}", "kind": "bad", "payload": n} for n in range(count))
    wait_for(lambda: waiting(own) == count, "the jobs to wait", 600)


def waiting(own: Any) -> int:
    reports = own.read("diagnostics")
    return int(loads(reports[-1].value())["flow"]["waiting"]) if reports else -1


def ended_status(n: int) -> JobStatus:
    """One in ten has failed. The ids are in no order."""
    state: Any = "finished" if n % 10 else "failed"
    error, now = None if n % 10 else f"OSError: no file /data/{n}.mov", time.time()
    attempts = [AttemptStatus(n, f"m{n % 50}", now, now, state, error)]
    named = f"{n * 2654435761 % 2**32:08x}", "default", state, "encode"
    return JobStatus(*named, None, None, None, f"m{n % 50}", attempts, error, _FAR + n, now, now)


def look(own: Any, count: int) -> None:
    fill(own, count)
    producer = own.producer()
    for start in range(0, 10 * count, 1000):
        page = StatusPage(list(map(ended_status, range(start, start + 1000))))
        producer.produce(own.topic("status"), msgspec.json.encode(page), partition=0)
        producer.poll(0)
    producer.flush()

    def show(what: str, *runs: tuple[float, float]) -> None:
        wall, processor = map(median, zip(*runs, strict=True))
        print(
            f"{10 * count:,} ended, {what}: {wall:.2f} s, processor {processor:.2f} s", flush=True
        )

    listing = f"of {count:,}", "jobs", "--state", "failed"
    show("first use", timed(own, *listing))
    show("jobs --state failed", *(timed(own, *listing) for _ in range(3)))
    show("job ID", *(timed(own, "It is waiting", "job", f"w{n}") for n in range(3)))

    async def statuses() -> None:
        async with Client(own.settings) as client:
            await client.status("w0")
            times, used = [], time.process_time()
            for n in range(200):
                began = time.perf_counter()
                status = await client.status(f"w{n}" if n % 2 else ended_status(n * 7).id)
                times.append(1000 * (time.perf_counter() - began))
                assert status.state != "unknown"
        each = 1000 * (time.process_time() - used) / len(times)
        print(
            f"{10 * count:,} ended, client.status: median {median(times):.1f} ms, 95th percentile "
            f"{sorted(times)[189]:.1f} ms, processor {each:.1f} ms",
            flush=True,
        )

    asyncio.run(statuses())


async def act(own: Any, count: int) -> None:
    """No machine runs the jobs that are acted on. Others are sent one by one meanwhile."""
    await asyncio.to_thread(fill, own, count)
    waits: list[tuple[float, float]] = []  # when each other job was sent, and when it ended
    is_over = asyncio.Event()

    async def others(client: Client) -> None:
        while not is_over.is_set():
            began = time.monotonic()
            await client.run(Job(f"other{len(waits)}", kind="other"))
            waits.append((began, time.monotonic()))
            await asyncio.sleep(0.1)

    def with_a_kill(has_begun: Callable[[], bool], *words: str) -> None:
        began = time.monotonic()
        with subprocess.Popen(command(own, *words), stdout=subprocess.PIPE, text=True) as process:
            wait_for(has_begun, "a third to be done", 600)
            if process.poll() is not None:
                raise BenchError("The command ended before the worker was killed.")
            killed = time.monotonic()
            own.workers[-1].kill()
            own.worker(role="all")
            said = process.communicate()[0].strip()
        before = [end - start for start, end in waits if began < start and end < killed]
        print(
            f"{said} It took {time.monotonic() - began:.0f} s. Before the kill {len(before)} other "
            f"jobs ran, in a median of {median(before):.2f} s and at most {max(before):.2f} s.",
            flush=True,
        )

    async with Client(own.settings) as client:
        tasks = [
            asyncio.create_task(client.serve("m", lambda job: None, kinds=["other"])),
            asyncio.create_task(others(client)),
        ]
        for has_begun, words in (
            (lambda: waiting(own) < 2 * count / 3, ("cancel", "--kind", "bad")),
            (lambda: waiting(own) > count / 3, ("retry", "--state", "cancelled")),
        ):
            await asyncio.to_thread(with_a_kill, has_begun, *words)
        is_over.set()
        await tasks[1]
        again = await client.retry(state="cancelled")
    await asyncio.wait(tasks)
    results = [loads(record.value()) for record in own.read("results")]
    ends = Counter(result["id"] for result in results if result["status"] == "cancelled")
    events = (loads(record.value()) for record in own.read("jobs"))
    repeats = Counter(e["id"] for e in events if "retry_of" in e and e["id"] == f"w{e['payload']}")
    once = Counter(f"w{n}" for n in range(count))
    found = ends == once, repeats == once, again, waiting(own), len(own.read("dead-letters"))
    if found != (True, True, 0, count, 0):
        raise BenchError(f"Jobs were lost or doubled: {found}")
    print(f"Each of {count:,} jobs was cancelled once, and retried once.", flush=True)


_SCRIPT = """
import sys, time
if input() == '"flood"':
    for n in range(1000):
        sys.stderr.write(("x" * 99 + "\\n") * 1000)
    print("the end", file=sys.stderr)
else:
    for n in range(40):
        print(time.time(), file=sys.stderr, flush=True)
        time.sleep(0.5)
"""


def follow(own: Any) -> None:
    serve = [*command(own, "serve"), "--", sys.executable, "-c", _SCRIPT]
    own.enter_context(Child(serve, own.directory / "serve.log"))
    own.send([{"id": "slow"}, {"id": "flood", "payload": "flood"}])
    wait_for(lambda: own.read("logs"), "the first line")
    with subprocess.Popen(command(own, "logs", "slow", "-f"), stdout=subprocess.PIPE) as process:
        lines = [(float(line), time.time()) for line in process.stdout or ()]
    delays = [seen - printed for printed, seen in lines if printed > lines[0][1]]
    print(f"{len(delays)} live lines: median {median(delays):.2f} s, most {max(delays):.2f} s")
    said = own.run("logs", "flood", "--follow", "--json").stdout
    entries = list(map(json.loads, said.splitlines()))
    text = "".join(entry.get("text", "") for entry in entries)
    dropped = sum(entry.get("dropped", 0) for entry in entries)
    if len(text) + dropped != 100_000_008 or not text.endswith("the end\n"):
        raise BenchError(f"The log has {len(text):,} bytes, and says {dropped:,} were dropped.")
    print(f"Of 100 MB, {len(text):,} bytes were kept and {dropped:,} dropped.", flush=True)


def main() -> None:
    options = Options("bench.queues.operating", __doc__)
    options.add_argument("--broker", help="Use this broker. Default: start one.")
    options.number("--jobs", 100_000, "that wait, with ten times as many ended")
    options.some_of("--parts", ["look", "act", "follow"])
    given = options.parse_args()
    for count in (given.jobs // 10, given.jobs) if "look" in given.parts else ():
        with deployed(given.broker) as own:
            look(own, count)
    if "act" in given.parts:
        with deployed(given.broker) as own:
            asyncio.run(act(own, given.jobs))
    if "follow" in given.parts:
        with deployed(given.broker) as own:
            follow(own)


if __name__ == "__main__":
    main()
