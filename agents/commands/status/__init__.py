"""`glbstream status`: show how each pool and each agent is doing."""

from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from glbstream.cli import options
from glbstream.errors import InputError
from glbstream.settings import Settings
from glbstream.text import quoted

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
    """Show each pool's waiting jobs, machines, failures and balance, and each agent's lag.

    Example: glbstream status --watch
    """
    import asyncio

    from rich.console import Console

    from .report import Watcher, render

    async def show(log: "KafkaLog") -> None:
        await log.find(log.topics.diagnostics)
        watcher, console = Watcher(log), Console(highlight=False)
        while True:
            found = await watcher.status()
            found.pools = [report for report in found.pools if pool in (None, report.pool)]
            if pool is not None and not found.pools and not watch:
                raise InputError(f"The monitor has not reported a pool {quoted(pool)}.")
            if as_json:
                print(msgspec.json.encode(found).decode(), flush=True)
            else:
                with console:  # One write, so that it does not flicker.
                    if watch:
                        console.clear()
                    console.print(render(found))
            if not watch:
                return
            await asyncio.sleep(1)

    on_kafka(Settings.load(config, broker=broker, name=name), show)
