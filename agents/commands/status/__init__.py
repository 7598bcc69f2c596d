"""`glbstream status`: show how each pool and each agent is doing."""

from typing import TYPE_CHECKING, Annotated

import typer

from glbstream.cli import options
from glbstream.cli.terminal import say_json
from glbstream.errors import InputError
from glbstream.settings import Settings
from glbstream.text import quoted

from ...telemetry import hints
from ..common import Broker, Name, on_kafka

if TYPE_CHECKING:
    from ...kafka.broker_log import KafkaLog


def status(
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Annotated[str | None, typer.Option(help="Show only this pool.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Show it again every second.")] = False,
) -> None:
    """Show what needs attention in each pool, then its jobs and machines, and each agent's lag.

    Example: glbstream status --watch
    """
    import asyncio

    from rich.console import Console

    from .report import render
    from .watcher import Watcher

    async def show(log: "KafkaLog") -> None:
        await log.find(log.topics.diagnostics)
        watcher, console = Watcher(log), Console(highlight=False, soft_wrap=True)
        while True:
            found = await watcher.status()
            found.pools = [report for report in found.pools if pool in (None, report.pool)]
            if pool is not None and not found.pools and not watch:
                raise InputError(f"The monitor has not reported a pool {quoted(pool)}.")
            if as_json:
                say_json(found)
            else:
                with console:  # One write, so that it does not flicker.
                    if watch:
                        console.clear()
                    console.print(render(found, hints.carried()))
            if not watch:
                return
            await asyncio.sleep(1)

    on_kafka(Settings.load(config, broker=broker, name=name), show)
