"""The status as lines of text. What someone can act on comes first."""

from collections.abc import Iterator, Sequence

from rich.text import Text

from glbstream.cli.terminal import aligned
from glbstream.diagnostics import Diagnostics
from glbstream.views import attention, health, paper
from glbstream.views.commands import Commands
from glbstream.views.tables import tables
from glbstream.views.wording import counted, number, ratio

from . import flow
from .flow import columns, line
from .watcher import Status

_POOLS_IN_FULL = 5
_MACHINES = 20
_BAR = 30


def render(status: Status, flags: Sequence[str] = ()) -> Text:
    """`flags` go into each command that it shows."""
    return Text("\n").join(_lines(status, flags))


def _lines(status: Status, flags: Sequence[str]) -> Iterator[Text]:
    dispatcher = sum(lag.dispatcher for lag in status.lag)
    monitor = sum(lag.monitor for lag in status.lag)
    yield line(f"Lag of {status.name}, in records: dispatcher {dispatcher:,}, monitor {monitor:,}.")
    if not status.pools:
        yield line("No monitor has reported on a pool yet.")
    # No pool that has something wrong is left out for its name.
    pools = sorted(status.pools, key=lambda report: not _is_troubled(report))
    for report in pools[:_POOLS_IN_FULL]:
        yield from _pool(status, report, Commands(report.pool, flags))
    if rest := pools[_POOLS_IN_FULL:]:
        yield from (line(), line("For more of one of these pools, use --pool.", "bold"))
        for report in rest:
            yield from _in_brief(status, report, Commands(report.pool, flags))
        if timed := [report for report in rest if report.flow]:
            yield from _overview(timed)
        if placing := [report for report in rest if report.load != "queue"]:
            yield from _balance(placing)


def _is_troubled(report: Diagnostics) -> bool:
    has_failed = bool(report.flow and report.flow.failed_jobs)
    return has_failed or any(attention.concerns(report, Commands()))


def _in_brief(status: Status, report: Diagnostics, command: Commands) -> Iterator[Text]:
    if (fresh := status.freshness.get(report.pool)) and fresh.is_stale:
        yield line(f"{report.pool}: {fresh.text}", "red")
    yield from flow.items(attention.concerns(report, command), f"{report.pool}: ")


def _pool(status: Status, report: Diagnostics, command: Commands) -> Iterator[Text]:
    timed = report.flow
    fleet = f" {health.fleet(timed)}." if timed else ""
    yield from (line(), line(f"{report.pool}: {report.load} load.{fleet}", "bold"))
    if (fresh := status.freshness.get(report.pool)) and fresh.text:
        yield line(fresh.text, "bold red" if fresh.is_stale else "")
    if timed:
        yield line(health.headline(timed))
    yield from flow.items(attention.concerns(report, command))
    if timed:
        yield from flow.failed_jobs(timed, command)
    if report.rejected:
        why = command("tail", dead_letters=True, no_follow=True, pool=None)
        yield line(f"The pool has rejected {counted(report.rejected, 'event')}. To see why: {why}")
    if timed:
        yield from flow.figures(report)
        yield from flow.machines(report, timed)
    for table in tables(report, command):
        yield from flow.table(table)
    if report.load != "queue":
        yield from _balance([report])
        yield from (line(), *map(line, aligned(paper.terms(report), "<><")))
    if not timed:
        yield from _bars(report)


def _overview(reports: list[Diagnostics]) -> Iterator[Text]:
    names = ["waiting", "running", "failed", "oldest wait", "mean response", "p99 response"]
    figures = {report.pool: health.figures_of(report) for report in reports}
    rows = [[pool, *(own.get(name, "-") for name in names)] for pool, own in figures.items()]
    return columns([["pool", *names], *rows])


def _balance(reports: list[Diagnostics]) -> Iterator[Text]:
    rows = [["pool", "policy", "jobs", "rejected", "norm", "lower bound", "regret", "ratio"]]
    for report in reports:
        cells = [report.pool, report.policy, f"{report.jobs:,}", f"{report.rejected:,}"]
        cells += map(number, (report.norm, report.lower_bound, report.regret))
        rows.append([*cells, ratio(report) if report.jobs else "-"])
    return columns(rows, "<<")


def _bars(report: Diagnostics) -> Iterator[Text]:
    loads = report.loads
    names = [
        name for name in loads if report.states.get(name) != "removed" or name in report.open_jobs
    ]
    # Those that are draining come first, because someone is waiting for them.
    ranked = sorted(names, key=lambda name: (name not in report.states, -loads[name]))
    shown, top = set(ranked[:_MACHINES]), max((loads[name] for name in names), default=0.0)
    rows = [["machine", "", "load", ""]]
    for name in (name for name in names if name in shown):
        bar = "█" * round(_BAR * loads[name] / top) if top else ""
        rows.append([name, bar, number(loads[name]), report.states.get(name, "")])
    yield from columns(rows, "<<><")
    if more := len(names) - len(shown) + report.machines_left_out:
        yield line(f"{more:,} more: see --json")
