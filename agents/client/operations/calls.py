"""The calls of `Client` that look at queued jobs, and act on them."""

import abc
import contextlib
from collections.abc import AsyncGenerator, Iterable
from functools import partial
from typing import TYPE_CHECKING, Unpack

from glbstream.errors import InputError
from glbstream.events import Assignment, Cancel, JobId, Pause, Resume
from glbstream.status import JobStatus
from glbstream.text import quoted

from ...index import Index, Selector
from ...index.selector import Conditions
from ...log.notes import LogEntry
from ...log.protocol import Log
from ...telemetry.logger import logger
from ..link import Link
from . import draining, logs
from .acting import Action, Tally
from .looking import Looking, refresh

if TYPE_CHECKING:
    from glbstream.diagnostics import Diagnostics

Ids = JobId | Iterable[JobId] | None


class Operations(abc.ABC):
    async def status(self, id: JobId, *, pool: str = "default") -> JobStatus:
        """A queue pool's latest job with this id. It may trail others' doings by a second.

        Raises `TimeoutError` if the monitor does not come to what this client has sent.
        """
        own = await self._looking()
        return await own.link.errand(partial(own.status, pool, id))

    async def jobs(
        self, ids: Ids = None, *, limit: int | None = None, **conditions: Unpack[Conditions]
    ) -> list[JobStatus]:
        """The queue pools' jobs that meet every condition, the newest first."""
        if limit is not None and (type(limit) is not int or limit < 0):
            raise InputError("limit must be a whole number, 0 or more.")
        selector, own = Selector.of(ids, **conditions), await self._looking()
        await own.link.errand(partial(refresh, own.index, selector.pool, _warn))
        return await own.index.jobs(selector, limit)

    async def retry(
        self, ids: Ids = None, *, dry_run: bool = False, **conditions: Unpack[Conditions]
    ) -> int:
        """Run failed jobs again, and return how many. Doing so twice runs nothing twice.

        What their failure cancelled runs again too. Other cancelled jobs must be asked for.
        """
        selector, own = Selector.of(ids, **conditions), await self._looking()
        action = Action(own.link, own.index, _warn, dry_run)
        return _count(await own.link.errand(partial(action.retry, selector)))

    async def cancel(
        self,
        id: Ids | Assignment = None,
        *,
        dry_run: bool = False,
        **conditions: Unpack[Conditions],
    ) -> int | None:
        """End a queue pool's job, whether it waits or runs. An assignment means its own job alone.

        Given several ids or any conditions, it waits for the jobs to end, and returns how many did.
        """
        is_one = isinstance(id, str | bytes) or not isinstance(id, Iterable | None)
        offset = id.offset if isinstance(id, Assignment) else None
        if is_one:
            id, pool = job_named(id, conditions.pop("pool", None))  # type: ignore[arg-type]
            if not (dry_run or conditions):
                await (await self._link()).submit([Cancel(id, pool, offset)])
                return None
            conditions["pool"] = pool
        selector, own = Selector.of(id, **conditions), await self._looking()  # type: ignore[arg-type]
        action = Action(own.link, own.index, _warn, dry_run)
        return _count(await own.link.errand(partial(action.cancel, selector, offset)))

    async def pause(
        self,
        *,
        kind: str | None = None,
        owner: str | None = None,
        batch: str | None = None,
        pool: str = "default",
    ) -> None:
        """Stop handing out a pool's jobs, or those that match each field. Running ones go on."""
        await (await self._link()).submit([Pause(kind, owner, batch, pool)])

    async def resume(
        self,
        *,
        kind: str | None = None,
        owner: str | None = None,
        batch: str | None = None,
        pool: str = "default",
    ) -> None:
        """End each pause that has these fields, or with none, every pause of the pool."""
        await (await self._link()).submit([Resume(kind, owner, batch, pool)])

    async def drain(
        self, machine: str, *, pool: str = "default", wait: bool = False, undo: bool = False
    ) -> None:
        """Give a machine no more jobs and, with `wait`, return once it has ended those it has."""
        link, report = await self._link(), partial(self.diagnostics, pool)
        await link.errand(partial(draining.drain, link, report, pool, machine, wait, undo))

    async def logs(
        self, id: JobId, *, pool: str = "default", follow: bool = False
    ) -> AsyncGenerator[LogEntry, None]:
        """A job's output, by attempt. With `follow`, this goes on until the job has ended."""
        selector, own = Selector.of([id], pool=pool), await self._looking()
        source = logs.entries(own.link.log, own.index, selector, follow, _warn)
        async with contextlib.aclosing(source):
            while entry := await own.link.errand(lambda: _following(source)):
                yield entry

    @abc.abstractmethod
    async def diagnostics(self, pool: str = "default") -> "Diagnostics": ...

    @abc.abstractmethod
    async def _link(self) -> Link: ...

    @abc.abstractmethod
    def _index(self, log: Log) -> Index: ...

    async def _looking(self) -> Looking:
        link = await self._link()
        return await link.part(Looking, lambda: Looking(link, self._index(link.log)))


def job_named(job: JobId | Assignment, pool: str | None) -> tuple[JobId, str]:
    if not isinstance(job, Assignment):
        return job, "default" if pool is None else pool
    if pool not in (None, job.pool):
        raise InputError(f"That assignment is of the pool {quoted(job.pool)}. Leave out `pool`.")
    return job.id, job.pool


async def _following(source: AsyncGenerator[LogEntry, None]) -> LogEntry | None:
    return await anext(source, None)


def _warn(why: str) -> None:
    logger.lasting("statuses are out of date", why=why)


def _count(tally: Tally) -> int:
    for why, count in (+tally.left).items():
        logger.warning("some jobs were left", count=count, why=f"They {why}.")
    return tally.count
