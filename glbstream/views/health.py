"""Time and health in plain words, for the terminal and the pages."""

from ..diagnostics.figures import Diagnostics, Flow, MachineUse
from ..status import Forecast
from .wording import counted

_UNITS = (("days", 86_400.0, 2), ("h", 3600.0, 2), ("min", 60.0, 2), ("s", 1.0, 1), ("ms", 1e-3, 0))
# The states that someone should look into, each with how it is said of a machine.
TROUBLES = {
    "lost": "lost, since no heartbeat came",
    "resting": "resting, after failing job after job",
    "on trial": "on trial, after a rest",
    "silent": "declared, but yet to send a heartbeat",
}
BLOCKS = {"after": "other jobs", "delay": "a delay", "limit": "a limit", "pause": "a pause"}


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


def is_or_are(count: int) -> str:
    return "is" if count == 1 else "are"


def forecast(own: Forecast) -> str:
    unit, size = unit_for(own.seconds)
    seconds, low, high = (rough(value / size) for value in (own.seconds, own.low, own.high))
    return f"about {seconds} {unit} ({low} to {high})"


def rough(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:.2g}"


def headline(flow: Flow) -> str:
    running = f"{counted(flow.running, 'job')} {is_or_are(flow.running)} running"
    now = f"{running} and {flow.waiting:,} {is_or_are(flow.waiting)} waiting."
    if blocked := sum(flow.blocked.values()):
        why = ", ".join(f"{n:,} by {BLOCKS.get(own, own)}" for own, n in flow.blocked.items())
        now += f" {blocked:,} {is_or_are(blocked)} blocked: {why}."
    if flow.forecast and flow.forecast.seconds:
        now += f" All should end in {forecast(flow.forecast)}."
    if flow.response is None:
        return now if flow.finished else f"{now} None has finished yet."
    return (
        f"{now} Over the last {duration(flow.window)}, a job took "
        f"{duration(flow.response.mean)} on average from its arrival to its end."
    )


def figures_of(report: Diagnostics) -> dict[str, str]:
    """Each figure by its name, the most pressing first."""
    flow = report.flow
    assert flow
    shown = {"waiting": f"{flow.waiting:,}", "running": f"{flow.running:,}"}
    if blocked := sum(flow.blocked.values()) or flow.delayed:
        shown["blocked"] = f"{blocked:,}"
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
        is_well = not is_unwell(use)
        return is_well, use.state != "draining", is_gone and not jobs, -jobs, -use.busy

    ranked = sorted(flow.machines, key=need)
    # Pods that have died by the hundred must not crowd out all those that work.
    unwell = sum(map(is_unwell, flow.machines.values()))
    first = min(unwell, most // 2)
    kept = set((ranked[:first] + ranked[unwell:] + ranked[first:unwell])[:most])
    return [name for name in flow.machines if name in kept]


def is_unwell(use: MachineUse) -> bool:
    return use.state in TROUBLES or use.stopping > 0


def slots_in_use(running: int, stopping: int, slots: int) -> str:
    return f"{running + stopping:,} of {slots:,}" + (
        f" ({stopping:,} stopping)" if stopping else ""
    )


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
