"""`glbstream cancel`: end jobs of a queue pool."""

from typing import Annotated

import typer
from msgspec.structs import replace

from glbstream.cli import options
from glbstream.cli.terminal import say, warn
from glbstream.errors import GlbstreamError
from glbstream.settings import Settings
from glbstream.text import quoted

from ..common import Broker, Name
from . import common

_SHOWN = 5


def cancel(
    context: typer.Context,
    ids: common.Ids = None,
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Default: any pool, but only default for ids."),
    ] = None,
    state: common.State = None,
    kind: common.Kind = None,
    owner: common.Owner = None,
    batch: common.Batch = None,
    machine: common.Machine = None,
    since: common.Since = None,
    error: common.Error = None,
    dry_run: common.DryRun = False,
) -> None:
    """End jobs of a queue pool, whether they wait or run. It is safe to repeat.

    Example: glbstream cancel a1 a2, or glbstream cancel --kind 4k --state waiting
    """
    from ...client.operations.acting import Action

    settings, selector = (
        Settings.load(config, broker=broker, name=name),
        common.selector_of(context),
    )
    if ids:
        selector = replace(selector, pool=pool or "default")
        if replace(selector, ids=None).is_everything and not dry_run:
            _cancel_named(settings, pool or "default", list(dict.fromkeys(ids)))
            return
    tally = common.on_link(
        settings, lambda link, index: Action(link, index, warn, dry_run).cancel(selector)
    )
    common.say_tally(tally, "Cancelled", "cancel", dry_run)


def _cancel_named(settings: Settings, pool: str, ids: list[str]) -> None:
    """This needs no monitor."""
    import asyncio

    from .cancellation import cancel_all

    statuses, why_not = asyncio.run(cancel_all(settings, pool, ids))
    for text, status in statuses.items():
        say(f"{text}: {status}" if status == "cancelled" else f"{text}: had already {status}")
    if others := [text for text in ids if text not in statuses]:
        named = ", ".join(map(quoted, others[:_SHOWN]))
        if len(others) > _SHOWN:
            named += f" and {len(others) - _SHOWN:,} more"
        raise GlbstreamError(f"The cancellation was sent, but {named} had no result. {why_not}")
