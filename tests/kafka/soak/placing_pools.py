"""Faults against pools that assign at once, under steady traffic."""

import random

from ..deployment import wait_for
from ..traffic import Traffic
from .workers import Workers

FAULTS = {
    "sigkill": 4,
    "sigterm": 4,
    "sigkill_in_commit": 4,
    "pause": 4,
    "join": 2,
    "broker_kill": 2,
    "broker_move": 1,
}


class PlacingSoak(Workers):
    """A context manager, in which jobs keep coming."""

    def __init__(self, cluster, deployment, seed):
        super().__init__(cluster, deployment, random.Random(seed))
        self.traffic = Traffic(deployment, rate=200, seed=seed)

    def __enter__(self):
        self.mend()
        self.traffic.__enter__()
        return self

    def __exit__(self, *_):
        self.traffic.__exit__()

    def recover(self):
        """Wait for answers to jobs that come after the fault, and reach every partition."""
        sent = len(self.traffic.ids)
        wait_for(lambda: len(self.traffic.ids) > sent + 50, "more jobs")
        self.traffic.await_answers(timeout=180)

    def check(self):
        self.traffic.assert_undisturbed()
        self.traffic.assert_monitored()
        return f"{len(self.traffic.ids):,} jobs: none lost, doubled or changed."
