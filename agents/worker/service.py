"""One agent in a Faust app: its stream, its table, and the partitions that it holds.

Faust keeps the group, runs the stream and recovers the table. The commit is ours. After any
failure the answer is the same: rejoin the group, and take every partition afresh from the log.
"""

import asyncio
import contextlib
import gc
import time
from collections.abc import Callable

import faust
from aiokafka.errors import KafkaError
from faust.types import TP, StreamT

from glbstream.errors import GlbstreamError, NewerFormatError
from glbstream.settings import Settings

from ..kafka.broker_log import KafkaLog
from ..kafka.connection import wait_for_broker
from ..kafka.internals import faust_app
from ..kafka.patience import explain, is_refusal, may_pass
from ..log.protocol import Fetched
from ..partition.pace import Allowance
from ..partition.runner import Role
from ..partition.store import Changelog
from ..telemetry.counters import Counters
from ..telemetry.logger import logger
from .faust_parts import add_table, unopened_topic
from .health import Health
from .owned_partition import LostTrackError, OwnedPartition
from .warm_up import warm_up

_TICK = 0.5
_PROBE_EVERY = 5.0
_FENCE_SECONDS = 15.0
_REJOIN_SECONDS = 60.0
_SLOW_COMMIT_SECONDS = 10.0


class Service:
    def __init__(
        self,
        app: faust.App,
        settings: Settings,
        role: Role,
        counters: Counters,
        on_fatal: Callable[["Service", BaseException], object],
    ) -> None:
        self.app, self.role = app, role
        self.owned_partitions: dict[int, OwnedPartition] = {}
        self.outage: str | None = None
        self.health = Health()
        self._settings, self._counters, self._on_fatal = settings, counters, on_fatal
        self._log = KafkaLog(settings, faust_app.connection_of(app))
        self._closing = contextlib.AsyncExitStack()
        self._changing = asyncio.Lock()
        self._started = self._joined = self._stopped = False
        self._is_monitor = role.label == "monitor"
        self._finish_seconds = min(5.0, settings.group_timeout / 2)
        self._allowance = Allowance()  # It outlives a failure, so that the next try is smaller.
        # Why it has stopped for good, why it last failed, and what ails its open commits.
        self._halted = self._trouble = self._ailment = ""
        self._retake_at: float | None = None
        self._heard_at = time.monotonic()

        self._table = add_table(app, role.changelog, self)
        app.on_partitions_revoked.connect(self._on_revoked)

        @app.agent(unopened_topic(app, self._log.topics.jobs), name=f"glbstream.{role.label}")
        async def agent(fetches: StreamT[Fetched]) -> None:
            async for fetched in fetches:
                if owned := self.owned_partitions.get(fetched.partition):
                    owned.receive(fetched)

    @property
    def problems(self) -> list[str]:
        """Each thing that keeps it from all of its work, in a few sentences."""
        agent = f"The {self.role.label}"
        if self._halted or self.outage:
            return [self.outage or f"{agent} has stopped. {self._halted}"]
        found = [
            f"{agent} leaves partition {partition} alone. {owned.left_alone}"
            for partition, owned in self.owned_partitions.items()
            if owned.left_alone
        ]
        if self._trouble:
            found.append(f"{agent} is taking its partitions afresh. {self._trouble}")
        elif not (self._joined and all(owned.is_serving for owned in self._in_use)):
            found.append(f"{agent} is recovering. {self._obstacles()}")
        elif (waited := self._commit_wait()) > _SLOW_COMMIT_SECONDS:
            found.append(f"{agent} has waited {waited:.0f} s for a commit. {self._obstacles()}")
        return [problem.strip() for problem in found]

    @property
    def is_ready(self) -> bool:
        return not self.problems

    @property
    def stuck(self) -> list[str]:
        """Why it should be restarted. One that has stopped for good is no reason for that."""
        if not self._started or self._halted:
            return []
        return [f"The {self.role.label} {what}." for what in self.health.stuck]

    @property
    def _in_use(self) -> list[OwnedPartition]:
        return [owned for owned in self.owned_partitions.values() if not owned.left_alone]

    @property
    def _consumer(self) -> faust_app.Consumer:
        assert isinstance(self.app.consumer, faust_app.Consumer)
        return self.app.consumer

    async def run(self) -> None:
        """Run an app of our own, until it fails."""
        try:
            await self.app.start()
            await self.app.wait_until_stopped()
            raise faust_app.crash_reason(self.app) or KafkaError("Faust has stopped.")
        except Exception as error:
            self._fatal(error)

    async def await_broker(self) -> None:
        await wait_for_broker(self._log.connection, self._waiting)
        self.outage = None

    async def start(self) -> None:
        while not self._log.partitions:
            try:
                await self._closing.enter_async_context(self._log)
                self._log.partitions = await self._log.admin.prepare()
            except Exception as error:
                if not may_pass(error):
                    raise
                self._waiting(explain(error))
                await self._closing.aclose()
                await asyncio.sleep(1)
        self.outage = None
        await asyncio.to_thread(warm_up, self._settings, self._is_monitor)
        self.health.excuse()
        self._started = True
        self._closing.callback(asyncio.create_task(self._watch()).cancel)

    async def stop(self) -> None:
        async with self._changing:
            self._stopped = True
            await self._release()
            await self._closing.aclose()

    def halt(self, error: BaseException) -> None:
        """Stop for good, but leave the process alone. Faust stays up: stopping could block it."""
        self._halted, self.outage = _report("agent stopped", error, agent=self.role.label), None

        async def stop_and_fetch_no_more() -> None:
            await self.stop()
            for partition in range(self._log.partitions):
                self._consumer.hold(TP(self._log.topics.jobs, partition), True)

        self._halting = asyncio.ensure_future(stop_and_fetch_no_more())

    async def take(self, assigned: set[TP]) -> None:
        """Take the partitions of a new assignment, before Faust recovers their tables."""
        async with self._changing:
            await self._release()
            if self._stopped:
                return
            gc.collect()  # The pools that were let go have cycles, and a worker seldom collects.
            self._retake_at = None
            partitions = sorted(
                tp.partition for tp in assigned if tp.topic == self._log.topics.jobs
            )
            logger.info("rebalance", agent=self.role.label, partitions=partitions)
            faust_app.recover_from_the_start(self.app, self.role.changelog)
            for partition in partitions:
                table = self._table.data[partition] = Changelog()
                self.owned_partitions[partition] = OwnedPartition(
                    self.role, partition, self._log, self._consumer, table
                )
            try:
                async with asyncio.timeout(max(_FENCE_SECONDS, self._settings.request_timeout)):
                    self._log.partitions = await self._log.admin.prepare()
                    fences = [owned.fence() for owned in self.owned_partitions.values()]
                    for error in await asyncio.gather(*fences, return_exceptions=True):
                        if error is not None:
                            raise error
            except Exception as error:
                self._failed(error)
                return
            for owned in self.owned_partitions.values():
                owned.task = asyncio.create_task(self._serve(owned))
            self._joined = True

    def recover(self, fetched: Fetched) -> None:
        if (owned := self.owned_partitions.get(fetched.partition)) and owned.task:
            owned.recover(fetched)

    async def _on_revoked(self, *_: object, **__: object) -> None:
        async with self._changing:
            await self._release()

    async def _release(self) -> None:
        self._joined = False
        owned_partitions, self.owned_partitions = self.owned_partitions, {}
        await asyncio.gather(*(o.release(self._finish_seconds) for o in owned_partitions.values()))
        self._table.data.clear()

    async def _serve(self, owned: OwnedPartition) -> None:
        try:
            await owned.serve(
                self._settings, self._counters, self._allowance, self._heard_from_broker
            )
        except Exception as error:
            is_kafkas = _is_passing(error) or is_refusal(error)
            # Nothing waits for the monitor, so none of its own faults is worth a restart.
            if isinstance(error, NewerFormatError) or (self._is_monitor and not is_kafkas):
                where = {"agent": self.role.label, "partition": owned.partition}
                why = _report("leaving a partition alone", error, **where)
                await owned.leave_alone(why, self._finish_seconds)
            else:
                self._failed(error)

    def _waiting(self, why: str) -> None:
        self.outage, self._heard_at = why, time.monotonic()
        logger.waiting(why)

    def _heard_from_broker(self) -> None:
        if self.outage:
            logger.info("the broker is back", agent=self.role.label)
        self.outage, self._heard_at = None, time.monotonic()

    def _failed(self, error: BaseException) -> None:
        if self._log.deliveries.are_to_blame(error) or _is_passing(error):
            self._retake(explain(error))
        else:
            self._fatal(error)

    def _fatal(self, error: BaseException) -> None:
        if not self._halted:
            self._on_fatal(self, GlbstreamError(explain(error)) if is_refusal(error) else error)

    def _retake(self, why: str) -> None:
        if self._retake_at is None:
            self._trouble = why = f"{why} {self._obstacles()}".strip()
            logger.warning("taking the partitions afresh", agent=self.role.label, why=why)
            committed = {owned.partition: owned.committed for owned in self._in_use}
            self._retake_at = time.monotonic() + self.health.failed(committed)

    def _obstacles(self) -> str:
        known = [self._log.hindrance.why, self._ailment, *(o.obstacle for o in self._in_use)]
        return " ".join(filter(None, known))

    def _commit_wait(self) -> float:
        now, commits = time.monotonic(), (owned.open_commit for owned in self._in_use)
        return max((now - commit.began for commit in commits if commit), default=0.0)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_TICK)
            try:
                await self._check_broker()
                await self._check_owned()
            except Exception as error:
                self._failed(error)

    async def _check_broker(self) -> None:
        if time.monotonic() - self._heard_at < (1.0 if self.outage else _PROBE_EVERY):
            return
        try:
            await self._log.brokers.check()
        except KafkaError as error:
            self._waiting(explain(error))
        else:
            self._heard_from_broker()

    async def _check_owned(self) -> None:
        now = time.monotonic()
        if self.outage:
            self.health.excuse()
            for owned in self.owned_partitions.values():
                owned.excuse()
            return
        if failure := self._consumer.failure:
            self._fatal(failure)
        in_use = self._in_use if self._joined else []
        stalled, slowest = max(((o.stalled_for(), o.partition) for o in in_use), default=(0.0, 0))
        if self._retake_at is not None:
            if now >= self._retake_at:
                self._retake_at = now + _REJOIN_SECONDS
                self._consumer.rejoin()
        elif stalled > self.health.patience:
            self._retake(f"There has been no progress for {stalled:.0f} s on partition {slowest}.")
        elif self._joined:
            self.health.in_group(
                [o.partition for o in in_use if not o.is_past(self.health.failed_at(o.partition))]
            )
            self._trouble = self._trouble if self.health.is_troubled else ""
        for owned in in_use:
            await owned.check()
        await self._check_commits()

    async def _check_commits(self) -> None:
        """Look into those that have been open for a tick or more."""
        commits, early = (owned.open_commit for owned in self._in_use), time.monotonic() - _TICK
        places = {place for c in commits if c and c.began < early for place in c.places}
        self._ailment = await self._log.mend(places) if places else ""


def _is_passing(error: BaseException) -> bool:
    return may_pass(error) or isinstance(error, LostTrackError)


def _report(event: str, error: BaseException, **details: object) -> str:
    """Log an error that is outlived, with its traceback if nobody foresaw it. Returns why."""
    is_foreseen = isinstance(error, GlbstreamError | KafkaError)
    why = explain(error) if is_foreseen else f"It failed with {type(error).__name__}. See the log."
    logger.error(event, **details, why=why, **{} if is_foreseen else {"exc_info": error})
    return why
