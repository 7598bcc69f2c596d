"""Machines that run what a queue pool hands them, and report each job when it ends."""

import math
from collections import defaultdict
from collections.abc import Iterable
from heapq import heappop, heappush

from ...events import Assignment, Done, Rejection, Tick
from ...traces import Entry
from ..replay import Run
from .script import Script
from .timings import Row


class QueuedMachines:
    def __init__(self, script: Script) -> None:
        self.ran: defaultdict[str, list[Row]] = defaultdict(list)
        self.granted: dict[int, dict[str, float]] = {}  # by job
        self._script = script
        self._ends: list[tuple[float, int, int, Done, Row]] = []  # a heap
        self._latest: dict[int, Done] = {}  # for each running job, the report of its last attempt
        self._due: dict[str, float] = {}  # when a tick would next be of use to each pool
        self._now = 0.0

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
        while True:
            end = self._ends[0][0] if self._ends else math.inf
            if self._due and (due := min(self._due.values())) < end and due <= now:
                pool = min(self._due, key=self._due.__getitem__)
                self._tell(run, Entry(Tick(pool), 0, max(due, self._now)))
                continue
            if end > now or not self._ends:
                return
            end, number, _, done, row = heappop(self._ends)
            if self._latest.get(number) is done:  # Otherwise its machine was removed.
                del self._latest[number]
                self.ran[done.pool].append(row)
                self._tell(run, Entry(done, 0, end))

    def _tell(self, run: Run, entry: Entry) -> None:
        now = self._now = entry.time or 0.0
        for output in run.apply_one(entry):
            if type(body := output.body) is Assignment and body.attempt:
                fleet, number = run.pools[body.pool].fleet, body.payload
                index = fleet.index[body.machine or ""]
                seconds = self._script.seconds(number, fleet.members[index], now)
                peak = self._script.peak and self._script.peak(self._script.jobs[number])
                done = Done(body.id, body.pool, body.seq, seconds, memory=peak)
                self._latest[number] = done
                if body.needs:
                    self.granted[number] = body.needs
                row = number, index, now, now + seconds, seconds
                heappush(self._ends, (now + seconds, number, body.seq, done, row))
        pool = run.pools.get(name := entry.event.pool)
        if pool and pool.queue and (due := pool.queue.next_due) < math.inf:
            self._due[name] = due
        else:
            self._due.pop(name, None)
