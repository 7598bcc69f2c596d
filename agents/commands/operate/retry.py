"""`glbstream retry`: run failed jobs again."""

from typing import TYPE_CHECKING

import typer

from glbstream.cli import options
from glbstream.cli.terminal import warn
from glbstream.errors import GlbstreamError
from glbstream.settings import Settings
from glbstream.text import quoted

from ..common import Broker, Name
from . import common

if TYPE_CHECKING:
    from ...client.link import Link
    from ...index import Index


def retry(
    context: typer.Context,
    ids: common.Ids = None,
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: common.AnyPool = None,
    state: common.State = None,
    kind: common.Kind = None,
    owner: common.Owner = None,
    batch: common.Batch = None,
    machine: common.Machine = None,
    since: common.Since = None,
    error: common.Error = None,
    dry_run: common.DryRun = False,
) -> None:
    """Run failed jobs again, with their payloads and headers. It is safe to repeat.

    The jobs that those failures cancelled run too.

    Example: glbstream retry --error "No space left" --since 2h
    """
    from ...client.operations.acting import MOVED_ON, Action
    from ...index import Selector

    settings, selector = (
        Settings.load(config, broker=broker, name=name),
        common.selector_of(context),
    )

    async def run(link: "Link", index: "Index") -> None:
        tally = await Action(link, index, warn, dry_run).retry(selector)
        common.say_tally(tally, "Retried", "retry", dry_run)
        named = await index.jobs(Selector(selector.ids, selector.pool)) if ids else []
        if not tally.count and len(named) == 1:
            warn(f"Job {quoted(named[0].id)} is {named[0].state}.")
        known = {str(job.id) for job in named}
        if unknown := [text for text in ids or () if text not in known]:
            more = f", nor {len(unknown) - 1:,} of the others" if len(unknown) > 1 else ""
            raise GlbstreamError(f"There is no job {quoted(unknown[0])}{more}. Check the id.")
        if (+tally.left).keys() - {MOVED_ON}:
            raise typer.Exit(1)

    common.on_link(settings, run)
