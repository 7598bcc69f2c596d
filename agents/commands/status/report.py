"""What the monitor last reported, and how far behind each agent is."""

import contextlib
from collections.abc import Iterator

import msgspec
from msgspec import Struct
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from glbstream.diagnostics import Diagnostics
from glbstream.text import printable
from glbstream.views import health, paper
from glbstream.views.wording import number, ratio

from ...log.protocol import Log, scan
from ...telemetry.hints import hint
from .flow import table, time_and_health

_POOLS_IN_FULL = 5
_MACHINES = 20
_BAR = 30


class Lag(Struct):
    partition: int
    dispatcher: int
    monitor: int


class Status(Struct):
    name: str
    lag: list[Lag]
    pools: list[Diagnostics]


class Watcher:
    """Reads the status, and later only what has changed."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._read_to: dict[int, int] = {}
        self._latest: dict[bytes | None, bytes] = {}

    async def status(self) -> Status:
        log, lags = self._log, []
        for partition in range(log.partitions):
            start, end = await log.bounds(log.topics.jobs, partition)
            groups = (log.topics.name, log.topics.monitor_group)
            positions = [await log.group_position(group, partition) for group in groups]
            lags.append(Lag(partition, *(max(0, end - (at or start)) for at in positions)))
            end = (await log.bounds(log.topics.diagnostics, partition))[1]
            async for records in scan(
                log, log.topics.diagnostics, partition, self._read_to.get(partition, 0), end
            ):
                self._latest.update((record.key, record.value or b"") for record in records)
            self._read_to[partition] = end
        return Status(
            log.topics.name, lags, sorted(self._reports(), key=lambda report: report.pool)
        )

    def _reports(self) -> Iterator[Diagnostics]:
        for value in self._latest.values():
            with contextlib.suppress(msgspec.MsgspecError):
                yield msgspec.json.decode(value, type=Diagnostics)


def render(status: Status) -> RenderableType:
    dispatcher = sum(lag.dispatcher for lag in status.lag)
    monitor = sum(lag.monitor for lag in status.lag)
    head = Text(
        f"Lag of {status.name}, in records: dispatcher {dispatcher:,}, monitor {monitor:,}."
    )
    if not status.pools:
        return Group(head, Text("No monitor has reported on a pool yet."))
    parts: list[RenderableType] = [head]
    is_short = len(status.pools) <= _POOLS_IN_FULL
    if not is_short and (timed := [report for report in status.pools if report.flow]):
        parts += ["", _overview(timed)]
    for report in status.pools:
        if report.flow and report in status.pools[:_POOLS_IN_FULL]:
            parts += ["", *time_and_health(report)]
        else:
            concerns = health.concerns(report)
            parts += [Text(printable(f"{report.pool}: {text}"), style="red") for text in concerns]
    parts += ["", _balance(status.pools)]
    for report in status.pools[:_POOLS_IN_FULL]:
        if note := health.about_estimates(report):
            parts.append(Text(f"{printable(report.pool)}: {note}"))
    if any(report.rejected for report in status.pools):
        parts.append(
            Text(f"To see why some were rejected: {hint('tail --dead-letters --no-follow')}")
        )
    for report in (report for report in status.pools[:_POOLS_IN_FULL] if not report.flow):
        parts += [
            "",
            Text(f"{printable(report.pool)}: {report.load} load", style="bold"),
            _terms(report),
            "",
            _bars(report),
        ]
    if not is_short:
        parts += ["", Text("Use --pool to see another pool's machines.")]
    return Group(*parts)


def _overview(reports: list[Diagnostics]) -> Table:
    names = ["waiting", "running", "oldest wait", "mean response", "p99 response"]
    figures = {report.pool: health.figures_of(report) for report in reports}
    rows = [[pool, *(own[name] for name in names)] for pool, own in figures.items()]
    return table([["pool", *names], *rows], "<")


def _balance(reports: list[Diagnostics]) -> Table:
    rows = [["pool", "policy", "jobs", "rejected", "norm", "lower bound", "regret", "ratio"]]
    for report in reports:
        cells = [report.pool, report.policy, f"{report.jobs:,}", f"{report.rejected:,}"]
        cells += map(number, (report.norm, report.lower_bound, report.regret))
        rows.append([*cells, ratio(report) if report.jobs else "-"])
    return table(rows, "<<")


def _terms(report: Diagnostics) -> Table:
    grid = Table.grid(padding=(0, 2))
    for justify in ("left", "right", "left"):
        grid.add_column(justify=justify, overflow="fold")
    for term in paper.terms(report):
        grid.add_row(*(Text(printable(cell)) for cell in term))
    return grid


def _bars(report: Diagnostics) -> Table:
    loads = report.loads
    names = [
        name for name in loads if report.states.get(name) != "removed" or name in report.open_jobs
    ]
    # Those that are draining come first, because someone is waiting for them.
    ranked = sorted(names, key=lambda name: (name not in report.states, -loads[name]))
    shown, top = set(ranked[:_MACHINES]), max((loads[name] for name in names), default=0.0)
    grid = Table.grid(padding=(0, 2))
    for justify in ("left", "left", "right", "left"):
        grid.add_column(justify=justify)
    for name in (name for name in names if name in shown):
        bar = "█" * round(_BAR * loads[name] / top) if top else ""
        cells = (
            Text(printable(name)),
            Text(bar, style="cyan"),
            number(loads[name]),
            report.states.get(name, ""),
        )
        grid.add_row(*cells)
    if more := len(names) - len(shown) + report.machines_left_out:
        grid.add_row(f"{more:,} more", "", "", "see --json")
    return grid
