"""Time and health in plain words, for the terminal and the pages. Tables start with a header."""

from ..diagnostics.figures import Diagnostics, Flow
from .wording import counted

_UNITS = (("days", 86_400.0, 2), ("h", 3600.0, 2), ("min", 60.0, 2), ("s", 1.0, 1), ("ms", 1e-3, 0))
_NAMED = 3
# The states that someone should look into, each with how it is said of a machine.
_TROUBLES = {
    "lost": "lost, since no heartbeat came",
    "resting": "resting, after failing job after job",
    "on trial": "on trial, after a rest",
    "silent": "declared, but yet to send a heartbeat",
}


def unit_for(seconds: float) -> tuple[str, float]:
    """The unit that suits a time, with its length in seconds."""
    return next((unit, size) for unit, size, least in _UNITS if seconds >= least * size)


def duration(seconds: float) -> str:
    if seconds < 1e-6:
        return "0 s"
    unit, size = unit_for(seconds)
    return f"{short(seconds / size)} {unit}"


def short(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:.3g}"


def rate(per_second: float) -> tuple[str, str]:
    """A name and a figure, by the second unless that is too small to read."""
    if not per_second or per_second >= 0.1:
        return "jobs a second", short(per_second)
    if per_second >= 1 / 60:
        return "jobs a minute", short(60 * per_second)
    return "jobs an hour", short(3600 * per_second)


def _is(count: int) -> str:
    return "is" if count == 1 else "are"


def headline(flow: Flow) -> str:
    running = f"{counted(flow.running, 'job')} {_is(flow.running)} running"
    now = f"{running} and {flow.waiting:,} {_is(flow.waiting)} waiting."
    if flow.response is None:
        return now if flow.finished else f"{now} None has finished yet."
    return (
        f"{now} Over the last {duration(flow.window)}, a job took "
        f"{duration(flow.response.mean)} on average from its arrival to its end."
    )


def concerns(figures: Diagnostics) -> list[str]:
    """A sentence for each thing that is wrong now."""
    found = []
    if figures.differences:
        outputs = counted(figures.differences, "published output")
        found.append(f"The monitor's replay does not give {outputs}. Run: glbstream verify")
    if (flow := figures.flow) is None:
        return found
    found += [f"{counted(stuck.jobs, 'job')} cannot run. {stuck.why}" for stuck in flow.stuck]
    found += flow.warnings
    for state, said in _TROUBLES.items():
        if count := flow.states.get(state):
            names = [name for name, use in flow.machines.items() if use.state == state][:_NAMED]
            more = f" and {count - len(names):,} more" * (count > len(names))
            machines = f"{counted(count, 'machine')} {_is(count)}"
            found.append(f"{machines} {said}: {', '.join(names)}{more}.")
    if quiet := {name: use.unheard for name, use in flow.machines.items() if use.unheard}:
        name = max(quiet, key=quiet.__getitem__)
        more = f" Heartbeats are late from {len(quiet) - 1:,} more." * (len(quiet) > 1)
        found.append(f"{name} has sent no heartbeat for {duration(quiet[name])}.{more}")
    return found


def figures_of(report: Diagnostics) -> dict[str, str]:
    """Each figure by its name, the most pressing first."""
    flow = report.flow
    assert flow
    shown = {"waiting": f"{flow.waiting:,}", "running": f"{flow.running:,}"}
    if flow.delayed:
        shown["delayed"] = f"{flow.delayed:,}"
    shown["oldest wait"] = duration(flow.oldest_wait) if flow.waiting else "-"
    for name, times in (("wait", flow.wait), ("response", flow.response)):
        shown[f"mean {name}"] = duration(times.mean) if times else "-"
        shown[f"p99 {name}"] = duration(times.p99) if times else "-"
    shown.update([rate(flow.jobs_per_second)], finished=f"{flow.finished:,}")
    if report.load == "open":
        return shown | {"timed out": f"{flow.failed:,}"}
    shown |= {"retries": f"{flow.retries:,}", "failed": f"{flow.failed:,}"}
    return shown | ({"cancelled": f"{flow.cancelled:,}"} if flow.cancelled else {})


def fleet(flow: Flow) -> str:
    states = sorted(flow.states.items(), key=lambda item: (-item[1], item[0]))
    each = ", ".join(f"{count:,} {state}" for state, count in states)
    return f"{counted(sum(flow.states.values()), 'machine')}: {each}" if states else "No machine"


def most_telling(flow: Flow, most: int) -> list[str]:
    """The machines to show: those in trouble, those draining, the busiest, and last the gone."""

    def need(name: str) -> tuple[bool, bool, bool, int, float]:
        use = flow.machines[name]
        is_gone, jobs = use.state in ("removed", "left"), use.running + use.waiting
        is_well = use.state not in _TROUBLES
        return is_well, use.state != "draining", is_gone and not jobs, -jobs, -use.busy

    ranked = sorted(flow.machines, key=need)
    # Pods that have died by the hundred must not crowd out all those that work.
    unwell = sum(use.state in _TROUBLES for use in flow.machines.values())
    first = min(unwell, most // 2)
    kept = set((ranked[:first] + ranked[unwell:] + ranked[first:unwell])[:most])
    return [name for name in flow.machines if name in kept]


def group_table(flow: Flow, most: int) -> list[list[str]]:
    """The groups with the largest backlogs."""
    kept = sorted(flow.groups, key=lambda group: -group.backlog)[:most]
    rows = [
        [
            *(group.name or "(no group)", f"{group.machines:,}"),
            *(f"{group.running:,} of {group.slots:,}", duration(group.backlog)),
        ]
        for group in flow.groups
        if group in kept
    ]
    if more := len(flow.groups) - len(kept):
        rows.append([f"({more:,} more)", "", "", ""])
    return [["group", "machines", "slots in use", "backlog"], *rows]


def failure_table(flow: Flow) -> list[list[str]]:
    return [
        ["when", "job", "machine", "attempt", "reason"],
        *(
            [f"{duration(flow.now - own.at)} ago", own.id, own.machine, str(own.attempt), own.error]
            for own in flow.failures
        ),
    ]


def about_estimates(report: Diagnostics) -> str | None:
    """What a queue pool's loads and lower bound are made of."""
    if (estimates := report.estimates) is None:
        return None
    if not estimates.learned:
        return "The loads and the lower bound use the given costs of the jobs that finished."
    start = "The loads are the seconds of the jobs that finished. The lower bound uses"
    if estimates.error is None:
        return f"{start} estimated times, whose error is not known yet."
    return f"{start} estimated times, which are usually off by {share(estimates.error)}."


def share(error: float) -> str:
    if error < 0.01:
        return "under 1%"
    return f"{error:.0%}" if error < 1 else f"a factor of {short(1 + error)}"
