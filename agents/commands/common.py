"""What the commands share: their flags for Kafka, and the connection to it."""

from collections.abc import Awaitable, Callable
from itertools import pairwise, takewhile
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand

from glbstream.errors import InputError
from glbstream.settings import Settings
from glbstream.status import ids_meant as ids_meant
from glbstream.text import quoted

from ..telemetry import hints

if TYPE_CHECKING:
    from ..kafka.broker_log import KafkaLog
T = TypeVar("T")

Broker = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="Default: localhost:9092. Give one, or several with commas."
    ),
]
Name = Annotated[
    str | None,
    typer.Option(
        "--name", metavar="NAME", help="The consumer group, and the topics' prefix. Default: glb."
    ),
]


Pool = Annotated[str, typer.Option(metavar="NAME", help="The pool.")]


class KafkaCommand(TyperCommand):
    """It refuses two pools, where the last would win unseen, and passes its flags on to hints."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        own = list(takewhile(lambda word: word != "--", args))
        pools = {value for flag, value in pairwise(own) if flag == "--pool"}
        pools |= {word.removeprefix("--pool=") for word in own if word.startswith("--pool=")}
        if len(pools) > 1 and any(p.name == "pool" and not p.multiple for p in self.params):
            named = " and ".join(map(quoted, sorted(pools)[:2]))
            raise InputError(f"--pool takes one pool, and has {named}. Run it once for each.")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        given = [(flag, ctx.params.get(flag)) for flag in ("config", "broker", "name")]
        hints.carry([word for flag, value in given if value for word in (f"--{flag}", str(value))])
        return super().invoke(ctx)


def on_kafka(settings: Settings, command: Callable[["KafkaLog"], Awaitable[T]]) -> T:
    import asyncio

    from ..kafka.broker_log import connected

    async def run() -> T:
        async with connected(settings) as log:
            log.partitions = await log.find(log.topics.jobs)
            return await command(log)

    return asyncio.run(run())
