"""`glbstream cancel`: end jobs of a queue pool."""

from typing import Annotated

import typer

from glbstream.cli import options
from glbstream.cli.terminal import say
from glbstream.errors import GlbstreamError
from glbstream.settings import Settings
from glbstream.text import quoted

from .common import Broker, Name, Pool

_SHOWN = 5


def cancel(
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="The jobs' ids.")],
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Pool = "default",
) -> None:
    """End jobs of a queue pool, whether they wait or run.

    Example: glbstream cancel a1 a2
    """
    import asyncio

    from .cancellation import cancel_all

    settings, ids = Settings.load(config, broker=broker, name=name), list(dict.fromkeys(ids))
    statuses, why_not = asyncio.run(cancel_all(settings, pool, ids))
    for text, status in statuses.items():
        say(f"{text}: {status}" if status == "cancelled" else f"{text}: had already {status}")
    if others := [text for text in ids if text not in statuses]:
        named = ", ".join(map(quoted, others[:_SHOWN]))
        if len(others) > _SHOWN:
            named += f" and {len(others) - _SHOWN:,} more"
        raise GlbstreamError(f"The cancellation was sent, but {named} had no result. {why_not}")
