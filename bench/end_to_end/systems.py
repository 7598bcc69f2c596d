"""Each system with its machines. They start on entering, and are killed on leaving."""

import contextlib
import itertools
import json
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import msgspec
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from glbstream.agents import SyncClient
from glbstream.settings.topic_names import Topics
from tests.broker import HOST, SMALL_JVM, Child, free_port

from .. import rivals
from ..rig import BenchError, Rig, check_alive, wait_until
from ..rivals.celery_machine import application
from .journal import Journal, group_of

SHARE_BROKER = {
    "share.coordinator.state.topic.num.partitions": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    # No job outlasts its lock. The broker frees a consumer's locks when its connection closes.
    "group.share.record.lock.duration.ms": 3_600_000,
    "group.share.max.record.lock.duration.ms": 3_600_000,
    # The window of records in flight starts at the oldest that runs, so a long job needs room.
    "group.share.partition.max.record.locks": 10_000,
    "group.share.max.partition.max.record.locks": 10_000,
}
_ROOT = Path(__file__).resolve().parents[2]
_PYTHON = ("env", f"PYTHONPATH={_ROOT}", sys.executable, "-m")


class Work(NamedTuple):
    """A job. Only machines read its `seconds`, which are its true time on each group."""

    id: str
    kind: str
    size: float
    seconds: dict[str, float]

    @property
    def payload(self) -> dict:
        return {"id": self.id, "seconds": self.seconds}


class System(contextlib.ExitStack):
    """Its machines sleep for their jobs, and keep a journal."""

    def __init__(self, rig: Rig, name: str, machines: Sequence[str]) -> None:
        super().__init__()
        self.rig, self.name, self.machines = rig, name, machines
        self.journal = Journal(rig.directory / f"{name}.journal")
        self.hosts: dict[str, Child] = {}  # each machine's process; the first has one to itself
        self._servers: list[Child] = []

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def submit(self, jobs: Sequence[Work]) -> None:
        raise NotImplementedError

    def await_machines(self) -> None:
        """Send rounds of jobs until every machine has shown that it takes them."""
        numbers, seconds = itertools.count(), dict.fromkeys(map(group_of, self.machines), 0.5)

        def all_have_run() -> bool:
            jobs = [Work(f"trial{next(numbers)}", "trial", 1, seconds) for _ in self.machines]
            self.submit(jobs)
            self.wait_until(lambda: {job.id for job in jobs} <= self.ends().keys(), "trial jobs")
            return {entry.machine for entry in self.journal.entries()} == set(self.machines)

        self.wait_until(all_have_run, "every machine to take a job")

    def ends(self) -> dict[str, float]:
        """When each job first ended."""
        return {e.job: e.time for e in reversed(self.journal.entries()) if e.what == "end"}

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        wait_until(condition, f"{what} of {self.name}", *self._servers, *self.hosts.values())

    def check_alive(self) -> None:
        check_alive(*self._servers, *self.hosts.values())

    def _start(self) -> None:
        raise NotImplementedError

    def _spawn(self, *command: object) -> Child:
        return self.enter_context(self.rig.spawn(list(command)))

    def _start_machines(self, *command: object) -> None:
        where = "env", f"GLB_BROKER={self.rig.address}", f"GLB_NAME={self.name}"
        for machine in self.machines:
            self.hosts[machine] = self._spawn(
                *where, *_PYTHON, *command, machine, self.journal.path
            )


class Glbstream(System):
    """A queue pool at its defaults. It is told kinds and sizes."""

    def _start(self) -> None:
        self._topics = Topics(self.name)
        pools = {"default": {"load": "queue"}}
        self._servers.append(self._spawn(*self.rig.worker(self.name, pools)))
        self._start_machines("bench.end_to_end.machine")
        self._client = self.enter_context(SyncClient(broker=self.rig.address, name=self.name))

    def submit(self, jobs: Sequence[Work]) -> None:
        self._client.submit(
            {"id": job.id, "kind": job.kind, "cost": job.size, "payload": job.payload}
            for job in jobs
        )

    def await_machines(self) -> None:
        """By their `machine` events, since the pool would learn from trial jobs."""

        def all_declared() -> bool:
            events = [msgspec.json.decode(m.value()) for m in self.rig.read(self._topics.jobs)]
            return {e["name"] for e in events if e["type"] == "machine"} == set(self.machines)

        self.wait_until(lambda: time.sleep(1) or all_declared(), "every machine to declare itself")


class ShareGroup(System):
    """One partition, and so one queue. All machines but the first share a JVM."""

    def _start(self) -> None:
        self.rig.create(self.name, partitions=1)
        earliest = ConfigEntry(
            "share.auto.offset.reset", "earliest", incremental_operation=AlterConfigOpType.SET
        )
        group = ConfigResource(ConfigResource.Type.GROUP, self.name, incremental_configs=[earliest])
        self.rig.admin.incremental_alter_configs([group])[group].result()
        java = rivals.java("ShareMachines", self.rig.directory, (), *SMALL_JVM)
        for machines in (self.machines[:1], self.machines[1:]):
            host = self._spawn(*java, self.rig.address, self.name, self.journal.path, *machines)
            self.hosts |= dict.fromkeys(machines, host)
        self._producer = self.rig.producer({"linger.ms": 0})

    def submit(self, jobs: Sequence[Work]) -> None:
        for job in jobs:
            self._producer.produce(self.name, json.dumps(job.payload))
        self._producer.flush(10)


class Celery(System):
    """One queue in a Redis that keeps nothing on disk."""

    def __init__(self, *arguments: object, **settings: object) -> None:
        super().__init__(*arguments)
        self._settings = settings

    def _start(self) -> None:
        if not shutil.which("redis-server"):
            raise BenchError("Celery needs Redis. Run `apt-get install redis-server`.")
        port = free_port()
        server = self._spawn("redis-server", "--bind", HOST, "--port", port, "--save", "")
        self._servers.append(server)
        self.wait_until(lambda: "Ready to accept" in server.output(), "Redis")
        url = f"redis://{HOST}:{port}"
        settings = self._settings | {"broker_url": f"{url}/0", "result_backend": f"{url}/1"}
        self._start_machines("bench.rivals.celery_machine", json.dumps(settings))
        # The sender's own app has no backend, or it would subscribe to every job's result.
        self._app = self.enter_context(application({"broker_url": settings["broker_url"]}))

    def submit(self, jobs: Sequence[Work]) -> None:
        with self._app.producer_or_acquire() as producer:
            for job in jobs:
                self._app.send_task("run", [job.payload], task_id=job.id, producer=producer)
