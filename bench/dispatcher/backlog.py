"""Traffic that is written to a jobs topic before any contender starts."""

import multiprocessing
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from glbstream.settings.topic_names import Topics

from ..rig import PATIENCE, BenchError, Rig
from .queue_log import QueueLog
from .traffic import Record, Traffic

Choices = list[tuple[int, str | None]]  # each assignment's job number and machine, in order


@dataclass(frozen=True)
class Backlog:
    traffic: Traffic
    jobs: int
    expected: Choices | None = None  # known only for a queue pool

    @property
    def topics(self) -> Topics:
        return Topics(self.traffic.name)


def fill_all(rig: Rig, kinds: Sequence[Traffic], jobs: int) -> list[Backlog]:
    """Each traffic's share of `jobs`, written on all cores. The last ones are begun first."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as processes:
        filling = [
            processes.submit(_fill, rig.directory, rig.address, t, max(1, int(jobs * t.share)))
            for t in reversed(kinds)
        ]
        backlogs = [future.result() for future in reversed(filling)]
    os.sync()  # Otherwise the first contenders would share the machine with the write-back.
    return backlogs


def _fill(directory: Path, address: str, traffic: Traffic, jobs: int) -> Backlog:
    rig, topic = Rig(directory, address), Topics(traffic.name).jobs
    rig.create(topic, config={"message.timestamp.type": "CreateTime", "retention.ms": "-1"})
    if traffic.load != "queue":
        write(rig, topic, traffic.records(jobs))
        return Backlog(traffic, jobs)
    log = QueueLog(traffic, jobs)
    write(rig, topic, log.records())
    return Backlog(traffic, jobs, log.assigned)


def write(rig: Rig, topic: str, records: Iterable[Record]) -> None:
    producer = rig.producer(
        {"linger.ms": 1000, "batch.size": 900_000, "batch.num.messages": 100_000}
    )
    count = 0
    for key, value, headers, timestamp in records:
        count += 1
        while True:
            try:
                producer.produce(topic, value, key, timestamp=timestamp, headers=headers)
                break
            except BufferError:
                producer.poll(0.01)
    producer.flush(PATIENCE)
    if rig.size(topic) != count:
        raise BenchError(f"{topic} did not take all its records.")
