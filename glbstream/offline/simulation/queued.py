"""Machines that run what a queue pool hands them, and report each job when it ends."""

import math
from collections import defaultdict
from collections.abc import Iterable
from heapq import heappop, heappush

from ...events import Assignment, Done, Rejection
from ...traces import Entry
from ..replay import Run
from .script import Script
from .timings import Row


class QueuedMachines:
    def __init__(self, script: Script) -> None:
        self.ran: defaultdict[str, list[Row]] = defaultdict(list)
        self._script = script
        self._ends: list[tuple[float, int, int, Done, Row]] = []  # a heap
        self._latest: dict[int, Done] = {}  # for each running job, the report of its last attempt

    def drive(self, run: Run, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._finish_until(run, entry.time or 0.0)
            self._tell(run, entry)
        self._finish_until(run, math.inf)
        self._reject_unended(run)

    def _reject_unended(self, run: Run) -> None:
        """A job that would wait for ever is in no figure, so it must not go unmentioned."""
        for queue in filter(None, (pool.queue for pool in run.pools.values())):
            for job, why in queue.view.unended():
                entry = Entry(job.event, self._script.lines[job.event.payload], None)
                run.reject(entry, Rejection("no_machine", why or ""))

    def _finish_until(self, run: Run, now: float) -> None:
        while self._ends and self._ends[0][0] <= now:
            end, number, _, done, row = heappop(self._ends)
            if self._latest.get(number) is done:  # Otherwise its machine was removed.
                del self._latest[number]
                self.ran[done.pool].append(row)
                self._tell(run, Entry(done, 0, end))

    def _tell(self, run: Run, entry: Entry) -> None:
        now = entry.time or 0.0
        for output in run.apply_one(entry):
            if type(body := output.body) is Assignment and body.attempt:
                fleet, number = run.pools[body.pool].fleet, body.payload
                index = fleet.index[body.machine or ""]
                seconds = self._script.seconds(number, fleet.members[index], now)
                done = self._latest[number] = Done(body.id, body.pool, body.seq, seconds)
                row = number, index, now, now + seconds, seconds
                heappush(self._ends, (now + seconds, number, body.seq, done, row))
