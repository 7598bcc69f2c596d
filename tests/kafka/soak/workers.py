"""Faults against several workers and their broker."""

import signal
import time

from ..deployment import wait_for
from ..dying import STEPS

GROUP_TIMEOUT = 3


class Workers:
    """Each fault method returns once its disturbance has begun."""

    def __init__(self, cluster, deployment, draw, count=2):
        self.cluster, self.deployment, self.draw = cluster, deployment, draw
        self.workers, self.paused, self._count = [], None, count
        self.gateway = None  # what all bootstrap through, if the broker is to move

    def sigkill(self):
        self._victim().kill()

    def sigterm(self):
        worker = self._victim()
        worker.terminate()
        assert worker.wait(30) == 0

    def sigkill_in_commit(self):
        program = ("-m", "tests.kafka.dying", self.draw.choice(STEPS))
        dying = self.deployment.worker(program=program)
        self._give_work_to(dying)
        assert dying.wait(120) == -signal.SIGKILL
        if not self.workers:
            self.join()

    def pause(self):
        self.paused = self._victim()
        self.paused.send_signal(signal.SIGSTOP)

    def join(self):
        self.workers.append(self.deployment.worker(role="all").ready())

    def broker_kill(self):
        self.cluster.kill()
        time.sleep(self.draw.uniform(0, 8))
        self.cluster.start()

    def broker_move(self):
        """It returns at a new advertised address. Only the bootstrap's stays the same."""
        self.cluster.kill()
        self.cluster.move()
        self.gateway.broker = self.cluster.address
        self.cluster.start()

    def mend(self):
        if self.paused:
            self.paused.send_signal(signal.SIGCONT)
            self.workers.append(self.paused)
            self.paused = None
        while len(self.workers) > self._count:
            self.sigterm()
        while len(self.workers) < self._count:
            self.join()

        def settled():
            held = [worker.ready().partitions() for worker in self.workers]
            return all(held) and sorted(p for own in held for p in own) == [0, 1, 2, 3]

        wait_for(settled, "the workers to settle", 180)

    def _give_work_to(self, worker):
        """Where every partition is busy, joining is enough."""

    def _victim(self):
        return self.workers.pop(self.draw.randrange(len(self.workers)))
