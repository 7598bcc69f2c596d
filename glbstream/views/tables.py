"""A pool's tables, for the terminal and the pages. Each has a few rows, however large the pool."""

from collections.abc import Sequence

from msgspec import Struct

from .. import amounts
from ..diagnostics.figures import LISTED, Diagnostics, Failure, Flow, Jobs, Use
from .attention import gist
from .commands import Commands
from .health import duration, forecast, slots_in_use

_GROUPS, _RETRIES, _FULLEST, _RESOURCES = 8, 5, 6, 5
_USUAL = ("cpu", amounts.MEMORY)
UNENDED = ("blocked", "waiting", "running")


class Table(Struct, frozen=True):
    name: str
    title: str
    rows: list[list[str]]  # the first is the header
    align: str = "<"  # of the first columns. The rest are set right.
    # A field of the selector, or "id", with its value for each of the first rows after the header.
    field: str | None = None
    values: list[str | None] = []
    note: str = ""


def tables(report: Diagnostics, command: Commands) -> list[Table]:
    """Those that have something to say."""
    flow = report.flow
    found = [_resources(report)]
    if flow:
        found = [*(table(flow, command) for table in (_batches, _kinds, _owners)), *found]
        found += [_groups(flow), _retries(report, flow)]
    return [table for table in found if len(table.rows) > 1]


def _batches(flow: Flow, command: Commands) -> Table:
    batches = flow.batches
    columns = {
        "finished": [f"{own.finished:,}" for own in batches],
        "failed": [f"{own.failed:,}" for own in batches],
        "cancelled": [f"{own.cancelled:,}" for own in batches],
        "ends in": [forecast(own.forecast) if own.forecast else "not known" for own in batches],
    }
    return _of_jobs(flow, command, "batch", "Batches", batches, columns)


def _kinds(flow: Flow, command: Commands) -> Table:
    failed = [f"{own.failed:,}" for own in flow.kinds]
    return _of_jobs(flow, command, "kind", "Kinds", flow.kinds, {"failed": failed})


def _owners(flow: Flow, command: Commands) -> Table:
    shares = [f"{own.share:g}" for own in flow.owners]
    return _of_jobs(flow, command, "owner", "Owners", flow.owners, {"share": shares})


def _of_jobs(
    flow: Flow,
    command: Commands,
    field: str,
    title: str,
    sets: Sequence[Jobs],
    more: dict[str, list[str]],
) -> Table:
    """It has no rows if no job has the field. A column of nothing but 0 is left out."""
    counts = {state: [f"{getattr(own, state):,}" for own in sets] for state in UNENDED}
    columns = {
        name: cells
        for name, cells in ({field: [own.name or "(none)" for own in sets]} | counts | more).items()
        if set(cells) != {"0"} or name in (field, "waiting", "running")
    }
    rows = zip(*columns.values(), strict=True) if any(own.name for own in sets) else ()
    listed = sum(own.blocked + own.waiting + own.running for own in sets)
    rest = flow.waiting + flow.running + sum(flow.blocked.values()) - listed
    is_cut = len(sets) >= LISTED and rest > 0
    return Table(
        name=title.lower(),
        title=title,
        rows=[list(columns), *map(list, rows)],
        field=field,
        values=[own.name for own in sets],
        note=f"These have the most jobs. For all: {command('jobs', group_by=field)}"
        if is_cut
        else "",
    )


def _resources(report: Diagnostics) -> Table:
    """Every machine that `serve` runs has cores and memory, so idle ones are no news."""
    resources = report.resources
    total = resources.total if resources else {}
    if not resources or all(name in _USUAL and not use.used for name, use in total.items()):
        return Table("resources", "", [])
    scarcest = sorted(total, key=lambda name: -total[name].used / total[name].has)[:_RESOURCES]
    names = sorted(scarcest)
    machines = sorted(list(resources.machines.items())[:_FULLEST])
    rows = [
        [machine, *(_use(name, own[name]) if name in own else "-" for name in names)]
        for machine, own in [("(all)", total), *machines]
    ]
    more = len(resources.machines) + resources.machines_left_out - len(machines)
    note = f"These are the fullest machines. There are {more:,} more." if more else ""
    return Table("resources", "Resources in use", [["machine", *names], *rows], note=note)


def _use(name: str, use: Use) -> str:
    used, has = (amounts.written(name, round(own * amounts.ONE)) for own in (use.used, use.has))
    return f"{used} of {has}"


def _groups(flow: Flow) -> Table:
    """Those with the largest backlogs."""
    has_any = any(group.name or group.backlog for group in flow.groups)
    kept = sorted(flow.groups, key=lambda group: -group.backlog)[: _GROUPS if has_any else 0]
    rows = [
        [
            group.name or "(no group)",
            f"{group.machines:,}",
            slots_in_use(group.running, group.stopping, group.slots),
            duration(group.backlog),
        ]
        for group in flow.groups
        if group in kept
    ]
    more = len(flow.groups) - len(kept)
    header = ["group", "machines", "slots in use", "backlog"]
    return Table("groups", "Groups", [header, *rows], note=_more(more))


def _retries(report: Diagnostics, flow: Flow) -> Table:
    """A queue pool's jobs that failed for good are shown apart from these."""
    is_queue = report.load == "queue"
    kept = [own for own in flow.failures if not is_queue or own.state != "failed"][:_RETRIES]
    rows = [
        [own.id, own.machine, f"{duration(flow.now - own.at)} ago", _sequel(own), gist(own.error)]
        for own in kept
    ]
    return Table(
        name="retries",
        title="Attempts that were tried again" if is_queue else "Jobs that timed out",
        rows=[["job", "machine", "when", "now", "error"], *rows],
        align="<<<<<",
        field="id" if is_queue else None,
        values=[None if "…" in own.id else own.id for own in kept],
    )


def _sequel(failure: Failure) -> str:
    if failure.moved_to and failure.state in ("running", "finished"):
        return f"{failure.state} on {failure.moved_to}"
    return failure.state


def _more(count: int) -> str:
    return f"There {'is' if count == 1 else 'are'} {count:,} more." if count > 0 else ""
