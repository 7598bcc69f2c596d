"""A pool as its agents last wrote it down."""

import asyncio
from typing import TYPE_CHECKING

import msgspec

from glbstream.api.state import PoolState
from glbstream.errors import GlbstreamError
from glbstream.text import quoted

from ..kafka.patience import patiently
from ..log.columns import Record
from ..log.outputs import home
from ..log.protocol import Log, scan
from ..telemetry.hints import hint
from .link import Link
from .look_back import keyed

if TYPE_CHECKING:
    from glbstream.diagnostics import Diagnostics


def _value(record: Record) -> bytes | None:
    return record.value


_REPORTS = keyed(_value)


async def state(link: Link, pool: str) -> PoolState:
    await _require(link.log, link.log.topics.dispatcher_state)
    return await patiently(lambda: read_state(link.log, pool))


async def read_state(log: Log, pool: str) -> PoolState:
    """This reads the whole table of the pool's partition."""
    from ..partition import store

    table, topic, at = store.Changelog(), log.topics.dispatcher_state, home(pool, log.partitions)
    async for records in scan(log, topic, at, stop=await log.settled_end(topic, at)):
        table.feed(records)

    def restore() -> PoolState:
        from glbstream.engine.pool import PoolCore  # It loads numba, which takes a moment.

        table.check()
        if (stored := table.take()[0].get(pool)) is None:
            raise GlbstreamError(f"The pool {pool!r} has had no event yet.")
        return PoolState.of(PoolCore.restore(pool, stored, log.topics))

    return await asyncio.to_thread(restore)


async def diagnostics(link: Link, pool: str) -> "Diagnostics":
    from glbstream.diagnostics import Diagnostics

    await _require(link.log, topic := link.log.topics.diagnostics)
    if not (value := await link.look_back(topic, pool, _REPORTS).find(pool.encode())):
        raise GlbstreamError(f"The monitor has not reported a pool {quoted(pool)}.")
    try:
        return msgspec.json.decode(value, type=Diagnostics)
    except msgspec.MsgspecError as error:
        raise GlbstreamError(
            f"The last report on the pool {quoted(pool)} cannot be read ({error}). "
            "Use the same version of glbstream as the monitor."
        ) from None


async def _require(log: Log, topic: str) -> None:
    if not await patiently(lambda: log.count_partitions(topic)):
        raise GlbstreamError(
            f"There is no topic {topic}, or we may not see it. "
            f"Start `{hint('worker')}`, or check the name and the ACLs."
        )
