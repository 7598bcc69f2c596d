"""A pool as its agents last wrote it down."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import msgspec
from aiokafka.errors import KafkaError

from glbstream.api.state import PoolState
from glbstream.errors import GlbstreamError, InputError
from glbstream.status import Forecast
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
    from glbstream.engine.pool import PoolCore

T = TypeVar("T")
_MONITOR_SECONDS, _DISPATCHER_SECONDS = 2.5, 10.0  # for catching up


def _value(record: Record) -> bytes | None:
    return record.value


_REPORTS = keyed(_value)


async def state(link: Link, pool: str) -> PoolState:
    await _require(link.log, link.log.topics.dispatcher_state)
    return await patiently(lambda: read_state(link.log, pool))


async def read_state(log: Log, pool: str) -> PoolState:
    return await _read(log, pool, PoolState.of)


async def forecast(link: Link, pool: str, batch: str | None) -> Forecast | None:
    """It covers all that was sent before. The monitor's report spares reading the whole pool."""
    from glbstream.diagnostics.figures import LISTED

    log, at = link.log, link.partition(pool)
    await link.flushed()
    end = await patiently(lambda: log.settled_end(log.topics.jobs, at))
    if await _passes(log, log.topics.monitor_group, at, end, _MONITOR_SECONDS):
        with contextlib.suppress(GlbstreamError):
            report = await diagnostics(link, pool)
            # An earlier release's monitor lists no owners, and has no forecast.
            if report.load == "queue" and (flow := report.flow) and flow.owners:
                listed = {own.name: own.forecast for own in flow.batches}
                if batch is None or batch in listed:
                    return flow.forecast if batch is None else listed[batch]
                if len(listed) < LISTED:
                    return Forecast(0.0, 0.0, 0.0)
    await _require(log, log.topics.dispatcher_state)
    if await _passes(log, log.topics.name, at, end, _DISPATCHER_SECONDS) is False:
        return None  # The pool may not have heard of the jobs yet.
    return await patiently(lambda: read_forecast(log, pool, batch))


async def read_forecast(log: Log, pool: str, batch: str | None) -> Forecast | None:
    def of(core: "PoolCore") -> Forecast | None:
        if core.queue is None:
            raise InputError(f'The pool {quoted(pool)} has no forecast. It needs load = "queue".')
        return core.queue.view.forecast(batch)

    return await _read(log, pool, of)


async def _passes(log: Log, group: str, partition: int, end: int, patience: float) -> bool | None:
    """Whether an agent passes an offset in time. None if we may not ask."""
    try:
        async with asyncio.timeout(patience):
            while (await log.group_position(group, partition) or 0) < end:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
    except TimeoutError:
        return False
    except KafkaError:
        return None
    return True


async def _read(log: Log, pool: str, view: "Callable[[PoolCore], T]") -> T:
    """This reads the whole table of the pool's partition."""
    from ..partition import store

    table, topic, at = store.Changelog(), log.topics.dispatcher_state, home(pool, log.partitions)
    async for records in scan(log, topic, at, stop=await log.settled_end(topic, at)):
        table.feed(records)

    def restore() -> T:
        from glbstream.engine.pool import PoolCore  # It loads numba, which takes a moment.

        table.check()
        if (stored := table.take()[0].get(pool)) is None:
            raise GlbstreamError(f"The pool {pool!r} has had no event yet.")
        return view(PoolCore.restore(pool, stored, log.topics))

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
