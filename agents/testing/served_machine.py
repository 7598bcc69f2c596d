"""A user's handler as a machine of the harness: `Client.serve` over the log in memory."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable

from glbstream.events import Machine

from ..client.serving.instance import Attempt
from ..client.serving.notes.sending import partition_for, row_of_note, topic_for
from ..client.serving.slots import Handler, Slots
from ..log.outputs import home
from .memory_log import MemoryLog


class ServedMachine:
    """What `Harness.serve` returns. Each method first lets all that was sent take its course."""

    def __init__(
        self,
        log: MemoryLog,
        machine: Machine,
        handler: Handler,
        patience: float,
        settle: Callable[[], Awaitable[object]],
    ) -> None:
        self._slots = Slots(machine, handler, log.stir, is_timed=False)
        self._instance, self._log = self._slots.instance, log
        self._patience, self._settle = patience, settle
        self._orders = log.data[log.topics.work, 0]  # It has just the one partition here.
        self._position, self._beaten_at = self._orders.end, -math.inf
        self._slow: dict[Attempt, str | None] = {}  # not waited for, until they are told to stop
        self._is_paused = self._has_ended = False

    @property
    def is_busy(self) -> bool:
        return not (self._is_paused or self._has_ended) and bool(self._instance.running)

    async def stop(self) -> None:
        """As SIGTERM does: it hands back what has not started, and finishes the rest."""
        await self._settle()
        self._instance.leave()
        await self._settle()

    async def kill(self) -> None:
        """As SIGKILL does: it says nothing more, and the jobs in hand are lost with it."""
        await self._settle()
        self.end()

    async def pause(self) -> None:
        """Cut it off. Its handlers go on, but it hears nothing and says nothing."""
        await self._settle()
        self._is_paused = True

    async def resume(self) -> None:
        self._is_paused = False
        await self._settle()

    def end(self) -> None:
        self._has_ended = True
        self._instance.stop_all("its machine was killed")
        self._slots.close()

    async def step(self, now: float, is_patient: bool = True) -> bool:
        """Obey the new orders, wait for the handlers if it `is_patient`, and report.

        Returns whether it said anything.
        """
        if self._is_paused or self._has_ended:
            return False
        log, instance = self._log, self._instance
        records, self._position = self._orders.since(self._position), self._orders.end
        for record in records:
            instance.obey(record)
        if is_patient:
            await self._await_handlers()
        if now >= self._beaten_at + instance.beat_every:
            self._beaten_at = now
            instance.beat()
        for note in instance.notes.take():
            at = partition_for(note, log, log.partitions)
            log.append(topic_for(note, log), at, [row_of_note(note)])
        rows = [(*row[:3], round(now * 1000) or None) for row in instance.outgoing()]
        log.append(log.topics.jobs, home(instance.machine.pool, log.partitions), rows)
        if instance.is_leaving and not instance.running and not rows:
            self.end()
        return bool(rows)

    async def _await_handlers(self) -> None:
        await asyncio.sleep(0)  # A slow one may just have been let go.
        seen, deadline = list[Attempt](), math.inf
        while True:
            running = self._instance.running
            if all(self._slow.get(attempt, "") == attempt.stopped for attempt in running):
                return
            if running != seen:
                seen, deadline = running, time.monotonic() + self._patience
            if time.monotonic() >= deadline:
                self._slow = {attempt: attempt.stopped for attempt in running}
            await asyncio.sleep(0.001)
