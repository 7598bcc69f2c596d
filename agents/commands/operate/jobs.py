"""`glbstream jobs`: list or count the queue pools' jobs."""

import shutil
import sys
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from glbstream.cli import options
from glbstream.cli.terminal import say, say_json, say_table, warn
from glbstream.settings import Settings
from glbstream.status import JobStatus, error_pattern
from glbstream.text import abridged, harmless_json

from ..common import Broker, Name
from . import common

if TYPE_CHECKING:
    from ...index import Index, Selector

_PAGE = 50
_NAME_WIDTH, _LEAST_WIDTH, _GROUP_WIDTH = 64, 60, 300


def jobs(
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
    group_by: Annotated[
        str | None,
        typer.Option(metavar="FIELD", help="Count by error, why, state, kind or another field."),
    ] = None,
    limit: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="The most rows. Default: 50, or all with --json."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """List the queue pools' jobs, the newest first.

    Example: glbstream jobs --state failed --since 1h --group-by error
    """
    from ...client.operations.looking import refresh

    settings, selector = (
        Settings.load(config, broker=broker, name=name),
        common.selector_of(context),
    )
    most = limit or (None if as_json else _PAGE)

    async def run(_: object, index: "Index") -> None:
        await refresh(index, selector.pool, warn)
        if group_by is not None:
            _say_groups(group_by, await index.groups(selector, group_by), most, as_json)
        elif as_json:
            await _say_json(index, selector, most)
        else:
            found = await index.jobs(selector, most)
            _say_jobs(found)
            _say_total(len(found), await index.count(selector) if len(found) == most else 0)

    common.on_index(settings, run)


async def _say_json(index: "Index", selector: "Selector", limit: int | None) -> None:
    def write(page: list[JobStatus]) -> None:
        sys.stdout.buffer.write(harmless_json(msgspec.json.Encoder().encode_lines(page)))

    if limit:
        write(await index.jobs(selector, limit))
        return
    async for page in index.pages(selector, 5000):
        write(page)


def _say_groups(
    field: str, groups: Sequence[tuple[str | None, int]], limit: int | None, as_json: bool
) -> None:
    from glbstream.views.attention import uncoloured

    for value, count in groups[:limit]:
        example = value if field == "error" else None
        name = error_pattern(example) if example else value
        if as_json:
            say_json({field: name, "jobs": count} | ({"example": example} if example else {}))
            continue
        say(f"{count:>9,}  {'-' if name is None else abridged(name, _GROUP_WIDTH)}")
        if example and example != name:
            say(f"{'':9}  such as: {abridged(' '.join(uncoloured(example).split()), _GROUP_WIDTH)}")
    if not as_json:
        _say_total(len(groups[:limit]), len(groups))


def _say_total(shown: int, total: int) -> None:
    if not shown:
        say("No job matches.")
    elif total > shown:
        say(f"These are {shown:,} of {total:,}. --limit shows more.")


def _say_jobs(found: Sequence[JobStatus]) -> None:
    """A column that would be empty is left out."""
    has_pools = any(job.pool != "default" for job in found)
    columns: dict[str, list[str | None]] = {
        "id": [str(job.id) for job in found],
        "pool": [job.pool if has_pools else None for job in found],
        **{n: [getattr(job, n) for job in found] for n in ("state", "kind", "owner", "batch")},
        "machine": [job.machine for job in found],
        "submitted": [_moment(job.submitted) for job in found],
    }
    shown = [
        [title, *(abridged(cell or "-", _NAME_WIDTH) for cell in cells)]
        for title, cells in columns.items()
        if any(cells)
    ]
    used = sum(max(map(len, column)) + 2 for column in shown) + 2
    width = max(shutil.get_terminal_size((160, 24)).columns - used, _LEAST_WIDTH)
    notes = [_note(job) for job in found]
    shown.append(["", *(abridged(" ".join(note.split()), width) for note in notes)])
    if found:
        say_table(list(zip(*shown, strict=True)), align="<" * len(shown))


def _note(job: JobStatus) -> str:
    return job.error or job.why or (common.progress_of(job) if job.state == "running" else "")


def _moment(seconds: float | None) -> str | None:
    try:
        return None if seconds is None else f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M:%S}"
    except (OverflowError, ValueError, OSError):  # A producer's clock may say anything.
        return None
