"""`glbstream job`: tell one job's story."""

from typing import Annotated

import typer

from glbstream.cli import options
from glbstream.cli.terminal import say, say_json
from glbstream.errors import GlbstreamError
from glbstream.settings import Settings
from glbstream.text import quoted

from .common import Broker, Name, Pool, ids_meant, on_kafka


def job(
    id: Annotated[str, typer.Argument(metavar="ID", help="The job's id.")],
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: Pool = "default",
    as_json: options.Json = False,
) -> None:
    """Tell one job's story: when it came, where it ran, and how it ended.

    Example: glbstream job a1
    """
    from ..client.story import standing, story

    settings = Settings.load(config, broker=broker, name=name)
    steps = on_kafka(settings, lambda log: story(log, pool, ids_meant(id)))
    if not steps:
        raise GlbstreamError(
            f"Kafka holds nothing about a job {quoted(id)} in the pool {quoted(pool)}. "
            "Check the id, --pool and --name."
        )
    for step in steps:
        say_json(step) if as_json else say(f"{step.time or '-'}  {step.text}")
        if not as_json and step.event == "result":
            for line in (step.record.traceback or "").splitlines():
                say(f"    {line}")
    if not as_json and (now := standing(steps)):
        say(now)
