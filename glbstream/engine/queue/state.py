"""All that a queue pool holds, and the steps that keep its machines' parts in agreement."""

import math
from collections import Counter
from typing import Any

from msgspec import Struct, field
from sortedcontainers import SortedList

from ... import codec
from ...codec.paged import Pages
from ...events import JobId, Order
from ..common import Common
from ..effects import Output
from .model import ended
from .model.batches import Batches
from .model.bounded import Cursor
from .model.classes import JobClasses
from .model.clock import REST, SILENCE, STALL, WELCOME, Countdown, QueueClock, Timers
from .model.graph import Graph
from .model.job import QueueJob
from .model.limiter import Limiter
from .model.machine import Process, QueueMachine, WrittenOff
from .model.machines import Machines
from .planning.failures import Failures
from .planning.learner import Learner
from .planning.memory import Memory
from .planning.planner import Planner
from .planning.shares import Shares
from .planning.waiting import Waiting

FORGET_AFTER = 3600.0
SPAN = 64  # consecutive numbers, which a pass over all the jobs takes at once
_GOODBYE = 30.0  # the silence that ends a process that has left or was replaced, with no timeout

Paused = tuple[str | None, str | None, str | None]  # a kind, an owner and a batch; None means any


class QueueCounts(Struct):
    accepted: int = 0  # and so the next job's number
    finished: int = 0
    failed: int = 0
    cancelled: int = 0
    retries: int = 0  # attempts that failed, and were not the job's last
    lost_machines: int = 0
    chosen: int = 0  # plans that a policy other than `auto` has made


class Search(Struct):
    """A search for a circle, from the first job of its `path` through the parents of each."""

    path: list[list[int]]  # each a job's number, and the place in its `after` to try next
    seen: set[int] = set()
    is_found: bool = False


class Chores(Struct):
    """How far the work has come that is spread over many events."""

    unreviewed: list[int] = []  # the indexes of machines that have changed
    to_fill: dict[int, None] = {}  # those of machines that may be able to start a job
    stranded: Cursor = field(default_factory=Cursor)  # over the lines that have found no machine
    jobs: Cursor = field(default_factory=Cursor)  # over all the jobs, when the pauses have changed
    visits: int = 0  # to idle machines
    visited: float = 0.0  # the time of the last


class QueueState:
    def __init__(self, pool: Common) -> None:
        self.pool = pool
        self.clock, self.counts, self.chores = QueueClock(), QueueCounts(), Chores()
        self.timers, self.classes = Timers(), JobClasses()
        self.jobs: dict[JobId, QueueJob] = {}  # all that have not ended
        self.numbered: dict[int, QueueJob] = {}
        self.pauses: dict[Paused, None] = {}
        self.search: Search | None = None
        self.job_pages = Pages("queue-jobs", 8, codec.encode_msgpack)
        self.event_pages = Pages("queue-event", 1, codec.encode_msgpack)  # of large jobs
        self.pause_pages, self.search_pages = Pages("queue-pauses"), Pages("queue-search")
        self.machines = Machines(Pages("queue-machine", 1, codec.encode_msgpack))
        self.shares = Shares(pool, Pages("queue-owner"))
        self.waiting = Waiting(self.machines, self.shares)
        self.limiter = Limiter(pool, self.timers, Pages("queue-cooldowns", 512))
        self.ended = ended.EndedJobs(Pages("queue-ended", ended.PAGE), Pages("queue-ended-large"))
        self.graph = Graph(self.numbered, Pages("queue-parent"))
        self.batches = Batches(self.timers, Pages("queue-batch", 1, codec.encode_msgpack))
        self.learner, self.memory = Learner(pool), Memory()
        self.failures = Failures(self.machines)
        self.planner = Planner(self)
        topics = pool.topics
        self.to_assignments, self.to_results = (topics.assignments,), (topics.results,)
        self.to_work = (topics.work,)
        # These follow from the jobs and the machines.
        self.bytes = 0
        self.blocked: Counter[str] = Counter()  # jobs, by reason
        self.by_kind: dict[tuple[str, str], int] = {}  # jobs, by their kind and their state
        self.spans = SortedList()  # each job's number over SPAN, once...
        self.in_span: dict[int, int] = {}  # ...and how many jobs each has
        self.past_seqs: set[int] = set()  # of the unended jobs' past attempts
        self.written_off_on: dict[int, set[int]] = {}  # each such seq's machines
        self.closed: set[int] = set()  # machines that may have a plan, and take no jobs
        self.watched: set[int] = set()  # machines whose silence would mean something
        self.forgotten: set[int] = set()
        self.listed = {machine.name for machine in pool.settings.machines}  # never forgotten
        # The event in hand:
        self.place = self.offset = 0
        self.date: float | None = None  # the world's time, which is only for people
        self.is_ticked = False

    def countdown(self, seconds: float) -> Countdown:
        """Where times are believed there is no lag, and it starts at once."""
        due = math.inf if self.is_ticked else self.clock.now + seconds
        return Countdown(seconds, self.offset, due)

    def review(self, machine: QueueMachine) -> None:
        """Follow a change to what is stored of a machine."""
        was = machine.is_open, machine.group, machine.shape.key
        self.derive(machine)
        self.machines.pages.changed.add(machine.index)
        if machine.is_open:
            self.chores.to_fill[machine.index] = None
            if was != (True, machine.group, machine.shape.key) and self.waiting.stranded:
                self.chores.stranded.ask_for_pass()

    def derive(self, machine: QueueMachine) -> None:
        self.machines.review(machine)
        index, process, timers = machine.index, machine.process, self.timers
        silence = min(
            (self.silence_ends(machine, p) for p in machine.processes()), default=math.inf
        )
        _keep(self.closed, index, not machine.is_open and bool(machine.plan))
        _keep(self.watched, index, silence < math.inf or bool(process and process.welcome))
        _keep(self.forgotten, index, machine.is_forgotten)
        if not machine.is_alive and not machine.is_forgotten:
            silence = machine.since + FORGET_AFTER
        timers.deadlines.set((SILENCE, index), silence)
        rest = math.inf if machine.rests_until is None else machine.rests_until
        timers.wakings.set((REST, index), rest)
        timers.set((WELCOME, index), process.welcome if process else None)
        timers.set((STALL, index), process.stall if process else None)

    def silence_ends(self, machine: QueueMachine, process: Process) -> float:
        """When a process is lost, unless it is heard from."""
        if process.is_lost or process.welcome:
            return math.inf
        is_going = process.has_left or process is not machine.process
        return process.heard + (process.timeout or (_GOODBYE if is_going else math.inf))

    def write_off(
        self, machine: QueueMachine, process: Process, seq: int, entry: WrittenOff | None
    ) -> None:
        """Keep a room for an attempt that may still be running or, with no entry, free it."""
        if old := process.written_off.pop(seq, None):
            self.count_written_off(machine, process, seq, old, -1)
        if entry:
            if not process.written_off and not old:
                process.blocked = self.clock.now
            process.written_off[seq] = entry
            self.count_written_off(machine, process, seq, entry, 1)
        self.machines.count_room(machine)
        self.machines.pages.changed.add(machine.index)
        self.chores.to_fill[machine.index] = None

    def count_written_off(
        self, machine: QueueMachine, process: Process, seq: int, entry: WrittenOff, sign: int
    ) -> None:
        """A lost machine may never say that its attempts have gone, so they hold no limit."""
        machine.room.count(entry.demand, entry.cards, sign)
        if not process.is_lost:
            self.limiter.count(entry.uses, running=sign)
        holders = self.written_off_on.setdefault(seq, set())
        _keep(holders, machine.index, any(seq in own.written_off for own in machine.processes()))
        if not holders:
            del self.written_off_on[seq]

    def tell(self, machine: str, instance: str | None, order: Any, **fields: Any) -> None:
        if instance is not None:
            pool = self.pool
            body = Order(order, pool.name, machine, instance, **fields)
            pool.effects.outputs.append(Output(body, self.to_work, self.place))


def _keep(indexes: set[int], index: int, belongs: bool) -> None:
    if belongs:
        indexes.add(index)
    else:
        indexes.discard(index)
