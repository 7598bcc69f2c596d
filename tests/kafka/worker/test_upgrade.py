"""Workers of the first release are replaced one at a time, under load."""

import msgpack
import pytest

from glbstream.codec.stored import FORMAT

from ..deployment import Deployment, wait_for
from ..releases import checked_out
from ..traffic import Traffic, pools

pytestmark = pytest.mark.kafka


@pytest.fixture
def release():
    return checked_out("83709fb")


class Upgraded(Deployment):
    def replay(self):
        """`auto` decides by each release's rules in turn, so only `verify` can replay it."""
        expected = {pool: rows for pool, rows in super().replay().items() if pool in self.pools}
        for a in self.assignments(0):
            if a["pool"] not in self.pools:
                row = a["id"], a["seq"], a["offset"], a["loads"], a["epoch"], a.get("phase")
                expected.setdefault(a["pool"], []).append(row)
        return expected


def formats(deployment):
    """Of each partition's stored state."""
    records = deployment.read("dispatcher-changelog")
    positions = {r.partition(): r.value() for r in records if b"position" in r.key()}
    return [msgpack.unpackb(value)["format"] for value in positions.values()]


def test_old_workers_are_replaced_one_at_a_time(broker, release, tmp_path):
    def more_load():
        sent = len(traffic.ids)
        wait_for(lambda: len(traffic.ids) > sent + 200, "more jobs")
        traffic.await_answers()

    with Upgraded(broker, tmp_path) as deployment:
        deployment.configure(pools(deployment.name), group_timeout=4)
        old = [deployment.worker(role="all", cwd=release).ready(600) for _ in range(2)]
        wait_for(lambda: all(worker.partitions() for worker in old), "both to have partitions")
        with Traffic(deployment, rate=100) as traffic:
            more_load()
            assert formats(deployment) == [1] * 4
            for worker in old:
                worker.terminate()
                # One that has met the new format has already gone, with its message.
                assert worker.wait(60) == 0 or f"has format {FORMAT}" in worker.refusal()
                deployment.worker(role="all").ready(600)
                more_load()
        assert formats(deployment) == [FORMAT] * 4
        traffic.assert_undisturbed()
        traffic.assert_monitored()
        verdict = deployment.run("verify")
        assert (verdict.returncode, "No faults" in verdict.stdout) == (0, True), verdict.stdout
        assert "retention" not in verdict.stdout
        assert [worker.poll() for worker in deployment.workers[2:]] == [None, None]
