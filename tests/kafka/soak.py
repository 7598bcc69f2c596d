"""Seeded random faults against several workers under load. Run it with `make soak`."""

import argparse
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from ..broker import Cluster
from .deployment import Deployment, wait_for
from .dying import STEPS
from .traffic import Traffic, pools

GROUP_TIMEOUT = 3


class Soak:
    """Each fault method disturbs the fleet, and returns once the disturbance has begun."""

    def __init__(self, cluster, deployment, draw):
        self.cluster, self.deployment, self.draw = cluster, deployment, draw
        self.workers, self.paused = [], None

    def sigkill(self):
        self._victim().kill()

    def sigterm(self):
        worker = self._victim()
        worker.terminate()
        assert worker.wait(30) == 0

    def sigkill_in_commit(self):
        program = ("-m", "tests.kafka.dying", self.draw.choice(STEPS))
        assert self.deployment.worker(program=program).wait(120) == -signal.SIGKILL

    def pause(self):
        self.paused = self._victim()
        self.paused.send_signal(signal.SIGSTOP)

    def join(self):
        self.workers.append(self.deployment.worker(role="all").ready())

    def broker_kill(self):
        self.cluster.kill()
        time.sleep(self.draw.uniform(0, 8))
        self.cluster.start()

    def mend(self):
        if self.paused:
            self.paused.send_signal(signal.SIGCONT)
            self.workers.append(self.paused)
            self.paused = None
        while len(self.workers) > 2:
            self.sigterm()
        while len(self.workers) < 2:
            self.join()

        def settled():
            held = [worker.ready().partitions() for worker in self.workers]
            return all(held) and sorted(p for own in held for p in own) == [0, 1, 2, 3]

        wait_for(settled, "the workers to settle", 180)

    def _victim(self):
        return self.workers.pop(self.draw.randrange(len(self.workers)))


FAULTS = {
    "sigkill": 4,
    "sigterm": 4,
    "sigkill_in_commit": 4,
    "pause": 4,
    "join": 2,
    "broker_kill": 2,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    draw, waits = random.Random(arguments.seed), defaultdict(list)
    directory = Path(tempfile.mkdtemp(prefix="glbstream-soak-"))
    print(f"Logs are in {directory}", file=sys.stderr)
    with (
        Cluster(directory / "kafka", own_controller=True) as cluster,
        Deployment(cluster.address, directory) as deployment,
    ):
        deployment.configure(pools(deployment.name), group_timeout=GROUP_TIMEOUT)
        soak = Soak(cluster, deployment, draw)
        soak.mend()
        with Traffic(deployment, rate=200, seed=arguments.seed) as traffic:
            for number, fault in enumerate(
                draw.choices(list(FAULTS), FAULTS.values(), k=arguments.faults), 1
            ):
                getattr(soak, fault)()
                began, sent = time.monotonic(), len(traffic.ids)
                # These jobs come after the fault, and reach every partition.
                wait_for(lambda sent=sent: len(traffic.ids) > sent + 50, "more jobs")
                traffic.await_answers(timeout=180)
                waits[fault].append(time.monotonic() - began)
                print(
                    f"{number} {fault}: answering again after {waits[fault][-1]:.1f} s",
                    file=sys.stderr,
                )
                soak.mend()
        traffic.assert_undisturbed()
        traffic.assert_monitored()
        verdict = deployment.run("verify")
        assert verdict.returncode == 0, verdict.stdout
    print(
        f"{arguments.faults} faults and {len(traffic.ids):,} jobs: none lost, doubled or changed."
    )
    print("\n| Fault | Times | Median s | Longest s |\n| --- | ---: | ---: | ---: |")
    for fault, seconds in sorted(waits.items()):
        print(
            f"| {fault} | {len(seconds)} | {statistics.median(seconds):.1f} | {max(seconds):.1f} |"
        )
    print(f"\nSeconds until every pool answers again, with a group timeout of {GROUP_TIMEOUT} s.")


if __name__ == "__main__":
    main()
