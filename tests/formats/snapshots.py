"""The samples, and a harness's topics and groups as plain values and back."""

import gzip
from pathlib import Path

import msgpack

from glbstream.agents.testing import Harness
from glbstream.agents.testing.memory_log import StoredRecord

_FOLDER = Path(__file__).parent
RECORDED = sorted(int(path.name.partition(".")[0]) for path in _FOLDER.glob("*.msgpack.gz"))


def read(format):
    return msgpack.unpackb(gzip.decompress((_FOLDER / f"{format}.msgpack.gz").read_bytes()))


def stored_by(harness):
    log = harness._log
    return {
        "topics": [[*place, p.end, list(p.records)] for place, p in log.data.items()],
        "groups": [[*place, offset] for place, offset in log.group_positions.items()],
        "now": harness._log.now,
    }


def harness_of(sample):
    harness = Harness({"pools": sample["pools"]})
    log = harness._log
    log.now = sample.get("now", 0.0)
    for topic, partition, end, records in sample["topics"]:
        log.data[topic, partition].end = end
        log.data[topic, partition].records = [StoredRecord(*record) for record in records]
    log.group_positions = {(group, partition): at for group, partition, at in sample["groups"]}
    return harness


def forget_the_monitored_jobs(harness, sample):
    """With the jobs' start gone, the monitor has only its stored state to go by."""
    log = harness._log
    for group, partition, offset in sample["groups"]:
        if group == log.topics.monitor_group:
            log.data[log.topics.jobs, partition].start = offset
