"""When the jobs of `submit --wait` should end, by the monitor's reports."""

import asyncio
import contextlib

from glbstream.errors import GlbstreamError
from glbstream.events import Job
from glbstream.views.health import forecast

from ...client import pool_views
from ...client.link import Link

_EVERY = 2.0  # seconds


class Outlook:
    def __init__(self) -> None:
        self.text = ""  # a sentence that starts with a space, or nothing
        self._batches: dict[str, str | None] = {}  # each pool's one batch, if its jobs share one

    def expect(self, job: Job) -> None:
        if self._batches.setdefault(job.pool, job.batch) != job.batch:
            self._batches[job.pool] = None

    async def follow(self, link: Link) -> None:
        """With no monitor, or no right to read its reports, it says nothing."""
        while len(self._batches) == 1:
            await asyncio.sleep(_EVERY)
            text = ""
            with contextlib.suppress(GlbstreamError):
                text = await self._look(link, *next(iter(self._batches.items())))
            self.text = text

    @staticmethod
    async def _look(link: Link, pool: str, batch: str | None) -> str:
        if not (flow := (await pool_views.diagnostics(link, pool)).flow):
            return ""
        listed = {own.name: own.forecast for own in flow.batches}
        whose, found = "The pool's jobs", flow.forecast
        if batch in listed:
            whose, found = "The batch", listed[batch]
        return f" {whose} should end in {forecast(found)}." if found and found.seconds else ""
