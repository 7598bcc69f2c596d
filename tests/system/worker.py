"""The real dispatcher, with its commit and its recovery, a step at a time in virtual time."""

import asyncio
import dataclasses
from bisect import bisect_right

from glbstream.agents.log.columns import Columns
from glbstream.agents.log.commit import commit
from glbstream.agents.partition.inbox import Inbox
from glbstream.agents.partition.store import Changelog
from glbstream.agents.roles import dispatcher_role
from glbstream.agents.telemetry.counters import Counters
from glbstream.settings import as_settings

from ..queue.check import check
from .timeline import EPOCH


class InlineLoop(asyncio.SelectorEventLoop):
    """What would go to a thread is done at once, which is quicker and has one order."""

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()
        future.set_result(function(*arguments))
        return future


class Worker:
    def __init__(self, world):
        self._world, self._role = world, dispatcher_role(world.log.topics)
        self._agent = self._inbox = self._transactor = None
        self._steps = 0
        self.lag = 0.0  # It reads a record only so long after it was written...
        self.stalled_until = 0.0  # ...and none before this, although it goes on ticking.

    @property
    def pool(self):
        return self._agent and self._agent._driver.pools.get("default")

    async def start(self):
        world, log = self._world, self._world.log
        self._transactor = await log.transactor(self._role.group, 0)
        table = Changelog()
        table.feed(log.data[self._role.changelog, 0].records)
        pools = {"other" if world.is_left_out else "default": world.settings}
        settings = as_settings({"partitions": 1, "pools": pools})
        agent = self._agent = self._role.agent(log, settings, 0, table, Counters())
        skew = world.worker_skew * world.rng.uniform(-0.5, 0.5)
        agent.clock = lambda: EPOCH + world.time.now + skew
        await agent.start()
        self._inbox = Inbox(agent.position, hold=lambda _: None)
        world.time.after(0, self._step, agent)

    def crash(self):
        """A transaction that is under way is left open, for the next owner to abort."""
        self._agent = None

    async def _step(self, agent):
        if agent is not self._agent:
            return
        world, time = self._world, self._world.time
        if time.now >= world.broker_back:
            has_records = time.now >= self.stalled_until and self._fetch()
            if has_records or not agent.is_idle:
                transaction = await agent.step(self._inbox)
                self._look_inside()
                seconds = world.commit_seconds * world.rng.uniform(0.5, 1)
                time.after(seconds, self._commit, agent, transaction, time.now)
                return
        time.after(world.commit_seconds / 2, self._step, agent)

    def _fetch(self):
        world, start = self._world, self._inbox.expected
        stop = bisect_right(world.written_at, world.time.now - self.lag)
        if stop <= start:
            return False
        fetched = world.log.fetch(world.log.topics.jobs, 0, start)
        records = [record for record in fetched.records() if record.offset < stop]
        self._inbox.put(
            dataclasses.replace(fetched, stop=stop, end=stop, columns=lambda: Columns.of(records))
        )
        return True

    def _look_inside(self):
        self._steps += 1
        if self.pool and self._steps % 8 == 0:
            check(self.pool)

    async def _commit(self, agent, transaction, decided_at):
        world = self._world
        if agent is not self._agent:
            return
        if world.time.now < world.broker_back:
            world.time.at(world.broker_back, self._commit, agent, transaction, decided_at)
            return
        await commit(self._transactor, transaction, moves_group=False)
        world.committed(transaction.position, decided_at)
        await self._step(agent)
