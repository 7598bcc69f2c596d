"""What these commands share: the selector's flags, the index, and the words for a status."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from glbstream.cli.terminal import say, warn
from glbstream.settings import Settings
from glbstream.status import JobStatus

from ..common import ids_meant, on_kafka

if TYPE_CHECKING:
    from ...client.link import Link
    from ...client.operations.acting import Tally
    from ...index import Index, Selector
    from ...kafka.broker_log import KafkaLog
T = TypeVar("T")


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Which jobs")


Ids = Annotated[list[str] | None, typer.Argument(metavar="[ID...]", help="Only these jobs.")]
AnyPool = Annotated[str | None, _flag("NAME", "Of this pool. Default: of any.")]
State = Annotated[
    list[str] | None,
    _flag("STATE,...", "blocked, waiting, running, finished, failed or cancelled."),
]
Kind = Annotated[str | None, _flag("NAME", "Of this kind.")]
Owner = Annotated[str | None, _flag("NAME", "Of this owner.")]
Batch = Annotated[str | None, _flag("NAME", "Of this batch.")]
Machine = Annotated[str | None, _flag("NAME", "That run, or last ran, on this machine.")]
Since = Annotated[str | None, _flag("TIME", "That came, started or ended since 15m, 2h or a date.")]
Error = Annotated[str | None, _flag("TEXT", "Whose error has this in it. * stands for any text.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only count.")]


def selector_of(context: typer.Context) -> "Selector":
    """From a command's flags, which have the names of the conditions."""
    from ...index.selector import Conditions, Selector

    given = {name: context.params[name] for name in Conditions.__annotations__}
    given["state"] = given["state"] or None
    ids = [id for text in context.params["ids"] or () for id in ids_meant(text)]
    return Selector.of(ids or None, **given)


def on_index(settings: Settings, command: Callable[["KafkaLog", "Index"], Awaitable[T]]) -> T:
    from ...index import Index, cache_folder

    async def run(log: "KafkaLog") -> T:
        async with aclosing(Index(log, cache_folder(settings))) as index:
            return await command(log, index)

    return on_kafka(settings, run)


def on_link(settings: Settings, command: Callable[["Link", "Index"], Awaitable[T]]) -> T:
    """For a command that writes. Unlike a client, it makes no topic for a mistyped name."""
    from ...client.link import Link
    from ...kafka.broker_log import KafkaLog

    async def run(_: KafkaLog, index: "Index") -> T:
        async with Link(settings, KafkaLog(settings)) as link:
            return await command(link, index)

    return on_index(settings, run)


def jobs_counted(count: int) -> str:
    return f"{count:,} job" if count == 1 else f"{count:,} jobs"


def say_tally(tally: "Tally", did: str, would: str, is_dry: bool) -> None:
    say(f"{f'Would {would}' if is_dry else did} {jobs_counted(tally.count)}.")
    for why, count in (+tally.left).items():
        warn(f"{count:,} more {why}.")


def progress_of(job: JobStatus) -> str:
    return f"{job.progress.fraction:.0%} {job.progress.text}".strip() if job.progress else ""
