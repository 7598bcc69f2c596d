"""One seed's story: the real dispatcher and the real core of `serve`, on the log in memory.

A seed picks some features and some troubles, and they go on for a while. Then all is calm, and each
job that could end must end. Then the rest are cancelled, and `verify` replays the whole log.

books.py checks each output against the log, and judge.py checks what truly runs on the machines.
"""

import asyncio
import json
import logging
import random
from collections import Counter, defaultdict
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import patch

import msgspec

from glbstream import codec
from glbstream.agents.audit.verify import verify
from glbstream.agents.log.outputs import DeadLetter
from glbstream.agents.partition import pace
from glbstream.agents.testing.memory_log import MemoryLog
from glbstream.engine.queue.model import machines

from .books import Books
from .judge import Judge
from .machines import HARMFUL_LIES, Host, Process
from .timeline import EPOCH, Connection, Timeline
from .troubles import TROUBLES
from .users import Users
from .worker import InlineLoop, Worker

FEATURES = [
    "bad jobs",
    "cancel",
    "graph",
    "kinds",
    "limits",
    "names",
    "needs",
    "options",
    "owners",
    "pause",
    "retry",
    "same ids",
    "skews",
    "timeouts",
]
_STORY_SECONDS = 30
# Seconds in which no job starts or ends. The longest rest is 600. A job that is stuck behind one
# that hangs waits for four times its estimate elsewhere, which a liar can raise a hundredfold.
PATIENCE = 6000


def simulate(seed, only=None, tell=None):
    """Raises `AssertionError` at a broken promise, and else returns counts of what happened.

    `only` names the features and troubles, in place of the seed's. `tell` is given the story.
    """
    world = World(seed, only, tell)
    with ExitStack() as stack:
        # How much one commit takes must not depend on how busy this computer is.
        stack.enter_context(patch.object(pace, "time", SimpleNamespace(monotonic=float)))
        if seed % 4 == 0:
            stack.enter_context(patch.object(machines, "SMALL_FLEET", 1))
        logging.disable()
        stack.callback(logging.disable, logging.NOTSET)
        stack.enter_context(asyncio.Runner(loop_factory=InlineLoop)).run(world.run())
    return world.counts()


class World:
    def __init__(self, seed, only, tell):
        rng = self.rng = random.Random(seed)
        self.time, self.log, self._tell = Timeline(), MemoryLog("glb", 1), tell
        odds = rng.choice([0.15, 0.3, 0.6])
        drawn = [name for name in FEATURES if rng.random() < 0.5]
        drawn += [name for name in TROUBLES if rng.random() < odds]
        self.features = drawn if only is None else only
        self.late = rng.choice([0.01, 0.01, 0.2, 1.5])  # the most that a message is
        self.commit_seconds, self.slowest = rng.choice([0.04, 0.15, 0.4]), rng.choice([1, 2])
        self.worker_skew = float("skews" in self.features and rng.random() < 0.3)
        # The pool's clock moves by up to two seconds across an outage, or on a producer's word.
        self.clock_error = 4 + self.worker_skew
        self.slack = 2 * (self.late + self.commit_seconds) + self.worker_skew + 0.1
        self.slack += 2 * ("broker_outage" in self.features)
        self.job_timeout = max(Users.KINDS.values()) * self.slowest + self.slack
        self.machine_timeouts = [max(own, 2 * self.slack) for own in (3, 10, 30)]
        self.settings = self.worker_settings = self.random_settings()
        self.had_lead = self.is_left_out = self.was_left_out = False
        self.broker_back, self._restarts = 0.0, 0
        self.written_at, self._sent = [], {}  # by offset in the jobs topic
        self.read_to = 0.0  # when the last record that the dispatcher has answered was written
        self._positions, self._lost, self._unwritten = Counter(), set(), 0
        self.processes, self.declared = {}, set()
        self.operator = Connection(self)
        self.books, self.judge, self.worker = Books(self), Judge(self), Worker(self)
        self.users = Users(self)
        self.hosts = [Host.random(self, f"m{n}") for n in range(rng.randint(1, 5))]

    def random_settings(self):
        rng = self.rng
        settings = {
            "load": "queue",
            "policy": rng.choice(["auto"] * 8 + ["round-robin", "earliest-finish"]),
            "machine_timeout": rng.choice(self.machine_timeouts * 3 + [0]),
            "max_attempts": rng.choice([1, 2, 3]),
            "retry_delay": rng.choice([0, 1]),
            "lead": rng.choice([0, 0.25, 0.25]),
            "shares": {"ann": 2},
            "limits": {
                "api": {"at_once": rng.randint(1, 3)},
                "mail": {"per_second": 3},
                "key:*": {"at_once": 1, "per_second": 2.5},
            },
        }
        has_timeout = "timeouts" in self.features and rng.random() < 0.5
        return settings | ({"job_timeout": self.job_timeout} if has_timeout else {})

    def skew(self):
        skews = [0, -1, 0.25, 1, 1.9, 3600] if "skews" in self.features else [0]
        return self.rng.choice(skews)

    def say(self, what):
        if self._tell:
            self._tell(f"{self.time.now:9.3f}  {what}")

    async def run(self):
        rng, time = self.rng, self.time
        self.say(f"{self.features}, {self.settings}, late={self.late}, slack={self.slack:.2f}")
        await self._start_worker(self._restarts)
        for host in self.hosts:
            time.after(rng.uniform(0, 3), self.supervise, host)
        for _ in range(rng.randint(15, 50)):
            time.after(rng.uniform(0, _STORY_SECONDS), self.users.act)
        for name in (name for name in self.features if name in TROUBLES):
            for _ in range(rng.randint(1, 3)):
                time.after(rng.uniform(0, _STORY_SECONDS), self._make_trouble, name)
        await time.run(_STORY_SECONDS)
        if not self.settings["machine_timeout"]:  # Or a process that has died is never missed.
            self.settings = self.settings | {"machine_timeout": self.machine_timeouts[-1]}
            self.restart(0.2)
        await self._calm_down()
        await self._until_none(self.judge.could_go_on, "waits for ever")
        self.say("The jobs that are left are cancelled.")
        for job in self.books.unended:
            self.users.send({"type": "cancel", "id": job.event["id"]})
        await self._until_none(lambda job: True, "has no result")
        self.judge.count_runs()
        assert not (self.worker.pool and self.worker.pool.queue.unended)
        findings = await verify(self.log)
        assert findings.checked
        assert not findings.faults, findings.lines()

    def _make_trouble(self, name):
        self.say(name)
        TROUBLES[name](self)

    async def _calm_down(self):
        self.worker.lag = 0.0
        for host in self.hosts:
            for process in host.processes:
                if process.lie in HARMFUL_LIES:
                    process.stop(1)

    async def _until_none(self, is_owed, what):
        """Wait until the pool has answered all that was sent, and owes no job its end."""
        progress, since = None, self.time.now
        while True:
            await self.time.run(2)
            owed = [job for job in self.books.unended if is_owed(job)]
            if not (owed or self._unwritten or self.books.pauses or self._has_unread_jobs()):
                return
            if progress != (progress := (len(self.books.runs), len(self.books.unended))):
                since = self.time.now
            if self.time.now > min(since + PATIENCE, 4 * PATIENCE):
                why = owed and self.worker.pool.queue.view.status(owed[0].event["id"]).why
                raise AssertionError(f"A job {what}: {owed[:1]}. {why}")

    def _has_unread_jobs(self):
        return any(task for _, task in self._sent.values())

    def supervise(self, host):
        if host in self.hosts and all(own.instance.is_leaving for own in host.processes):
            self.start_process(host)

    def start_process(self, host):
        if host in self.hosts:
            self.say(f"{Process(self, host)} starts: {host.slots} slots, {host.has}, {host.kinds}")

    def restart(self, seconds):
        self.worker.crash()
        self._restarts += 1
        self.time.after(seconds, self._start_worker, self._restarts)

    def put_back(self):
        self.is_left_out = False
        self.restart(0)

    async def _start_worker(self, restarts):
        if restarts == self._restarts:
            self.say(f"The worker starts with {self.settings}.")
            self.worker_settings = self.settings
            self.had_lead |= self.settings["lead"] > 0
            await self.worker.start()
            self._note_writes()

    def send(self, connection, event, skew=0.0, task=None, is_packed=False):
        value = msgspec.msgpack.encode(event) if is_packed else json.dumps(event).encode()
        row = b"default", value, [], round((EPOCH + self.time.now + skew) * 1000)
        self._unwritten += task is not None
        connection.send(self._write, row, event, task)

    def _write(self, row, event, task):
        (offset,) = self.log.append(self.log.topics.jobs, 0, [row])
        self._sent[offset] = event, task
        self._unwritten -= task is not None
        self._note_writes()
        self.say(f"{offset} is written: {event} {task or ''}")
        if event.get("type") == "machine":
            self._follow_removals(event)

    def _follow_removals(self, event):
        name = event["name"]
        self.declared.add(name)
        if event.get("state") == "removed":
            for process in self.processes.values():
                if process.host.name == name:
                    process.trouble(0)

    def _note_writes(self):
        end = self.log.data[self.log.topics.jobs, 0].end
        self.written_at += [self.time.now] * (end - len(self.written_at))

    def _new_records(self, topic):
        data = self.log.data[topic, 0]
        records, self._positions[topic] = data.since(self._positions[topic]), data.end
        return records

    def committed(self, position, decided_at):
        """Check what a commit has published, and send its orders on their way."""
        self._note_writes()
        topics, caused = self.log.topics, defaultdict(lambda: [None, [], []])
        for letter in map(DeadLetter.of, self._new_records(topics.dead_letters)):
            if letter.reason != "failed":
                caused[letter.offset][0] = letter
        for record in self._new_records(topics.results):
            result = codec.decode_result(record.value)
            caused[result.cause][1].append(result)
        for record in self._new_records(topics.assignments):
            assignment = codec.decode_assignment(record.value)
            caused[assignment.cause][2].append(assignment)
        for offset in sorted(caused.keys() | {own for own in self._sent if own < position}):
            event, task = self._sent.pop(offset, ({"type": "tick"}, None))
            if offset in caused and self._tell:
                self.say(f"{offset} causes {caused[offset]}")
            self.books.take(offset, event, task, caused[offset], decided_at)
        self.read_to = self.written_at[position - 1] if position else 0.0
        for record in self._new_records(topics.work):
            self._pass_on(record, codec.decode_order(record.value), decided_at)
        if pool := self.worker.pool:
            self._look_at(pool.queue)

    def _pass_on(self, record, order, decided_at):
        process = self.processes[order.instance]
        if order.type == "run":
            self.books.runs[order.assignment.seq].process = process
        else:
            self.say(f"{process} is told: {order.type} {order.seq} {order.reason}")
        if order.type == "stop":
            self.judge.stopped(self.books.runs[order.seq], order.reason, decided_at)
        process.hearing.send(process.hear, record, order)

    def _look_at(self, queue):
        """What people are shown must agree with the books."""
        lost = {m.process.instance for m in queue.state.machines if m.state == "lost"} - {None}
        for instance in sorted(lost - self._lost):
            self.judge.lost(self.processes[instance])
        self._lost = lost
        for machine in queue.state.machines:
            if machine.audit.doubt:
                self.judge.doubted(machine.name)
        if self.rng.random() < 0.03:
            view = queue.view
            view.machines(), view.backlog(), view.stuck(), view.warnings(), view.forecast()
            unended = [job.event for job in self.books.unended]
            owners = {own.name: own.blocked + own.waiting + own.running for own in view.owners(99)}
            assert owners == Counter(event.get("owner", "") for event in unended)
            sizes = {own.name: own.blocked + own.waiting + own.running for own in view.batches(999)}
            assert sizes == Counter(event["batch"] for event in unended if "batch" in event)
            for job_id, job in self.books.latest.items():
                status, fields = view.status(job_id), job.event
                assert (status.offset, status.kind) == (job.offset, fields["kind"])
                assert (status.owner, status.batch) == (fields.get("owner"), fields.get("batch"))
                assert status.state in states_of(job), f"{job} is shown as {status}"
                assert bool(status.why) == (status.state in ("blocked", "waiting"))

    def counts(self):
        jobs, runs = self.books.jobs.values(), self.books.runs
        found = Counter(job.result.status for job in jobs)
        found.update(runs=sum(run.start is not None for run in runs), seconds=round(self.time.now))
        found.update(records=len(self.written_at), restarts=self._restarts)
        return found


def states_of(job):
    if job.result:
        return [job.result.status]
    if not all(parent and parent.result for parent in job.parents):
        return ["blocked"]
    return ["blocked", "waiting", "running"] if job.runs else ["blocked", "waiting"]
