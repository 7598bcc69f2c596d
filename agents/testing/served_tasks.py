"""An app of tasks on the harness: its jobs go to the log in memory, and its futures follow them."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from glbstream.errors import GlbstreamError
from glbstream.settings import Settings

from ..tasks.app import Tasks
from ..tasks.connection import Connection
from .memory_log import MemoryLog

PLENTY: dict[str, float | str] = {"cpu": 256, "memory": "1TiB", "gpu": 8, "gpu_memory": "1TiB"}
_IDLE_SECONDS = 0.01


class ServedTasks:
    def __init__(
        self, app: Tasks, settings: Settings, log: MemoryLog, tick: Callable[[], Awaitable[bool]]
    ) -> None:
        """`tick` moves the clock on if nothing runs. It is called while a future is waited for."""
        self.app, self._connection = app, Connection(settings, log)
        self._last = app.use(self._connection)
        self._is_closing = False
        self._ticking = asyncio.create_task(self._tick_while_awaited(tick))

    async def flush(self) -> None:
        """Let all that was submitted reach the log."""
        with contextlib.suppress(GlbstreamError):  # The futures have it.
            await self._connection.all_sent

    async def aclose(self) -> None:
        self._is_closing = True  # A step of the dispatcher must not be cut short.
        await self._ticking
        self.app.use(self._last)
        await asyncio.to_thread(self._connection.close)

    async def _tick_while_awaited(self, tick: Callable[[], Awaitable[bool]]) -> None:
        while not self._is_closing:
            await asyncio.sleep(_IDLE_SECONDS)
            while not self._is_closing and await self._connection.is_awaited() and await tick():
                pass
