"""Taking a machine out of use, and putting it back."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from glbstream.errors import GlbstreamError, InputError
from glbstream.events import Machine
from glbstream.text import quoted, suggestion

from ...telemetry.hints import hint
from .. import pool_views
from ..link import Link
from .looking import PATIENCE

if TYPE_CHECKING:
    from glbstream.diagnostics import Diagnostics

Report = Callable[[], Awaitable["Diagnostics"]]
_ASK_EVERY, _JOIN_SECONDS = 0.2, 2.0
_SUGGESTED_AMONG = 20


async def drain(
    link: Link, report: Report, pool: str, name: str, wait: bool = False, undo: bool = False
) -> int:
    """Returns how many jobs the machine still has, once the monitor has seen the change."""
    if wait and undo:
        raise InputError("There is nothing to wait for in undoing a drain. Give only one.")
    _, row = link.row(Machine(name, state="active" if undo else "draining", pool=pool))
    latest = await _require(link, report, pool, name)
    if wait and latest.load == "total":
        raise InputError(f"The pool {quoted(pool)} has jobs that never end, so none would drain.")
    await link.sender(link.partition(pool)).send([row])
    give_up_at = time.monotonic() + 3 * PATIENCE
    while (name in (latest := await report()).states) == undo and not _is_left_out(latest, name):
        if time.monotonic() > give_up_at:
            raise GlbstreamError(
                f"The change was sent, and no worker has confirmed it. See: {hint('status')}"
            )
        await asyncio.sleep(_ASK_EVERY)
    while (jobs := await _jobs_on(link, latest, name)) and wait:
        await asyncio.sleep(_ASK_EVERY)
        latest = await report()
        if name not in latest.states and not _is_left_out(latest, name):
            raise GlbstreamError(f"Machine {quoted(name)} was put back to work meanwhile.")
    return jobs


async def _require(link: Link, report: Report, pool: str, name: str) -> "Diagnostics":
    """An event with a name that the pool does not know would add a machine."""
    give_up_at = time.monotonic() + _JOIN_SECONDS
    while True:
        latest = await report()
        loads = (
            (await pool_views.state(link, pool)).loads if latest.machines_left_out else latest.loads
        )
        names = [own for own in loads if latest.states.get(own) != "removed"]
        if name in names:
            return latest
        if time.monotonic() > give_up_at:
            advice = suggestion(name, names) if names else "It has none."
            if len(names) > _SUGGESTED_AMONG and advice.startswith("Use"):
                advice = f"See: {hint('status', pool)}"
            raise InputError(f"The pool {quoted(pool)} has no machine {quoted(name)}. {advice}")
        await asyncio.sleep(_ASK_EVERY)


def _is_left_out(report: "Diagnostics", name: str) -> bool:
    return bool(report.machines_left_out) and name not in report.loads


async def _jobs_on(link: Link, report: "Diagnostics", name: str) -> int:
    """A report on very many machines has room for only some."""
    if _is_left_out(report, name):
        return int(bool((await pool_views.state(link, report.pool)).open_loads.get(name)))
    return report.open_jobs.get(name, 0)
