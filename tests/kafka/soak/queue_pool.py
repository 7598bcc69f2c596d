"""Faults against a queue pool with real `serve` processes, which are always kept busy."""

import contextlib
import itertools
import json
import random
import signal
import threading
import time
from collections import defaultdict

import psutil
from confluent_kafka.admin import NewPartitions

from ..client.machines import Machines
from ..deployment import wait_for
from ..traffic import steady_producer
from . import mixed_jobs
from .workers import Workers

MACHINE_TIMEOUT = 4
OUTAGE = 3 * MACHINE_TIMEOUT
POOL = {"load": "queue", "machine_timeout": MACHINE_TIMEOUT, "max_attempts": 20}
POOL |= mixed_jobs.SETTINGS
FAULTS = {
    "machine_kill": 10,
    "machine_kill_and_restart": 10,
    "machine_pause": 10,
    "machine_replace": 22,
    "machine_sigterm": 14,
    "machine_tree_sigterm": 14,
    "sigkill": 5,
    "sigterm": 5,
    "sigkill_in_commit": 4,
    "pause": 4,
    "join": 2,
    "broker_kill": 3,
    "broker_move": 3,
    "work_topic_growth": 4,
    "dispatcher_outage": 1.5,
    "broker_outage": 1.5,
}
_BACKLOG = 12


class QueueSoak(Workers):
    """A context manager, in which jobs keep coming."""

    def __init__(self, cluster, deployment, seed, workers=2):
        super().__init__(cluster, deployment, random.Random(seed), workers)
        self.machines = Machines(deployment, deployment.directory, prelude=mixed_jobs.NOTING)
        self.serving, self.jobs, self.repeats = [], {}, 0
        self._statuses, self._cancelled = {}, 0  # as the jobs should end
        self._random, self._stopping = random.Random(seed), threading.Event()
        self._sender = threading.Thread(target=self._keep_busy, daemon=True)
        self._producer = steady_producer(deployment)
        self._lock, self._names = threading.Lock(), 0
        self._ended, self._read = set(), 0
        self._suffered = []  # each machine that met a fault, with the jobs that were about then
        self._sufferer = self._paused_machine = None
        self._stopped_trees = set()

    def __enter__(self):
        self.mend()
        self._sender.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._sender.join()
        assert self._producer.flush(120) == 0

    def machine_kill(self):
        machine = self._suffer()
        with self._until_lost(machine):
            machine.kill()

    def machine_kill_and_restart(self):
        machine = self._suffer()
        machine.kill()
        self._start(machine.name)

    def machine_pause(self):
        self._paused_machine = self._suffer()
        with self._until_lost(self._paused_machine):
            self._paused_machine.send_signal(signal.SIGSTOP)

    def machine_replace(self):
        old = self._any_machine()
        self._start(old.name)
        assert old.wait(120) == 0, old.output()

    def machine_sigterm(self):
        machine = self._any_machine()
        machine.terminate()
        assert machine.wait(120) == 0, machine.output()

    def machine_tree_sigterm(self):
        """As systemd stops a service by default. The commands die of it, in any order."""
        machine = self._any_machine()
        root = psutil.Process(machine.pid)
        tree = [root, *root.children(recursive=True)]
        for process in self.draw.choice([tree, tree[::-1]]):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.terminate()
        assert machine.wait(120) == 0, machine.output()
        self._stopped_trees.add(machine.tag)

    def work_topic_growth(self):
        """Machines from before and after it then serve side by side."""
        admin, topic = self.deployment.admin, self.deployment.topic("work")

        def count():
            return len(admin.list_topics(topic, timeout=60).topics[topic].partitions)

        wanted = count() + self.draw.randint(1, 7)
        admin.create_partitions([NewPartitions(topic, wanted)])[topic].result()
        wait_for(lambda: count() == wanted, "the partitions")
        self.machine_replace()

    def dispatcher_outage(self):
        self._start_long_job()
        while self.workers:
            self.sigkill()
        time.sleep(OUTAGE)
        self.join()

    def broker_outage(self):
        with self.broker_away():
            pass

    @contextlib.contextmanager
    def broker_away(self):
        self._start_long_job()
        self.cluster.kill()
        back_at = time.monotonic() + OUTAGE
        yield
        time.sleep(max(0, back_at - time.monotonic()))
        self.cluster.start()

    def recover(self):
        """Wait until all that was sent has ended, and a job that comes after the fault too."""
        self._send(None)
        for machine in self.serving:  # A machine that had gone deaf would never end this one.
            self._send(None, costs={machine.name: 1})
        wanted = set(self.jobs.copy())
        wait_for(lambda: wanted <= self._ended_now(), "the jobs so far to end", 180)

    def mend(self):
        if machine := self._paused_machine:
            machine.send_signal(signal.SIGCONT)
            self.serving.append(machine)
        if self._sufferer:
            self._suffered.append((self._sufferer, self.jobs.copy().keys() - self._ended_before))
        self._sufferer = self._paused_machine = None
        super().mend()
        while len(self.serving) < 3:
            self._names += 1
            self._start(f"m{self._names}")

    def check(self):
        results, runs = self.machines.results(len(self.jobs)), defaultdict(list)
        assert {id: result["status"] for id, result in results.items()} == self._statuses
        for run in self.machines.runs():
            runs[run.id].append(run.process)
        assert runs.keys() == {id for id in results if self._statuses[id] != "cancelled"}
        in_hand = self._in_hand(runs.keys())
        interrupted = {e["id"] for e in self.machines.published("jobs") if e.get("interrupted")}
        assert interrupted or len(self._stopped_trees) < 5, "No stop has hit a running command."
        excused = in_hand | set(itertools.product(interrupted, self._stopped_trees))
        for id, processes in runs.items():
            assert results[id].get("result", processes[0]) in processes
            undisturbed = [own for own in processes if (id, own) not in excused]
            assert len(undisturbed) <= 1, f"{id} ran on {processes}."
            self.repeats += len(processes) - 1
        spent = {id for id, result in results.items() if result["attempts"] > 1}
        spent -= {id for id, _ in in_hand}
        assert not spent, f"These spent an attempt, though no machine failed them: {sorted(spent)}"
        seqs = [assignment["seq"] for assignment in self.machines.published("assignments")]
        assert seqs == list(range(len(seqs)))
        spans = (self.deployment.directory / "spans").read_text()
        mixed = mixed_jobs.check(spans, self.jobs, results, in_hand)
        return (
            f"{len(results):,} jobs: each had one result, and the {self.repeats} runs that were "
            "repeated were in hand at their machine's own fault or stop. Planned stops "
            f"interrupted {len(interrupted)} jobs, and spent no attempt. {mixed}"
        )

    def _in_hand(self, ran):
        """Each job and process that a machine's own fault may have cost a run.

        That includes what it was handed before the pool knew. Our reader of the assignments may be
        behind, as after the broker has moved.
        """

        def handed():
            pairs = {(own["id"], own["machine"]) for own in self.machines.published("assignments")}
            return ran <= {id for id, _ in pairs} and pairs

        pairs = wait_for(handed, "the assignments")
        return {(id, m.tag) for m, ids in self._suffered for id in ids if (id, m.name) in pairs}

    def _give_work_to(self, worker):
        home = self.deployment.home("default")
        wait_for(worker.partitions, "the worker to join", 180)
        while self.workers and home not in worker.partitions():
            self.sigterm()

    def _victim(self):
        """The worker that has the pool."""
        home = self.deployment.home("default")
        self.workers.sort(key=lambda worker: home in worker.partitions())
        return self.workers.pop()

    def _start(self, name):
        flags = "--slots", 3, "--has", f"gpu={mixed_jobs.CARDS}"
        self.serving.append(self.machines.start(name, *flags).serving())

    def _any_machine(self):
        return self.serving.pop(self.draw.randrange(len(self.serving)))

    def _suffer(self):
        self._ended_before, self._sufferer = set(self._ended_now()), self._any_machine()
        return self._sufferer

    @contextlib.contextmanager
    def _until_lost(self, machine):
        """One that was idle holds up no job, and is handed more for as long as it seems alive."""

        def losses():
            events = (event for worker in self.workers for event in worker.events("machine lost"))
            return sum(event["machine"] == machine.name for event in events)

        before = losses()
        yield
        wait_for(lambda: losses() > before, "the pool to lose the machine")

    def _ended_now(self):
        records = self.deployment.read("results")
        self._ended.update(record.key().decode() for record in records[self._read :])
        self._read = len(records)
        return self._ended

    def _start_long_job(self):
        id = self._send(OUTAGE + 2)
        wait_for(lambda: id in {run.id for run in self.machines.runs()}, "the long job to start")

    def _keep_busy(self):
        while not self._stopping.wait(0.1):
            started, rng = len({run.id for run in self.machines.runs()}), self._random
            for _ in range(_BACKLOG + started + self._cancelled - len(self.jobs)):
                latest = [f"j{n}" for n in range(len(self.jobs))[-5:]]
                payload = "fail" if rng.random() < 0.02 else round(rng.uniform(0.02, 0.3), 2)
                self._send(payload, **mixed_jobs.random_fields(rng, latest))

    def _send(self, payload, **fields):
        with self._lock:
            id = f"j{len(self.jobs)}"
            job = self.jobs[id] = {"id": id, "payload": payload, **fields}
            self._statuses[id] = mixed_jobs.expected_status(job, self._statuses)
            self._cancelled += self._statuses[id] == "cancelled"
            value = json.dumps(job)
            topic, home = self.deployment.topic("jobs"), self.deployment.home("default")
            self._producer.produce(topic, value, partition=home)
            self._producer.poll(0)
            return id
