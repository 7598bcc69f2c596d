"""The real client, on the harness's log."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from glbstream.diagnostics import Diagnostics
from glbstream.settings import Settings
from glbstream.status import Forecast

from ..client.client import Client
from ..client.link import Link
from ..index import Index
from ..log.protocol import Log
from .memory_log import MemoryLog

Step = Callable[[], Coroutine[Any, Any, None]]


class MemoryClient(Client):
    """Each call first lets the dispatcher finish all that was sent, as the harness's own do."""

    def __init__(self, settings: Settings, log: MemoryLog, catch_up: Step, report: Step) -> None:
        self._memory, self._catch_up, self._report = log, catch_up, report
        self._home = asyncio.get_running_loop()
        super().__init__(settings)

    async def diagnostics(self, pool: str = "default") -> Diagnostics:
        await self._link()
        await self._at_home(self._report)
        return await super().diagnostics(pool)

    async def forecast(self, batch: str | None = None, *, pool: str = "default") -> Forecast | None:
        await self._link()
        await self._at_home(self._report)
        return await super().forecast(batch, pool=pool)

    async def beat(self) -> None:
        """Its machines beat in real time, and would be lost when the harness's clock is moved."""
        for serving in list(self._servings):
            await serving.beat()

    def _index(self, log: Log) -> Index:
        async def record() -> None:
            await self._at_home(self._catch_up)
            await self._at_home(self._report)

        return Index(log, None, record)

    def _connect(self) -> MemoryLog:
        return self._memory

    async def _link(self) -> Link:
        link = await super()._link()
        await self._at_home(self._catch_up)
        return link

    async def _at_home(self, step: Step) -> None:
        """On the harness's loop, which need not be ours. A cancelled call cuts no step short."""
        await asyncio.shield(
            asyncio.wrap_future(asyncio.run_coroutine_threadsafe(step(), self._home))
        )
