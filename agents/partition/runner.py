"""Drives one agent on one partition: take what has arrived, decide, commit, and again."""

import asyncio
import time
from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

from glbstream.settings import Settings

from ..log.commit import commit
from ..log.protocol import Log, Transaction, Transactor
from ..log.tasks import cancel
from ..telemetry.counters import Counters
from .inbox import Inbox
from .store import Changelog

# The stored position is the truth, so the group's offset, which costs two round trips, may trail.
_GROUP_SECONDS = 1.0


class Agent(Protocol):
    position: int

    @property
    def is_idle(self) -> bool:
        """Whether it has nothing to commit until more records arrive."""

    async def start(self) -> None:
        """Open the recovered table, and find the position."""

    async def step(self, inbox: Inbox) -> Transaction | None:
        """Wait for work and do it. The agent's memory is then ahead of the log until the commit."""

    async def aclose(self) -> None: ...


class Role(NamedTuple):
    label: str
    group: str  # for its offsets, and the start of its transactional ids
    changelog: str
    agent: Callable[[Log, Settings, int, Changelog, Counters], Agent]


class OpenCommit(NamedTuple):
    began: float
    places: Collection[tuple[str, int]]  # the topics and partitions that it writes to


class Runner:
    def __init__(
        self, agent: Agent, inbox: Inbox, transactor: Transactor, on_commit: Callable[[float], None]
    ) -> None:
        self.committed = agent.position
        self.moved_at = 0.0  # when it last committed, or found nothing that it could do
        self.is_held_up = False  # It has records, and waits for someone else, as a monitor may.
        self.open_commit: OpenCommit | None = None
        self._agent, self._inbox, self._transactor = agent, inbox, transactor
        self._on_commit = on_commit
        # The last owner may have left the group behind. But it must never pass what is stored,
        # and an agent that starts with something to commit may not have stored its position.
        self._group_trails, self._group_due = agent.is_idle, 0.0
        self._committing: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._committing.set_result(None)

    async def run(self) -> None:
        """Ends only by an error or by being cancelled. A commit under way outlives both."""
        while True:
            # With a backlog, decide the next batch during this commit. Otherwise let it gather.
            if not self._inbox.has_backlog:
                await asyncio.shield(self._committing)
            before = self._agent.position
            transaction = await self._agent.step(self._inbox)
            self.is_held_up = (
                not transaction and before == self._agent.position < self._inbox.expected
            )
            await asyncio.shield(self._committing)
            if transaction:
                self._start(transaction)
            else:
                self.moved_at = time.monotonic()

    def tend(self) -> None:
        """Bring the group's offset up when no commit comes to do so. Call it regularly."""
        if self._committing.done():
            self._committing.result()
            if self._group_trails and time.monotonic() >= self._group_due:
                self._start(None)

    async def finish(self, timeout: float) -> None:
        """Give the open transaction a while to end, so that the next owner need not abort it."""
        self._start(None)
        await asyncio.wait([self._committing], timeout=timeout)
        await cancel(self._committing)

    def _start(self, transaction: Transaction | None) -> None:
        self._committing = asyncio.create_task(self._commit(self._committing, transaction))

    async def _commit(self, last: asyncio.Future[None], transaction: Transaction | None) -> None:
        """Commit after `last`, and only if that went well. None moves the group's offset alone."""
        await last
        if transaction is None:
            if self._group_trails:
                await self._publish(Transaction(self.committed), moves_group=True)
            return
        began = time.monotonic()
        await self._publish(transaction, moves_group=began >= self._group_due)
        self.moved_at = time.monotonic()
        self._on_commit(self.moved_at - began)

    async def _publish(self, transaction: Transaction, moves_group: bool) -> None:
        began, offsets = time.monotonic(), transaction.position - self.committed
        self.open_commit, has_committed = OpenCommit(began, transaction.rows.keys()), False
        try:
            await commit(self._transactor, transaction, moves_group)
            has_committed = True
        finally:
            self.open_commit = None
            self._inbox.allowance.took(offsets, time.monotonic() - began, has_committed)
        self.committed = transaction.position
        self._group_trails = not moves_group and (self._group_trails or offsets > 0)
        if moves_group:
            self._group_due = began + _GROUP_SECONDS
