"""A queue pool behind machines that take time, for figures that look inside it as it runs."""

import math
from collections.abc import Callable, Iterable
from heapq import heappop, heappush
from itertools import count

from glbstream.engine.effects import Effects, Inputs
from glbstream.engine.pool import PoolCore
from glbstream.events import Assignment, Done, Event, JobId, Result, Tick
from glbstream.offline.replay import TOPICS
from glbstream.settings import PoolSettings

from ..public_traces import MachineTable


class Driven:
    """`seconds` gives the true time of a job, by its id, on a machine."""

    def __init__(
        self, machines: list[MachineTable], seconds: Callable[[JobId, str], float], **settings
    ) -> None:
        plain = {"load": "queue", "machines": machines, "machine_timeout": 0, "lead": 0}
        self._pool = PoolCore("default", PoolSettings.parse(plain | settings), TOPICS)
        self._pool.start(Effects())
        self.view, self.now = self._pool.queue.view, 0.0
        self.starts: dict[JobId, float] = {}
        self.ends: dict[JobId, float] = {}
        self.on_end: Callable[[Result], None] = lambda result: None
        self._seconds, self._offsets, self._order = seconds, count(), count()
        self._coming: list[tuple[float, int, Event]] = []

    def send(self, events: Iterable[Event], at: float | None = None) -> "Driven":
        for event in events:
            heappush(self._coming, (self.now if at is None else at, next(self._order), event))
        return self

    def run(self, until: float = math.inf) -> "Driven":
        """It ticks when the pool has use for that, as the dispatcher does."""
        queue = self._pool.queue
        while True:
            tick = max(queue.next_due, self.now) if queue.unended else math.inf
            first = self._coming[0][0] if self._coming else math.inf
            if (now := min(tick, first)) > until or now == math.inf:
                return self
            self.now = now
            self._apply(heappop(self._coming)[2] if first <= tick else Tick())

    def _apply(self, event: Event) -> None:
        effects = Effects()
        self._pool.apply(Inputs.of([event], [next(self._offsets)], [self.now]), [0], effects)
        for body in effects.bodies():
            if isinstance(body, Assignment):
                self.starts[body.id], seconds = self.now, self._seconds(body.id, body.machine)
                self.send([Done(body.id, seq=body.seq, seconds=seconds)], self.now + seconds)
            elif isinstance(body, Result):
                self.ends[body.id] = self.now
                self.on_end(body)
