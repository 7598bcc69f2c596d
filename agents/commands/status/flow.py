"""The part of `status` that tells time and health, for a pool whose jobs finish."""

import time
from collections.abc import Iterable, Iterator, Sequence

from rich.text import Text

from glbstream.cli.terminal import aligned
from glbstream.diagnostics.figures import Diagnostics, Flow
from glbstream.text import printable
from glbstream.views import attention, health
from glbstream.views.commands import Commands
from glbstream.views.tables import Table

_MACHINES, _ERRORS, _ERROR_LINES = 20, 5, 4
_FIGURES_IN_ROW = 6
_BAR = 10


def line(text: str = "", style: str = "") -> Text:
    return Text(printable(text), style)


def columns(rows: Sequence[Sequence[str]], align: str = "<") -> Iterator[Text]:
    """A header and its rows, after an empty line. No name is broken, however narrow the screen."""
    header, *rest = aligned(rows, align)
    yield from (line(), line(header, "bold"), *map(line, rest))


def table(own: Table) -> Iterator[Text]:
    empty, *rest = columns(own.rows, own.align)
    yield from (empty, line(own.title, "bold underline"), *rest)
    if own.note:
        yield line(own.note)


def items(found: Iterable[attention.Item], prefix: str = "") -> Iterator[Text]:
    for item in found:
        yield line(prefix + item.text, "red")
        for text in (item.error or "").expandtabs().splitlines()[-_ERROR_LINES:]:
            yield line(f"  | {text}")
        yield from (line(f"  $ {command}", "cyan") for command in item.commands)


def failed_jobs(flow: Flow, command: Commands) -> Iterator[Text]:
    yield from items(
        attention.failed(own, command, time.time()) for own in flow.failed_jobs[:_ERRORS]
    )
    if len(flow.failed_jobs) > _ERRORS:
        yield line("Jobs have failed with other errors too.", "red")
        yield line(f"  $ {command('jobs', state='failed', group_by='error')}", "cyan")


def figures(report: Diagnostics) -> Iterator[Text]:
    named = list(health.figures_of(report).items())
    for first in range(0, len(named), _FIGURES_IN_ROW):
        yield from columns(list(zip(*named[first : first + _FIGURES_IN_ROW], strict=True)), "")


def machines(report: Diagnostics, flow: Flow) -> Iterator[Text]:
    rows = [["machine", "state", "slots in use", "waiting", "busy", ""]]
    for name in health.most_telling(flow, _MACHINES):
        use = flow.machines[name]
        state = report.states.get(name, use.state) if use.state == "draining" else use.state
        if report.load == "open":
            state += f", {report.open_jobs.get(name, 0):,} open"
        jobs = health.slots_in_use(use.running, use.stopping, use.slots), f"{use.waiting:,}"
        rows.append([name, state, *jobs, f"{use.busy:.0%}", "█" * round(_BAR * use.busy)])
    if len(rows) > 1:
        yield from columns(rows, "<<>>><")
    if more := sum(flow.states.values()) - (len(rows) - 1):
        yield line(f"{more:,} more: see --json")
