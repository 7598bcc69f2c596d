"""`glbstream pause`, `resume` and `drain`: stop and restart the handing out of jobs."""

import difflib
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from glbstream.cli import options
from glbstream.cli.terminal import say, warn
from glbstream.errors import GlbstreamError
from glbstream.events import Pause, Resume
from glbstream.settings import Settings
from glbstream.text import quoted

from ...telemetry.hints import hint
from ..common import Broker, Name, Pool
from . import common

if TYPE_CHECKING:
    from ...client.link import Link
    from ...index import Index

_PATIENCE = 10.0


def pause(
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Pool = "default",
    kind: common.Kind = None,
    owner: common.Owner = None,
    batch: common.Batch = None,
) -> None:
    """Stop handing out a queue pool's jobs, or some of them. Those that run go on.

    Example: glbstream pause --kind 4k
    """
    _send(Settings.load(config, broker=broker, name=name), Pause(kind, owner, batch, pool))


def resume(
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Pool = "default",
    kind: common.Kind = None,
    owner: common.Owner = None,
    batch: common.Batch = None,
) -> None:
    """End each pause that has these fields or, with none, every pause of the pool.

    Example: glbstream resume --kind 4k
    """
    _send(Settings.load(config, broker=broker, name=name), Resume(kind, owner, batch, pool))


def drain(
    machine: Annotated[str, typer.Argument(metavar="MACHINE", help="The machine's name.")],
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Pool = "default",
    wait: Annotated[bool, typer.Option("--wait", help="Return once its jobs have ended.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Give it jobs again.")] = False,
) -> None:
    """Give a machine no more jobs. It ends those that it has.

    Example: glbstream drain gpu-0 --wait
    """
    from ...client import pool_views
    from ...client.operations import draining

    async def run(link: "Link", _: "Index") -> int:
        report = partial(pool_views.diagnostics, link, pool)
        return await draining.drain(link, report, pool, machine, wait, undo)

    left = common.on_link(Settings.load(config, broker=broker, name=name), run)
    if undo:
        say(f"{machine} takes jobs again.")
    else:
        say(f"{machine} takes no more jobs, and has {common.jobs_counted(left)} left.")


def _send(settings: Settings, event: Pause | Resume) -> None:
    from ...client.awaited_results import not_a_queue
    from ...kafka.broker_log import KafkaLog
    from ..receipts import Receipts, Standing

    async def run(link: "Link", index: "Index") -> None:
        assert isinstance(link.log, KafkaLog)
        before = await _pauses(link, event.pool) if isinstance(event, Resume) else None
        await (receipts := Receipts(link.log)).begin()
        await link.submit([event], on_sent=receipts.note)
        await receipts.await_dispatcher(_PATIENCE)
        for letter in [letter async for letter in receipts.refusals()]:
            raise not_a_queue(event.pool, letter)
        if receipts.standing is not Standing.READ:
            say(f"It was sent, and takes effect when a worker comes to it. See: {hint('status')}")
            return
        say(f"{'Paused' if isinstance(event, Pause) else 'Resumed'} {_scope(event)}.")
        if isinstance(event, Pause):
            await _say_held(index, event)
        elif before is not None:
            _say_ended(event, before)

    common.on_link(settings, run)


async def _say_held(index: "Index", event: Pause) -> None:
    """This shows a mistyped name."""
    from ...index import Selector
    from ...index.selector import UNENDED

    with suppress(GlbstreamError):  # Pausing needs no right to look.
        if await index.refresh(event.pool, _PATIENCE / 3):
            return
        own = Selector(None, event.pool, UNENDED, event.kind, event.owner, event.batch)
        counts = dict(await index.groups(own, "state"))
        running = counts.pop("running", 0)
        say(f"That holds {common.jobs_counted(sum(counts.values()))} back. {running:,} still run.")
        for field, value in () if counts or running else _fields(event).items():
            known = [
                name for name, _ in await index.groups(Selector(pool=event.pool), field) if name
            ]
            if value not in known:
                near = difflib.get_close_matches(value, known, 1)
                advice = f"Did you mean {quoted(near[0])}?" if near else "Check the name."
                warn(
                    f"No job of this pool, ended or not, has the {field} {quoted(value)}. {advice}"
                )


async def _pauses(link: "Link", pool: str) -> list[Pause] | None:
    """As the monitor last reported them, if it has and we may look."""
    from ...client import pool_views

    with suppress(GlbstreamError):
        if flow := (await pool_views.diagnostics(link, pool)).flow:
            return [Pause(own.kind, own.owner, own.batch, pool) for own in flow.pauses]
    return None


def _say_ended(event: Resume, before: list[Pause]) -> None:
    ended = [own for own in before if _fields(event).items() <= _fields(own).items()]
    for own in ended:
        say(f"That ended the pause of {_scope(own)}.")
    if not ended:
        warn("The monitor's last report had no such pause.")
    for own in before:
        if own not in ended:
            warn(f"Still paused: {_scope(own)}.")


def _fields(event: Pause | Resume) -> dict[str, str]:
    fields = {"kind": event.kind, "owner": event.owner, "batch": event.batch}
    return {field: value for field, value in fields.items() if value}


def _scope(event: Pause | Resume) -> str:
    named = " and ".join(f"{field} {quoted(value)}" for field, value in _fields(event).items())
    return (
        f"{named} in the pool {quoted(event.pool)}" if named else f"the pool {quoted(event.pool)}"
    )
