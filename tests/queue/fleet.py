"""Machines that really take time over their jobs, behind a pool that is not restored each time."""

import heapq
import json

from glbstream.engine.effects import Envelope
from glbstream.events import Assignment, Result

from .rig import apply, new_pool


class Fleet:
    """`work(assignment)` gives an attempt's true seconds, and the fields of its `done`."""

    def __init__(self, work, **settings):
        self.pool = new_pool(**{"machine_timeout": 0, "lead": 0} | settings)
        self.work, self.now, self.offset = work, 0.0, 0
        self.ends, self.starts, self.results, self.notices = [], [], {}, []
        self.is_checked = True

    @property
    def view(self):
        return self.pool.queue.view

    def send(self, **event):
        record = Envelope(self.offset, None, json.dumps(event).encode(), [])
        self.offset += 1
        is_checked = self.is_checked and self.offset % 64 == 0
        effects = apply(self.pool, [record], [self.now], is_checked=is_checked)
        self.notices += [notice.event for _, notice in effects.notices]
        for body in effects.bodies():
            if isinstance(body, Assignment):
                seconds, fields = self.work(body)
                done = {"type": "done", "id": body.id, "seq": body.seq, "seconds": seconds}
                heapq.heappush(self.ends, (self.now + seconds, body.seq, done | fields))
                self.starts.append((self.now, body))
            elif isinstance(body, Result):
                self.results[body.id] = (self.now, body)
        return effects.bodies()

    def run(self, until=None):
        """A tick each second, until a time or until no job is left."""
        limit = self.now + 100_000 if until is None else until
        while self.now < limit and (until is not None or self.pool.queue.unended):
            tick = min(int(self.now) + 1, limit)
            if self.ends and self.ends[0][0] <= tick:
                self.now, _, done = heapq.heappop(self.ends)
                self.send(**done)
            else:
                self.now = tick
                self.send(type="tick")
        return self

    def statuses(self):
        return {id: result.status for id, (_, result) in self.results.items()}
