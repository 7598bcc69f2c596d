"""Every format that was ever released still opens, and goes on as it would have."""

import gzip
from pathlib import Path

import msgpack
import pytest

from glbstream import Pool, codec
from glbstream.agents.audit.verify import verify
from glbstream.codec.stored import FORMAT

from . import queue_run
from .snapshots import forget_the_monitored_jobs, harness_of

RECORDED = range(1, FORMAT)


def read(format):
    path = Path(__file__).parent / f"{format}.msgpack.gz"
    return msgpack.unpackb(gzip.decompress(path.read_bytes()))


@pytest.fixture(params=RECORDED)
def sample(request):
    return read(request.param)


@pytest.fixture(params=RECORDED[1:])
def queue(request):
    return read(request.param)["queue"]


async def test_a_deployment_goes_on_from_its_topics(sample):
    async with harness_of(sample) as harness:
        for time, value in sample["later"]:
            await harness.send(value, time=time)
        assignments = await harness.assignments()
        assert [[a.pool, a.seq, a.id, a.loads, a.epoch, a.phase] for a in assignments] == sample[
            "answers"
        ]
        assert not (await verify(harness._log)).faults
        forget_the_monitored_jobs(harness, sample)
        for pool, expected in sample["reports"].items():
            report = await harness.diagnostics(pool)
            for field in (
                "jobs",
                "rejected",
                "loads",
                "open_loads",
                "shadows",
                "lower_bound",
                "timed_out",
            ):
                assert getattr(report, field) == pytest.approx(expected[field]), (pool, field)


def test_a_saved_pool_goes_on(sample):
    pool = Pool.restore(sample["saved_pool"])
    jobs, loads = zip(*sample["saved_pool_then"], strict=True)
    assert tuple(pool.assign(codec.decode(job)).loads for job in jobs) == loads


async def test_a_queue_goes_on_from_its_topics(queue):
    """A queue pool's choices may improve, so it is held to its promises and not to its choices."""
    async with harness_of(queue) as harness:
        for time, value in queue["later"]:
            await queue_run.send(harness, time, value)
        assignments, results = await queue_run.answers(harness)
        assert [row[0] for row in assignments] == list(range(len(assignments)))
        assert len({row[0] for row in results}) == len(results)


@pytest.mark.xfail(reason="verify still replays a queue pool's older choices under today's rules")
async def test_verify_finds_no_fault_in_an_older_queue(queue):
    async with harness_of(queue) as harness:
        for time, value in queue["later"]:
            await queue_run.send(harness, time, value)
        assert not (await verify(harness._log)).faults
