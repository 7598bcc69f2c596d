"""The worker's own dispatcher, monitor, commit and recovery, over a log in memory.

It leaves out Faust, rebalances, retention and the network.
"""

import asyncio
import contextlib
import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any, Literal, Self

from glbstream import codec
from glbstream.api.state import PoolState
from glbstream.diagnostics import Diagnostics
from glbstream.errors import GlbstreamError, InputError
from glbstream.events import Assignment, Event, Job, Machine, Order, RejectedError, Result
from glbstream.settings import Settings, SettingsLike, as_settings, settings_of
from glbstream.status import Forecast
from glbstream.text import quoted

from ..client import pool_views
from ..client.client import Client
from ..client.rows import value_of
from ..client.serving.host.declaration import Has, declaration
from ..client.serving.slots import Handler
from ..dispatcher.agent import Dispatcher
from ..kafka.topics import DEFAULT_PARTITIONS
from ..log.commit import commit
from ..log.outputs import DeadLetter, home
from ..log.protocol import Transactor, scan
from ..log.tasks import cancel
from ..monitor.agent import Monitor
from ..partition import store
from ..partition.inbox import Inbox
from ..partition.runner import Agent, Role
from ..roles import dispatcher_role, monitor_role
from ..tasks.app import Tasks
from ..tasks.loading import kinds_of
from ..tasks.threads import InThreads
from ..telemetry.counters import Counters
from .memory_client import MemoryClient
from .memory_log import MemoryLog, StoredRecord
from .served_machine import ServedMachine
from .served_tasks import PLENTY, ServedTasks


class _CrashError(Exception):
    pass


class Harness:
    """An async context manager. Give it settings, or a pool's settings as keywords for every pool.

    >>> async with Harness(policy="greedy", machines=["a", "b"]) as harness:
    ...     assignment = await harness.dispatch(Job("j1", costs={"a": 3, "b": 5}))

    Each method that reads first lets a running dispatcher finish all that was sent.
    """

    def __init__(self, settings: SettingsLike = None, **pool: Any) -> None:
        self._settings = _settings(settings, pool)
        self._log = MemoryLog(self._settings.name, self._settings.partitions or DEFAULT_PARTITIONS)
        self._dispatchers: list[_Running] = []
        self._monitors: list[_Running] = []
        self._counters = Counters()
        self._working = asyncio.Lock()
        self._machines: list[ServedMachine] = []
        self._clients: list[MemoryClient] = []
        self._apps: list[ServedTasks] = []
        self._keeping_up: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        await self.restart()
        return self

    async def __aexit__(self, *_: object) -> None:
        for machine in self._machines:
            machine.end()
        while self._apps:
            await self._apps.pop().aclose()
        await self._stop()

    def client(self) -> Client:
        """A real `Client` on this harness's log. Open it with `async with`, as any other.

        From now on the dispatcher takes each event as it comes. The clock still stands still.
        """
        self._clients.append(MemoryClient(self._settings, self._log, self._catch_up, self._report))
        self._keep_up()
        return self._clients[-1]

    async def serve(
        self,
        machine: str,
        handler: Handler,
        *,
        slots: int | None = None,
        group: str | None = None,
        has: Has | None = None,
        kinds: Collection[str] | None = None,
        zone: str | None = None,
        pool: str = "default",
        patience: float = 1.0,
    ) -> ServedMachine:
        """Start a machine of a queue pool, as `Client.serve` does, and return it.

        The harness waits for each call of the handler, for up to `patience` real seconds. After
        that the job counts as a long one, which runs on while the clock is moved. It looks for no
        resources, and so has only those in `has`.
        """
        event = declaration(
            machine, pool=pool, group=group, slots=slots, has=has, kinds=kinds, zone=zone
        )
        return await self._serve(event, handler, patience)

    async def serve_tasks(
        self,
        app: Tasks,
        machine: str = "tasks",
        *,
        slots: int = 4,
        has: Has | None = None,
        pool: str | None = None,
        patience: float = 1.0,
    ) -> ServedMachine:
        """Send an app's jobs here until the harness ends, and start a machine that runs them.

        They run in this process, as with `serve --threads`. While a future is waited for and no
        job runs, the clock moves on by itself, so that retries, delays and limits take no time.
        """
        kinds, has = kinds_of(app), PLENTY if has is None else has
        event = declaration(machine, pool=pool or app.pool, slots=slots, has=has, kinds=kinds)
        served = await self._serve(event, InThreads(app), patience)
        if all(own.app is not app for own in self._apps):
            self._apps.append(ServedTasks(app, self._settings, self._log, self._tick_if_idle))
        self._keep_up()
        return served

    async def send(
        self,
        *events: Event | Mapping[str, Any] | bytes | None,
        time: float | None = None,
        headers: Mapping[str, bytes] | None = None,
        partition: int | None = None,
    ) -> None:
        """Append events to the jobs topic: as objects, as mappings, or as a record's raw value.

        `time` is their record time in seconds, by default that of the harness's clock once it has
        been moved. `partition` defaults to each one's home.
        """
        time = (self._log.now or None) if time is None else time
        if partition is not None and partition not in range(self._log.partitions):
            raise InputError(f"partition must be from 0 to {self._log.partitions - 1}.")
        for event in events:
            value = event if event is None or isinstance(event, bytes) else value_of(event)[1]
            pool = codec.decode(value).pool
            row = (
                pool.encode(),
                value,
                list((headers or {}).items()),
                None if time is None else round(time * 1000),
            )
            where = home(pool, self._log.partitions) if partition is None else partition
            self._log.append(self._log.topics.jobs, where, [row])

    async def dispatch(
        self, job: Job | Mapping[str, Any], *, time: float | None = None
    ) -> Assignment:
        """Send a job and return its assignment. Raises `RejectedError` for a dead letter."""
        log, value = self._log, value_of(job)[1]
        partition = home(codec.decode(value).pool, log.partitions)
        assignments, dead = (
            log.data[t, partition] for t in (log.topics.assignments, log.topics.dead_letters)
        )
        offset, answers_from, dead_from = (
            log.data[log.topics.jobs, partition].end,
            assignments.end,
            dead.end,
        )
        await self.send(value, time=time)
        await self._settle()
        for assignment in _decoded(assignments.since(answers_from)):
            if assignment.offset == offset:
                return assignment
        for letter in map(DeadLetter.of, dead.since(dead_from)):
            if letter.offset == offset:
                raise RejectedError(letter.reason, letter.message)
        raise GlbstreamError("There is no answer: the dispatcher is down, or that was not a job.")

    async def assignments(self, topic: str | None = None) -> list[Assignment]:
        """All the assignments so far, each pool's in order; or the copies in a `topic`."""
        return _decoded(await self._records(topic or self._log.topics.assignments))

    async def results(self) -> list[Result]:
        """The results of all the queue pools' jobs that have ended, each pool's in order."""
        records = await self._records(self._log.topics.results)
        return [result for record in records if (result := codec.decode_result(record.value))]

    async def orders(self) -> list[Order]:
        """All that queue pools have told their machines' processes."""
        records = await self._records(self._log.topics.work)
        return [order for record in records if (order := codec.decode_order(record.value))]

    async def advance(self, seconds: float) -> None:
        """Move the clock on, a second at a time. While the dispatcher is down, it is an outage."""
        if not 0 <= seconds < math.inf:
            raise InputError("seconds must be a finite number, 0 or more.")
        await self._settle()
        end = self._log.now + seconds
        while self._log.now < end:
            self._log.now = min(self._log.now + 1, end)
            for client in self._clients:
                await client.beat()
            await self._settle()

    async def dead_letters(self) -> list[DeadLetter]:
        """All the dead letters so far."""
        return list(map(DeadLetter.of, await self._records(self._log.topics.dead_letters)))

    async def state(self, pool: str = "default") -> PoolState:
        """A pool's state, as it was last committed."""
        await self._settle()
        return await pool_views.read_state(self._log, pool)

    async def forecast(self, batch: str | None = None, *, pool: str = "default") -> Forecast | None:
        """When a batch, or all that a queue pool holds, should end. None while that is a guess."""
        await self._settle()
        return await pool_views.read_forecast(self._log, pool, batch)

    async def diagnostics(self, pool: str = "default") -> Diagnostics:
        """What the monitor reports for a pool, once it has caught up."""
        await self._settle()
        await self._report()
        if pool not in self._counters.diagnostics:
            raise GlbstreamError(f"The pool {pool!r} has had no event yet.")
        return self._counters.diagnostics[pool]

    async def crash(self, when: Literal["now", "before_commit", "after_commit"] = "now") -> None:
        """Kill the agents, and lose all that they hold in memory.

        Other than `now`, the dispatcher first decides what was sent, and dies with its transaction
        written but still open, or committed without its knowing.
        """
        if when not in ("now", "before_commit", "after_commit"):
            raise InputError('when must be "now", "before_commit" or "after_commit".')

        def die(moment: str) -> None:
            if moment == when:
                raise _CrashError

        await self._stop_keeping_up()
        if when != "now":
            last, self._log.on_commit = self._log.on_commit, die
            with contextlib.suppress(_CrashError):
                await self._settle()
            self._log.on_commit = last
        await self._stop()

    async def restart(self, settings: SettingsLike = None, **pool: Any) -> None:
        """Start the dispatcher again from the log. Keywords change the settings of every pool."""
        await self._stop()
        self._log.failure = None
        self._settings = _settings(self._settings if settings is None else settings, pool)
        async with self._working:
            self._dispatchers = await self._start(dispatcher_role(self._log.topics))
        self._keep_up()

    async def _serve(self, event: Machine, handler: Handler, patience: float) -> ServedMachine:
        if (own := settings_of(self._settings.pools, event.pool)) is None or own.load != "queue":
            raise InputError(f'The pool {quoted(event.pool)} is not a queue. Give it load="queue".')
        self._machines.append(ServedMachine(self._log, event, handler, patience, self._settle))
        await self._settle()
        return self._machines[-1]

    async def _tick_if_idle(self) -> bool:
        """Returns whether a second has passed in which no job began or ended."""
        log = self._log

        def count_outputs() -> int:
            topics = log.topics.assignments, log.topics.results
            return sum(len(log.data[t, p].records) for t in topics for p in range(log.partitions))

        before = count_outputs()
        await self._catch_up()
        if count_outputs() != before or any(machine.is_busy for machine in self._machines):
            return False
        log.now += 1
        for client in self._clients:
            await client.beat()
        await self._catch_up()
        return count_outputs() == before

    async def _start(self, role: Role) -> "list[_Running]":
        started = []
        for partition in range(self._log.partitions):
            transactor = await self._log.transactor(role.group, partition)
            table = await _recovered(self._log, role.changelog, partition)
            agent = role.agent(self._log, self._settings, partition, table, self._counters)
            if isinstance(agent, Dispatcher):
                agent.clock, agent.tick_every, agent.ticks_apart = lambda: self._log.now, 1e-6, 0
            await agent.start()
            started.append(_Running(self._log, partition, agent, transactor))
            if role.label == "dispatcher":
                await started[-1].step(agent.position)
        return started

    async def _stop(self) -> None:
        await self._stop_keeping_up()
        async with self._working:
            for running in self._dispatchers + self._monitors:
                await running.agent.aclose()
            self._dispatchers, self._monitors = [], []

    async def _report(self) -> None:
        async with self._working:
            self._monitors = self._monitors or await self._start(monitor_role(self._log.topics))
            for running in self._monitors:
                assert isinstance(running.agent, Monitor)
                running.agent.report_every = 0
                passed = self._log.group_positions.get((self._settings.name, running.partition), 0)
                await running.step(passed, at_least_once=True)

    def _keep_up(self) -> None:
        """A client awaits its answers without calling us, so someone must take the steps."""

        async def keep_up() -> None:
            while True:
                await self._log.change(await self._settle(is_patient=False))

        if (self._clients or self._apps) and not self._keeping_up:
            self._keeping_up = asyncio.create_task(keep_up())
            self._keeping_up.add_done_callback(self._pass_on_failure)

    def _pass_on_failure(self, task: "asyncio.Task[None]") -> None:
        """Otherwise a client would wait for ever for a dispatcher that has raised."""
        if not task.cancelled() and (error := task.exception()):
            self._log.failure = error
            self._log.stir()

    async def _stop_keeping_up(self) -> None:
        if task := self._keeping_up:
            async with self._working:  # A step must not be cut short.
                self._keeping_up = None
                await cancel(task)

    async def _catch_up(self) -> None:
        await self._settle(is_patient=False)

    async def _settle(self, is_patient: bool = True) -> int:
        """Go round until nothing more happens. Returns the log's count of changes at that time."""
        while True:
            seen = self._log.changes
            for app in self._apps:
                await app.flush()
            await self._settle_dispatchers()
            for machine in self._machines:
                await machine.step(self._log.now, is_patient)
            if self._log.changes == seen:
                return seen

    async def _settle_dispatchers(self) -> None:
        log = self._log

        def end(running: _Running) -> int:
            return log.data[log.topics.jobs, running.partition].end

        async with self._working:
            while behind := [
                r for r in self._dispatchers if r.agent.position < end(r) or not r.agent.is_idle
            ]:
                await behind[0].step(end(behind[0]))

    async def _records(self, topic: str) -> list[StoredRecord]:
        await self._settle()
        return [r for p in range(self._log.partitions) for r in self._log.data[topic, p].since(0)]


class _Running:
    """An agent on one partition, moved a step at a time."""

    def __init__(
        self, log: MemoryLog, partition: int, agent: Agent, transactor: Transactor
    ) -> None:
        self.partition, self.agent = partition, agent
        self._log, self._transactor = log, transactor
        self._inbox = Inbox(agent.position, hold=lambda _: None)

    async def step(self, up_to: int, at_least_once: bool = False) -> None:
        """Step until the agent has committed all before `up_to`."""
        log, inbox = self._log, self._inbox
        while at_least_once or self.agent.position < up_to or not self.agent.is_idle:
            at_least_once = False
            if inbox.expected < up_to:
                inbox.put(log.fetch(log.topics.jobs, self.partition, inbox.expected))
            if transaction := await self.agent.step(inbox):
                await commit(self._transactor, transaction)


def _settings(settings: SettingsLike, pool: Mapping[str, Any]) -> Settings:
    base = as_settings({"pools": {"*": {}}} if settings is None else settings)
    pools = {name: own.replace(**pool) for name, own in base.pools.items()}
    return as_settings(dataclasses.replace(base, pools=pools))


async def _recovered(log: MemoryLog, changelog: str, partition: int) -> store.Changelog:
    table = store.Changelog()
    async for records in scan(log, changelog, partition):
        table.feed(records)
    return table


def _decoded(records: list[StoredRecord]) -> list[Assignment]:
    return [a for record in records if (a := codec.decode_assignment(record.value))]
