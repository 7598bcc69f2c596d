"""`glbstream demo --live`: the real dispatcher, monitor and dashboard, over a log in memory.

Only the jobs are made up. A machine "runs" one by sleeping.
"""

import asyncio
import contextlib
import itertools
import random
import signal
import time

from glbstream import codec
from glbstream.errors import InputError
from glbstream.events import Assignment, Job, Machine
from glbstream.settings import as_settings

from ..monitor.agent import Monitor
from ..partition.inbox import Inbox
from ..partition.runner import Agent, Runner
from ..partition.store import Changelog
from ..roles import dispatcher_role, monitor_role
from ..telemetry.counters import Counters
from ..telemetry.logger import configure
from ..testing.memory_log import MemoryLog
from ..testing.served_machine import ServedMachine
from ..worker.warm_up import warm_up
from ..worker.web import serving

# The truth, which the pool is never told: each kind's seconds on each group.
SECONDS = {
    "train": {"gpu": 1.0, "fast-cpu": 5.0, "old-cpu": 8.0},
    "render": {"gpu": 0.8, "fast-cpu": 1.6, "old-cpu": 3.5},
    "compile": {"gpu": 2.4, "fast-cpu": 0.7, "old-cpu": 1.8},
    "upload": {"gpu": 1.0, "fast-cpu": 1.0, "old-cpu": 1.1},
}
FLEET = {f"{group}-{n}": group for group in ("gpu", "fast-cpu", "old-cpu") for n in (1, 2)}
VICTIM = "gpu-2"
_JOBS_A_SECOND = 3.0
_UP = 20.0  # seconds before the victim is killed
_FAILING = 0.02
_RECORDS_KEPT = 20_000


def run(listen: str) -> None:
    if not listen:
        raise InputError("--listen: the demo needs a HOST:PORT to serve its dashboard at.")

    demo = LiveDemo(listen)

    async def until_stopped() -> None:
        task = asyncio.ensure_future(demo.run())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    configure()
    asyncio.run(until_stopped())


class LiveDemo:
    def __init__(self, listen: str, pace: float = 1.0, down: float = 15.0) -> None:
        """`pace` speeds the jobs up. The killed machine stays `down` for so many seconds."""
        pool = {"load": "queue", "machine_timeout": 3}
        self._settings = as_settings({"listen": listen, "pools": {"default": pool}})
        self._log, self._counters = MemoryLog(self._settings.name, 1), Counters()
        self._pace, self._down, self._random = pace, down, random.Random(0)
        self._machines: dict[str, ServedMachine] = {}

    async def run(self) -> None:
        listen, monitors = self._settings.listen, list[Monitor]()
        async with serving(self._settings, [], self._counters, lambda: monitors):
            _tell("Starting. A first run also compiles, which takes a minute.")
            await asyncio.to_thread(warm_up, self._settings, True)
            async with asyncio.TaskGroup() as tasks:
                for role in (dispatcher_role(self._log.topics), monitor_role(self._log.topics)):
                    agent = role.agent(self._log, self._settings, 0, Changelog(), self._counters)
                    await agent.start()
                    monitors += [agent] if isinstance(agent, Monitor) else []
                    tasks.create_task(self._drive(agent, role.group))
                for name in FLEET:
                    self._start(name)
                for work in (self._serve(), self._submit(), self._kill_and_revive()):
                    tasks.create_task(work)
                _tell(f"Open http://{listen}/ to watch. Ctrl-C stops the demo.")
                _tell(
                    f"{len(SECONDS)} kinds of job arrive at {len(FLEET)} unequal machines. The "
                    "pool is told no costs, and learns them from each job that finishes."
                )

    async def _drive(self, agent: Agent, group: str) -> None:
        log, inbox = self._log, Inbox(agent.position, hold=lambda _: None)
        runner = Runner(agent, inbox, await log.transactor(group, 0), lambda _: None)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(runner.run())
            reader = await log.reader(log.topics.jobs, {0: agent.position})
            while True:
                for fetched in await reader.read(1.0):
                    inbox.put(fetched)

    def _start(self, name: str) -> None:
        async def work(job: Assignment) -> None:
            seconds = SECONDS[job.kind or ""][FLEET[name]] * self._random.lognormvariate(0, 0.15)
            await asyncio.sleep(seconds / self._pace)
            if self._random.random() < _FAILING:
                raise MemoryError("out of memory (made up for the demo)")

        machine = Machine(name, FLEET[name], slots=1)
        self._machines[name] = ServedMachine(self._log, machine, work, 0, lambda: asyncio.sleep(0))

    async def _serve(self) -> None:
        try:
            while True:
                for machine in list(self._machines.values()):
                    await machine.step(time.time())
                await asyncio.sleep(0.02)
        finally:
            for machine in self._machines.values():
                machine.end()

    async def _submit(self) -> None:
        log = self._log
        for number in itertools.count(1):
            job = Job(f"job-{number}", kind=self._random.choice(list(SECONDS)))
            row = b"default", codec.encode(job), (), round(time.time() * 1000)
            log.append(log.topics.jobs, 0, [row])
            for partition in log.data.values():  # in place of a broker's retention
                del partition.records[:-_RECORDS_KEPT]
            await asyncio.sleep(self._random.expovariate(_JOBS_A_SECOND * self._pace))

    async def _kill_and_revive(self) -> None:
        while True:
            await asyncio.sleep(_UP / self._pace)
            self._machines.pop(VICTIM).end()
            _tell(f"{VICTIM} has been killed. In 3 s the pool will miss it, and move its jobs.")
            await asyncio.sleep(self._down)
            self._start(VICTIM)
            _tell(f"{VICTIM} has started again.")


def _tell(text: str) -> None:
    print(text, flush=True)
