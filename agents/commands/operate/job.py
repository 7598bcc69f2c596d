"""`glbstream job`: tell one job's story."""

from typing import TYPE_CHECKING, Annotated

import typer

from glbstream.cli import options
from glbstream.cli.terminal import say, say_json, warn
from glbstream.errors import GlbstreamError
from glbstream.settings import Settings
from glbstream.status import JobStatus
from glbstream.text import quoted

from ..common import Broker, Name, ids_meant
from . import common

if TYPE_CHECKING:
    from ...client.operations.story import Story


def job(
    id: Annotated[str, typer.Argument(metavar="ID", help="The job's id.")],
    config: options.Config = None,
    broker: Broker = None,
    name: Name = None,
    pool: common.AnyPool = None,
    as_json: options.Json = False,
) -> None:
    """Tell one job's story: when it came, where it ran, and how it stands.

    Example: glbstream job a1
    """
    from ...client.operations.story import stories
    from ...index import Selector

    settings = Settings.load(config, broker=broker, name=name)
    selector = Selector.of(ids_meant(id), pool=pool)
    found = common.on_index(settings, lambda log, index: stories(log, index, selector, warn))
    if not found:
        where = "any pool" if pool is None else f"the pool {quoted(pool)}"
        raise GlbstreamError(
            f"Kafka holds nothing about a job {quoted(id)} in {where}. Check the id and --name."
        )
    if as_json:  # A step does not name its pool, so another pool's must not pass for the default's.
        found = [story for story in found if story.pool == "default"] or found
    for story in found:
        if as_json:
            for step in story.steps:
                say_json(step)
            continue
        if pool is None and (len(found) > 1 or story.pool != "default"):
            say(f"In the pool {quoted(story.pool)}:")
        _say_story(story)


def _say_story(story: "Story") -> None:
    for step in story.steps:
        say(f"{step.time or '-'}  {step.text}")
        if step.event == "result":
            for line in (step.record.traceback or "").splitlines():
                say(f"    {line}")
    for status in story.statuses:
        say(_standing(status))


def _standing(job: JobStatus) -> str:
    if job.state == "running":
        done = f" Its progress: {common.progress_of(job)}" if job.progress else ""
        return f"It is running on {job.machine}, and has no result yet.{done}"
    if job.state in ("finished", "failed"):
        return f"It has {job.state}."
    return f"It is {job.state}. {job.why or ''}".strip()
