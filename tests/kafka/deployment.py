"""Real workers as processes, seen from outside through confluent-kafka."""

import contextlib
import json
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from collections import defaultdict

import msgpack
from aiokafka.partitioner import murmur2
from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from glbstream import Job, Pool, RejectedError

from ..broker import HOST, Child, free_port


def wait_for(condition, what, timeout=90):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Timed out waiting for {what}."
        time.sleep(0.05)
    return result


def loads(value):
    return json.loads(value) if value[:1] == b"{" else msgpack.unpackb(value)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


class Worker(Child):
    def __init__(self, command, log, **options):
        self.listen = f"{HOST}:{free_port()}"
        super().__init__([*command, "--listen", self.listen], log, **options)

    def get(self, path):
        try:
            with urllib.request.urlopen(f"http://{self.listen}{path}", timeout=5) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def ready(self, timeout=180):
        def is_ready():
            assert self.poll() is None, self.output()
            return self.get("/readyz")[0] == 200

        wait_for(is_ready, "the worker to be ready", timeout)
        return self

    def events(self, name=None):
        lines = [json.loads(line) for line in self.output().splitlines() if line.startswith("{")]
        return [line for line in lines if name in (None, line["event"])]

    def partitions(self, agent="dispatcher"):
        mine = [event for event in self.events("rebalance") if event["agent"] == agent]
        return mine[-1]["partitions"] if mine else []

    def refusal(self):
        """Why it would not go on."""
        assert self.wait(120) == 1, self.output()
        assert "Traceback" not in self.output()
        return self.events("cannot go on")[0]["why"]


class Deployment(contextlib.ExitStack):
    def __init__(self, broker, directory):
        super().__init__()
        self.broker, self.directory = broker, directory
        self.name = f"t{uuid.uuid4().hex[:10]}"
        self.config = directory / "glbstream.toml"
        self.clients = {"bootstrap.servers": broker, "log_level": 0}
        self.admin = AdminClient(self.clients)
        self.workers = []
        self._readers = {}
        self.configure()

    def configure(self, pools=None, partitions=4, **settings):
        self.partitions = partitions
        self.pools = pools or {"*": {"policy": "greedy"}}
        self.settings = {
            "broker": self.broker,
            "name": self.name,
            "partitions": partitions,
            "group_timeout": 6,
            "pools": self.pools,
            **settings,
        }
        self.config.write_text("".join(f"{k} = {toml(v)}\n" for k, v in self.settings.items()))

    def topic(self, kind):
        return f"{self.name}.{kind}"

    def create(self, *kinds, partitions=None, replicas=1, **config):
        config = {key.replace("_", "."): str(value) for key, value in config.items()}
        count = partitions or self.partitions
        topics = [NewTopic(self.topic(kind), count, replicas, config=config) for kind in kinds]
        for future in self.admin.create_topics(topics).values():
            future.result()
        names = {self.topic(kind) for kind in kinds}
        wait_for(lambda: names <= self.admin.list_topics(timeout=10).topics.keys(), "the topics")

    def worker(self, *flags, role="dispatch", program=("-m", "glbstream"), **options):
        command = [sys.executable, *program, "worker", "--config", self.config, "--role", role]
        log = self.directory / f"worker-{len(self.workers)}.log"
        self.workers.append(self.enter_context(Worker([*command, *flags], log, **options)))
        return self.workers[-1]

    def run(self, *arguments, **options):
        command = [sys.executable, "-m", "glbstream", *map(str, arguments), "--config", self.config]
        return subprocess.run(command, capture_output=True, text=True, timeout=180, **options)

    def home(self, pool):
        return (murmur2(pool.encode()) & 0x7FFFFFFF) % self.partitions

    def producer(self, **config):
        config = {key.replace("_", "."): value for key, value in config.items()}
        return Producer({**self.clients, "enable.idempotence": True, **config})

    def send(self, events, partition=None, producer=None, **record):
        """Send mappings to their pools' partitions, and raw values to the default pool's."""
        producer = producer or self.producer(message_max_bytes=2_000_000)
        failures = []
        for event in events:
            is_raw = not isinstance(event, dict)
            pool = "default" if is_raw else event.get("pool", "default")
            producer.produce(
                self.topic("jobs"),
                event if is_raw else json.dumps(event),
                partition=self.home(pool) if partition is None else partition,
                on_delivery=lambda error, _: error and failures.append(error),
                **record,
            )
            producer.poll(0)
        assert producer.flush(120) == 0
        assert not failures

    def read(self, kind):
        """All that has been committed to one of the topics so far."""
        if kind not in self._readers:
            found = self.admin.list_topics(timeout=30).topics.get(self.topic(kind))
            if not found or not found.partitions:
                return []
            consumer = Consumer(
                {**self.clients, "group.id": "unused", "enable.auto.commit": False}
                | {"isolation.level": "read_committed", "fetch.wait.max.ms": 20}
                | {"enable.partition.eof": True, "auto.offset.reset": "earliest"}
                | {"reconnect.backoff.max.ms": 200}
            )
            self.callback(consumer.close)
            consumer.assign([TopicPartition(self.topic(kind), p, -2) for p in found.partitions])
            self._readers[kind] = consumer, [], set(found.partitions)
        consumer, records, unfinished = self._readers[kind]
        deadline = time.monotonic() + 30
        while True:
            messages = consumer.consume(1000, 0.05)
            for message in messages:
                if message.error() is None:
                    records.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())
            if len(messages) < 1000 and not (unfinished and time.monotonic() < deadline):
                return records

    def await_records(self, kind, count, timeout=120):
        wait_for(lambda: len(self.read(kind)) >= count, f"{count} records in {kind}", timeout)
        return self.read(kind)

    def assignments(self, count, timeout=120):
        return [loads(r.value()) for r in self.await_records("assignments", count, timeout)]

    def dead_letters(self, count):
        return [dict(record.headers()) for record in self.await_records("dead-letters", count)]

    def diagnostics(self, jobs):
        """The latest report on each pool, once the reports count that many jobs in all."""

        def counted():
            latest = {r.key().decode(): json.loads(r.value()) for r in self.read("diagnostics")}
            return sum(report["jobs"] for report in latest.values()) >= jobs and latest

        return wait_for(counted, f"diagnostics of {jobs} jobs")

    def replay(self):
        """Each pool's assignments in an undisturbed run over its home partition, one by one."""
        pools, expected = {}, defaultdict(list)
        for record in self.read("jobs"):
            try:
                event = loads(record.value())
                name, kind = event.pop("pool", "default"), event.pop("type", "job")
            except (ValueError, TypeError, AttributeError):
                continue
            if record.partition() != self.home(name):
                continue
            if name not in pools:
                pools[name] = Pool(name, **self.pools.get(name) or self.pools["*"])
            time = record.timestamp()[1] / 1000
            if kind == "machine":
                pools[name].machine(**event)
            elif kind == "done":
                pools[name].done(event["id"], time=time)
            else:
                with contextlib.suppress(RejectedError):
                    a = pools[name].assign(Job(**event), time=time)
                    expected[name].append((a.id, a.seq, record.offset(), a.loads, a.epoch, a.phase))
        return expected

    def assert_exactly_once(self, ids, timeout=120):
        """Each of these jobs has one assignment, as in a replay, and `seq` has no gap."""
        assignments = self.assignments(len(ids), timeout)
        assert sorted(a["id"] for a in assignments) == sorted(ids)
        published = defaultdict(list)
        for a in assignments:
            assert a["seq"] == len(published[a["pool"]])
            row = a["id"], a["seq"], a["offset"], a["loads"], a["epoch"], a.get("phase")
            published[a["pool"]].append(row)
        assert published == self.replay()
        return assignments
