"""Every format that was ever released still opens, and goes on as it would have."""

import pytest

from glbstream import Pool, codec
from glbstream.agents.audit.verify import verify
from glbstream.codec.stored import FORMAT

from .snapshots import RECORDED, forget_the_monitored_jobs, harness_of, read


@pytest.fixture(params=RECORDED)
def sample(request):
    return read(request.param)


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


def test_each_earlier_format_has_a_sample():
    assert list(range(1, FORMAT + 1)) == RECORDED
