"""A queue pool's log, made in advance by running the engine against simulated machines.

A `done` is valid only for an assignment that was made. The pool is deterministic, so a worker that
reads this log makes the same assignments as the engine did here.
"""

import heapq
import random
import time
from collections.abc import Iterator

import msgspec

from glbstream import codec
from glbstream.engine.effects import Inputs
from glbstream.engine.pools import Pools
from glbstream.events import Assignment, Rejection
from glbstream.settings import PoolSettings
from glbstream.settings.topic_names import Topics

from ..rig import BenchError
from .traffic import OPEN, Record, Traffic, job_number

KINDS, GROUPS, SLOTS = 8, 4, 4
_HEARTBEAT = 5  # seconds


class QueueLog:
    """Jobs give a kind and a size. A new one is sent as each ends, so that 500 are in the pool."""

    def __init__(self, traffic: Traffic, jobs: int, pool: str = "default") -> None:
        self.assigned: list[tuple[int, str]] = []  # each attempt's job and machine, in order
        self._traffic, self._jobs, self._pool = traffic, jobs, pool
        self._pools = Pools({pool: PoolSettings(load="queue")}, Topics(traffic.name))
        self._random = random.Random(0)
        self._groups = {f"m{i}": i % GROUPS for i in range(traffic.machines)}
        self._slowness = [
            [self._random.uniform(0.5, 3) for _ in range(GROUPS)] for _ in range(KINDS)
        ]
        self._work: dict[int, tuple[int, float]] = {}  # each unended job's kind and size
        self._free_at = {machine: [0] * SLOTS for machine in self._groups}
        self._running: list[tuple[int, int, str, float]] = []  # end, seq, id and seconds
        self._offset = 0
        self._now = 1000 * (int(time.time()) - jobs // 20)  # in milliseconds, and in the past

    def records(self) -> Iterator[Record]:
        for name, group in self._groups.items():
            yield self._send(type="machine", name=name, group=f"g{group}", slots=SLOTS)
        tick, sent = self._now, 0
        while self._work or sent < self._jobs:
            if sent < self._jobs and len(self._work) < OPEN and tick > self._now:
                yield self._submit(sent)
                sent += 1
            elif self._running and self._running[0][0] < tick:
                yield self._finish()
            else:
                self._now, tick = tick, tick + 1000
                yield self._send(type="tick")
                if self._now // 1000 % _HEARTBEAT == 0 or not sent:
                    for name in self._groups:
                        yield self._send(type="heartbeat", name=name, instance=f"{name}-1")

    def _submit(self, number: int) -> Record:
        kind, size = self._random.randrange(KINDS), round(self._random.uniform(1, 100), 2)
        self._work[number] = kind, size
        job = self._traffic.job(number, kind=f"k{kind}", cost=size)
        return self._send(self._traffic.headers(number), **job)

    def _finish(self) -> Record:
        self._now, seq, job_id, seconds = heapq.heappop(self._running)
        del self._work[job_number(job_id)]
        result = {"file": f"s3://films/{job_id}.mp4"}
        return self._send(type="done", id=job_id, seq=seq, seconds=seconds, result=result)

    def _send(self, headers: list | None = None, /, **event: object) -> Record:
        named = {} if self._pool == "default" else {"pool": self._pool}
        value = msgspec.json.encode(event | named)
        inputs = Inputs.of([codec.decode(value)], [self._offset], [self._now / 1000], True)
        self._offset += 1
        for body in self._pools.apply(inputs).bodies():
            if isinstance(body, Assignment):
                self._start(body)
            elif isinstance(body, Rejection):
                raise BenchError(f"The queue pool refused {event}: {body.message}")
        return self._pool, value, headers, self._now

    def _start(self, assignment: Assignment) -> None:
        number, machine = job_number(assignment.id), assignment.machine
        if assignment.attempt != 1:
            raise BenchError(f"The queue pool handed out {assignment.id} twice.")
        self.assigned.append((number, machine))
        kind, size = self._work[number]
        usual = size / 50 * self._slowness[kind][self._groups[machine]]
        seconds = round(usual * self._random.lognormvariate(0, 0.2), 3)
        slots = self._free_at[machine]
        end = max(slots[0], self._now) + round(1000 * seconds)
        heapq.heapreplace(slots, end)
        heapq.heappush(self._running, (end, assignment.seq, assignment.id, seconds))
