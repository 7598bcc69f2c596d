"""The part of `status` that tells time and health, for a pool whose jobs finish."""

from collections.abc import Iterator, Sequence

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from glbstream.diagnostics.figures import Diagnostics, Flow
from glbstream.text import printable
from glbstream.views import health

_MACHINES, _GROUPS, _FAILURES = 20, 10, 5
_FIGURES_IN_ROW = 7
_BAR = 10


def table(rows: Sequence[Sequence[str]], align: str) -> Table:
    """A header and its rows. Columns past the end of `align` are set right."""
    made = Table(box=None, pad_edge=False)
    for title, side in zip(rows[0], align.ljust(len(rows[0]), ">"), strict=True):
        made.add_column(title, justify="left" if side == "<" else "right", overflow="fold")
    for row in rows[1:]:
        made.add_row(*(Text(printable(cell)) for cell in row))
    return made


def time_and_health(report: Diagnostics) -> Iterator[RenderableType]:
    flow = report.flow
    assert flow
    yield Text(f"{printable(report.pool)}: {report.load} load. {health.fleet(flow)}.", style="bold")
    yield Text(health.headline(flow))
    yield from (Text(printable(text), style="red") for text in health.concerns(report))
    figures = list(health.figures_of(report).items())
    for part in (figures[:_FIGURES_IN_ROW], figures[_FIGURES_IN_ROW:]):
        yield from ("", table(list(zip(*part, strict=True)), ""))
    if flow.machines:
        yield from ("", _machines(report, flow))
    if any(group.name or group.backlog for group in flow.groups):
        yield from ("", table(health.group_table(flow, _GROUPS), "<"))
    if flow.failures:
        yield from ("", Text("Recent failures", style="bold"))
        yield table(health.failure_table(flow)[: _FAILURES + 1], "<<<><")


def _machines(report: Diagnostics, flow: Flow) -> Table:
    rows = [["machine", "state", "slots in use", "waiting", "busy", ""]]
    for name in health.most_telling(flow, _MACHINES):
        use = flow.machines[name]
        state = report.states.get(name, use.state) if use.state == "draining" else use.state
        if report.load == "open":
            state += f", {report.open_jobs.get(name, 0):,} open"
        jobs = f"{use.running:,} of {use.slots:,}", f"{use.waiting:,}"
        rows.append([name, state, *jobs, f"{use.busy:.0%}", "█" * round(_BAR * use.busy)])
    if more := sum(flow.states.values()) - (len(rows) - 1):
        rows.append([f"{more:,} more", "see --json", "", "", "", ""])
    return table(rows, "<<>>><")
