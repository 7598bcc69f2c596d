"""The time from submitting a job to reading its committed assignment, at a steady rate."""

import time
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
from confluent_kafka import Producer

from glbstream.topic_names import Topics

from .backlog import Backlog, job_number
from .contenders import Contender
from .rig import BenchError, Rig, wait_until
from .throughput import Answer

RATE = 2000


def latencies(rig: Rig, contender: Contender, seconds: float) -> np.ndarray:
    """Each job's milliseconds over `seconds`, after a warm-up of the same length."""
    jobs = 2 * int(RATE * seconds)
    backlog = Backlog(jobs)
    topics = Topics(backlog.name)
    first, *rest = backlog.records()
    rig.reset(backlog)
    rig.delete({topics.jobs} & rig.topics())
    rig.create(topics.jobs)
    producer = rig.producer({"linger.ms": 0})
    received: list[tuple[float, bytes]] = []

    with rig.running(contender.command(rig, backlog)) as child, ThreadPoolExecutor(1) as thread:
        sent = _submit(producer, topics.jobs, [first])
        rig.await_size(topics.assignments, 1, child)
        with rig.reader(topics.assignments) as consumer:

            def all_received() -> bool:
                while len(received) < jobs and (message := consumer.poll(5)) is not None:
                    if message.error() is None:
                        received.append((time.perf_counter(), message.value()))
                return len(received) == jobs

            sending = thread.submit(_submit, producer, topics.jobs, rest)
            wait_until(all_received, f"{jobs:,} assignments", child)
        sent += sending.result()
    rig.delete({topics.jobs})

    answered = {job_number(msgspec.json.decode(v, type=Answer).id): at for at, v in received}
    if len(answered) != jobs:
        raise BenchError(f"{contender.title} answered a job twice.")
    return 1000 * np.array([answered[job] - sent[job] for job in range(jobs // 2, jobs)])


def _submit(producer: Producer, topic: str, records: list[tuple[str, bytes]]) -> list[float]:
    """Send on a fixed schedule, however the answers lag, and give the time of each send."""
    start, sent = time.perf_counter(), []
    for number, (pool, job) in enumerate(records):
        time.sleep(max(0, start + number / RATE - time.perf_counter()))
        sent.append(time.perf_counter())
        producer.produce(topic, job, pool)
    producer.flush(10)
    return sent
