"""Machines around the real core of `serve`. They know what truly runs, and some of them lie."""

import json
import math
from dataclasses import dataclass, field

from glbstream.agents.client.serving.failures import AttemptError, FinalError, OutOfMemoryError
from glbstream.agents.client.serving.instance import Instance
from glbstream.agents.client.serving.reports import Noted, Raised
from glbstream.events import Machine

from .timeline import Connection

LARGEST_MEMORY = 6400
_HARDWARE = [
    None,
    {"cpu": 4, "memory": 1600},
    {"cpu": 4, "memory": LARGEST_MEMORY, "gpu": 1, "gpu_memory": 800},
    {"cpu": 8, "memory": LARGEST_MEMORY, "gpu": 4, "gpu_memory": 1600},
]
# After these, the pool owes the machine's jobs all that it owes any other.
HARMLESS_LIES = ("reports no time", "reports milliseconds", "repeats its reports")
HARMFUL_LIES = (
    "fails every job",
    "forgets what it holds",
    "never says what it holds",
    "reports late",
    "misses its orders",
)


@dataclass(eq=False)
class Host:
    """A machine's name and its hardware, which its processes share."""

    name: str
    group: str | None
    slowness: float
    slots: int
    has: dict | None
    kinds: list | None
    processes: list = field(default_factory=list)  # those that are alive

    @classmethod
    def random(cls, world, name):
        rng = world.rng
        has = rng.choice(_HARDWARE) if "needs" in world.features else None
        has_kinds = "kinds" in world.features and rng.random() < 0.3
        kinds = rng.sample(sorted(world.users.KINDS), 2) if has_kinds else None
        group, slowness = rng.choice([None, "a", "b"]), rng.choice([1, world.slowest])
        return cls(name, group, slowness, rng.choice([1, 1, 2, 4]), has, kinds)

    def runs(self):
        return [run for process in self.processes for run in process.runs.values()]


class Process:
    def __init__(self, world, host, lie=None):
        self.world, self.host, self.lie = world, host, lie
        self.runs = {}  # by seq, those that are truly under way
        self.troubles = []  # the spans of time in which the pool is right to give up on it
        self.is_alive = True
        self.hearing, self.speaking = Connection(world), Connection(world)
        self._skew = world.skew()
        self._pace = 0  # counts the changes of its time between heartbeats
        machine = Machine(host.name, host.group, slots=host.slots, has=host.has, kinds=host.kinds)
        self.instance = Instance(machine, self._start, lambda: world.time.after(0, self._speak))
        self.instance.id = f"p{len(world.processes)}"
        world.processes[self.instance.id] = self
        host.processes.append(self)
        if lie in HARMFUL_LIES:
            self.trouble(math.inf)
        self._beat(self._pace)

    def trouble(self, seconds):
        now = self.world.time.now
        self.troubles.append((now, now + seconds + self.world.slack))
        self.world.say(f"{self} is in trouble for {seconds:.1f} s")

    def had_trouble(self, since, until):
        return any(start <= until and since <= stop for start, stop in self.troubles)

    def cut_off(self, seconds):
        """It hears nothing and says nothing, and its jobs go on."""
        self.hearing.cut_until = self.speaking.cut_until = self.world.time.now + seconds
        self.trouble(seconds)

    def kill(self):
        if self.is_alive:
            self.trouble(math.inf)
            self._exit()

    def stop(self, grace):
        """As SIGTERM does to `serve`."""
        self.world.say(f"{self} is told to stop")
        self.instance.leave()
        self.world.time.after(grace, self._interrupt_all)

    def _interrupt_all(self):
        for run in self.runs.values():
            run.was_interrupted = True
        self.instance.stop_all("its machine was shut down")
        self.world.time.after(2.5, self.give_up_hanging)

    def give_up_hanging(self):
        for run in [run for run in self.runs.values() if run.fate == "hangs"]:
            self._finish(run, Raised(AttemptError("It hung.")))

    def _exit(self):
        self.is_alive = False
        self.host.processes.remove(self)
        for run in self.runs.values():
            run.end = self.world.time.now
        self.runs.clear()
        self.world.time.after(self.world.rng.uniform(0, 4), self.world.supervise, self.host)

    def hear(self, record, order):
        if not self.is_alive or (self.lie == "misses its orders" and order.type == "run"):
            return
        instance = self.instance
        pace, was_retired = instance.beat_every, instance.is_retired
        instance.obey(record)
        if order.type == "run":
            self.world.judge.order_came(self.world.books.runs[order.assignment.seq])
        if instance.beat_every != pace:
            self._pace += 1
            self._beat(self._pace)
        if instance.is_retired and not was_retired:
            self.stop(25)

    def _beat(self, pace):
        if self.is_alive and pace == self._pace:
            self.instance.beat()
            self.world.time.after(self.instance.beat_every, self._beat, pace)

    def _speak(self):
        if not self.is_alive:
            return
        for row in self.instance.outgoing():
            event = json.loads(row[1])
            if event["type"] == "done":
                self._report(event)
                continue
            if event["type"] == "heartbeat" and self.lie == "forgets what it holds":
                event["holding"] = event["holding"][1:]
            elif event["type"] == "heartbeat" and self.lie == "never says what it holds":
                del event["holding"], event["seen"]
            self._send(event)
        if self.instance.is_leaving and not self.runs:
            self._exit()

    def _report(self, done):
        if self.lie in ("reports no time", "reports milliseconds"):
            done["seconds"] *= 0 if self.lie == "reports no time" else 1000
        if self.lie != "reports late":
            self._send(done)
        if self.lie in ("reports late", "repeats its reports"):
            self.world.time.after(self.world.rng.uniform(0, 15), self._send, done)

    def _send(self, event):
        self.world.send(self.speaking, event, self._skew)

    def _start(self, attempt):
        world, assignment = self.world, attempt.assignment
        run = self.runs[assignment.seq] = world.books.runs[assignment.seq]
        run.attempt, run.start, task = attempt, world.time.now, run.job.task
        world.judge.started(run, assignment)
        is_first = not any(other.start is not None for other in run.job.runs if other is not run)
        run.fate = task.fate if is_first or task.is_chronic else "succeeds"
        if self.lie == "fails every job":
            run.fate = "fails"
        elif run.fate == "succeeds" and task.peak > (assignment.needs or {}).get("memory", 0):
            run.fate = "runs out"
        if task.stops_in is not None:
            stopped = Raised(AttemptError("It was stopped."))
            attempt.interrupt = lambda: world.time.after(task.stops_in, self._finish, run, stopped)
        seconds = task.seconds * self.host.slowness
        if run.fate == "kills its machine":
            world.time.after(seconds / 2, lambda: run.end is None and self.kill())
        elif run.fate != "hangs":
            world.time.after(seconds, self._finish, run, _outcome_of(run))

    def _finish(self, run, outcome):
        if run.end is not None:
            return
        seq, run.end = run.assignment.seq, self.world.time.now
        run.has_succeeded = not isinstance(outcome, Raised)
        del self.runs[seq]
        self.world.say(f"{self} ends seq {seq}")
        if following := self.instance.finish(run.attempt, outcome, run.end - run.start):
            self._start(following)

    def __repr__(self):
        return f"{self.host.name}/{self.instance.id}"


def _outcome_of(run):
    if run.fate == "succeeds":
        return Noted(run.result, memory=run.job.task.peak or None)
    if run.fate == "runs out":
        return Raised(OutOfMemoryError("No.", int(run.assignment.needs["memory"])))
    return Raised(FinalError("No.") if run.fate == "fails for good" else AttemptError("No."))
