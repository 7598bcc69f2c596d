"""The dashboard's look-ups of jobs. The index is not read or made until someone asks for one."""

import asyncio
import time
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from glbstream.errors import GlbstreamError, InputError
from glbstream.status import ids_meant
from glbstream.views.commands import Commands
from glbstream.views.pages import job_views
from glbstream.views.pages.job_views import PAGE, View

from ..index import Index, Selector
from ..index.selector import Conditions
from ..log.protocol import Log
from ..log.tasks import cancel

_FILTERS = ("state", "kind", "owner", "batch", "machine", "since", "error")
_PATIENCE = 2.0  # seconds, for what is new. An outage must not hold an answer up.
_DEEPEST = 10_000  # jobs into a list


class JobRoutes:
    """Each method raises `GlbstreamError`, with a text that is fit to show."""

    def __init__(self, log: Log, folder: Path | None) -> None:
        self._index = Index(log, folder)
        self._reading: dict[int, asyncio.Task[int]] = {}  # by partition
        self._read: set[int] = set()

    async def aclose(self) -> None:
        for task in self._reading.values():
            await cancel(task)
        await self._index.aclose()

    async def jobs(self, query: Mapping[str, str], command: Commands) -> View:
        filters, skip = _filters(query), query.get("skip", "0")
        if not (skip.isdecimal() and len(skip) < 9 and int(skip) <= _DEEPEST):
            raise InputError(f"The list ends after {_DEEPEST:,} jobs. Narrow it with a filter.")
        selector = await self._selector(command.pool, filters)
        jobs = await self._index.jobs(selector, PAGE, int(skip))
        total = await self._index.count(selector)
        return job_views.job_list(jobs, total, int(skip), filters, command, time.time())

    async def failures(self, query: Mapping[str, str], command: Commands) -> View:
        filters = _filters({**query, "state": "failed"})
        errors = await self._index.groups(await self._selector(command.pool, filters), "error")
        return await asyncio.to_thread(job_views.failures, errors, filters, command)

    async def job(self, query: Mapping[str, str], command: Commands) -> View:
        selector = Selector.of(ids_meant(text := query.get("id", "")), pool=command.pool)
        await self._refresh(command.pool)
        return job_views.job_page(text, await self._index.jobs(selector), command, time.time())

    async def _selector(self, pool: str, filters: dict[str, str]) -> Selector:
        selector = Selector.of(**cast(Conditions, filters | {"pool": pool}))
        await self._refresh(pool)
        return selector

    async def _refresh(self, pool: str) -> None:
        """However many are looking, one task reads each partition."""
        (partition,) = self._index.partitions(pool)
        if partition not in self._reading:
            self._reading[partition] = asyncio.create_task(self._index.refresh(pool))
        await asyncio.wait([task := self._reading[partition]], timeout=_PATIENCE)
        if task.done():
            if self._reading.get(partition) is task:
                del self._reading[partition]
            task.result()
            self._read.add(partition)
        elif partition not in self._read:
            raise GlbstreamError("The worker is reading the jobs' statuses for the first time…")


def _filters(query: Mapping[str, str]) -> dict[str, str]:
    return {name: query[name] for name in _FILTERS if query.get(name)}
