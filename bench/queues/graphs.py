"""A chain, a fan and a join of 100,000 jobs, each run to its end and each cancelled.

    python -m bench.queues.graphs

Each is one batch on 20 machines of 8 slots, sent whole before any job ends. It is cancelled by one
event, for the job that the others follow. Times are processor times for the engine alone. The
longest event leaves out Python's garbage collector, whose longest pause is given apart.
"""

import argparse
import gc
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator

from glbstream import codec, limits
from glbstream.engine.effects import Effects, Envelope, Inputs
from glbstream.engine.pool import PoolCore
from glbstream.events import Assignment, Cancel, Done, Event, Job, Rejection, Result, Tick
from glbstream.settings import PoolSettings
from glbstream.settings.topic_names import Topics

SAVE_EVERY = 1000  # events


def chain(size: int) -> Iterator[Job]:
    yield Job(0, batch="b")
    yield from (Job(n, batch="b", after=[n - 1]) for n in range(1, size))


def fan(size: int) -> Iterator[Job]:
    """One job, then all of these, and then a job that joins as many as it may name."""
    yield Job(0, batch="b")
    yield from (Job(n, batch="b", after=[0]) for n in range(1, size + 1))
    yield Job(size + 1, batch="b", after=list(range(1, min(size, limits.PARENTS) + 1)))


class Run:
    def __init__(self) -> None:
        machines = [{"name": f"m{n}", "slots": 8} for n in range(20)]
        settings = {"load": "queue", "machines": machines, "machine_timeout": 0, "lead": 0}
        self.pool = PoolCore("default", PoolSettings.parse(settings), Topics("glb"))
        self.pool.start(Effects())
        self.running: deque[Assignment] = deque()
        self.ends: Counter[str] = Counter()
        self.events, self.now = 0, 0.0
        self.times: list[tuple[float, str]] = []
        self.collecting = self.longest_pause = self._pause_began = 0.0

    def note_collection(self, phase: str, _: object) -> None:
        if phase == "start":
            self._pause_began = time.process_time()
        else:
            pause = time.process_time() - self._pause_began
            self.collecting += pause
            self.longest_pause = max(self.longest_pause, pause)

    def send(self, event: Event) -> None:
        record, effects = Envelope(self.events, b"default", codec.encode(event), ()), Effects()
        inputs = Inputs.of([codec.decode(record.value)], [record.offset], [self.now], True)
        inputs.envelope = lambda _: record
        began = time.process_time() - self.collecting
        self.pool.apply(inputs, range(1), effects)
        self.times.append((time.process_time() - self.collecting - began, type(event).__name__))
        self.events += 1
        if self.events % SAVE_EVERY == 0:
            self.pool.save()
        for body in effects.bodies():
            if isinstance(body, Assignment):
                self.running.append(body)
            elif isinstance(body, Result):
                self.ends[body.status] += 1
            elif isinstance(body, Rejection):
                sys.exit(body.message)

    def go(self, jobs: list[Job], is_cancelled: bool) -> None:
        for job in jobs:
            self.send(job)
        if is_cancelled:
            self.running.clear()
            self.send(Cancel(0))
        assert self.pool.queue
        while self.pool.queue.unended:
            self.now += 0.001
            if self.running and self.events % 1000:
                ended = self.running.popleft()
                self.send(Done(ended.id, seq=ended.seq))
            else:
                self.send(Tick())


def measure(shape: Callable[[int], Iterator[Job]], size: int, is_cancelled: bool) -> bool:
    run, jobs, status = Run(), list(shape(size)), "cancelled" if is_cancelled else "finished"
    gc.callbacks.append(run.note_collection)
    run.go(jobs, is_cancelled)
    gc.callbacks.remove(run.note_collection)
    (longest, kind), total = max(run.times), sum(seconds for seconds, _ in run.times)
    print(
        f"{shape.__name__:6} {run.ends[status]:8,} {status:9} {run.events:8,} {total:9.1f} "
        f"{1000 * longest:9.0f} {kind.lower():7} {1000 * run.longest_pause:9.0f}",
        flush=True,
    )
    return run.ends == {status: len(jobs)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    size = parser.parse_args().size
    print("shape      jobs             events   seconds  longest event (ms)  pause (ms)")
    whole = [measure(shape, size, cancel) for shape in (chain, fan) for cancel in (False, True)]
    sys.exit(not all(whole))


if __name__ == "__main__":
    main()
