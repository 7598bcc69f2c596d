"""Jobs a second of four queue pools, on one worker and on two.

Each pool has a partition to itself. The workers are all in the group before the log is written.
"""

import contextlib
import heapq
import itertools
import signal
import time
from operator import itemgetter

import numpy as np

from glbstream.agents.log.outputs import home
from glbstream.settings.topic_names import Topics

from ..report import Figures, Options, table
from ..rig import PARTITIONS, Rig
from .backlog import write
from .draining import await_answers, rate_of
from .queue_log import QueueLog
from .traffic import TRAFFIC, Record

_SETTLE = 12.0  # seconds, for the workers to share out the partitions


def rate(rig: Rig, name: str, workers: int, records: list[Record], jobs: int) -> float:
    topics = Topics(name)
    rig.create(topics.jobs, config={"message.timestamp.type": "CreateTime", "retention.ms": "-1"})
    with contextlib.ExitStack() as stack:
        command = rig.worker(name, {"*": {"load": "queue"}})
        children = [stack.enter_context(rig.running(command)) for _ in range(workers)]
        rig.await_topic(topics.assignments, children[0])
        time.sleep(_SETTLE)
        # Otherwise their own ticks would fall among those of the log.
        for child in children:
            child.send_signal(signal.SIGSTOP)
        write(rig, topics.jobs, records)
        for child in children:
            child.send_signal(signal.SIGCONT)
        await_answers(rig, topics.assignments, jobs, children[0])
    times = sorted(message.timestamp()[1] for message in rig.read(topics.assignments))
    return rate_of(times, np.arange(len(times)))


def main() -> None:
    parser = Options("bench.dispatcher.pools", __doc__)
    parser.number("--jobs", 25_000, "jobs in each pool")
    options, figures, names = parser.parse_args(), Figures(), dict[int, str]()
    for name in itertools.takewhile(lambda _: len(names) < PARTITIONS, map(str, itertools.count())):
        names.setdefault(home(name, PARTITIONS), name)
    logs = [QueueLog(TRAFFIC["queue"], options.jobs, name).records() for name in names.values()]
    records = list(heapq.merge(*logs, key=itemgetter(3)))
    with Rig.start() as rig:
        for workers in (1, 2):
            figures.add(workers, rate(rig, f"on{workers}", workers, records, 4 * options.jobs))
    table(
        ["Workers", "Jobs a second", "Over one"],
        ([str(workers), figures.cell(workers), figures.ratio(workers, 1)] for workers in (1, 2)),
    )


if __name__ == "__main__":
    main()
