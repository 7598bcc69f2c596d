"""Diagnostics as the terminal shows them."""

from collections.abc import Mapping

from ..diagnostics import Diagnostics
from ..views import attention, health, wording
from ..views.commands import Commands
from ..views.wording import number
from .terminal import bar, say, say_table

_HIGHEST, _LOWEST = 15, 5


def say_loads(loads: Mapping[str, float], notes: Mapping[str, str]) -> None:
    """A bar for each machine or, in a large fleet, for the most and the least loaded."""
    top = max(loads.values(), default=0.0) or 1.0
    hidden = len(loads) - _HIGHEST - _LOWEST
    names = sorted(loads, key=lambda name: -loads[name]) if hidden > 1 else list(loads)
    if hidden > 1:
        del names[_HIGHEST:-_LOWEST]
    rows = [
        [name, number(loads[name]), bar(loads[name] / top), notes.get(name, "")] for name in names
    ]
    if hidden > 1:
        rows.insert(_HIGHEST, [f"({hidden:,} more)", "", "", ""])
    say_table(rows, "<><<")


def say_summary(figures: Diagnostics) -> None:
    say(f"{wording.heading(figures)}, by {figures.policy}")
    say()
    if figures.flow and (figures.load == "queue" or figures.flow.now):
        say(health.headline(figures.flow))
        for concern in attention.concerns(figures, Commands()):
            say(concern.text)
        say()
        say_table(list(health.figures_of(figures).items()))
        say()
    say_loads(figures.loads, figures.states)
    say()
    rows = {
        wording.objective(figures): number(figures.norm),
        "lower bound": number(figures.lower_bound),
        "ratio": wording.ratio(figures),
        "makespan": number(figures.makespan),
    }
    if figures.load == "open":
        rows["jobs still open"] = f"{figures.open_job_count:,}"
    for turn, seq in (("switch", figures.switch_at), ("restart", figures.restart_at)):
        if seq is not None and seq < figures.since + figures.jobs:
            rows[f"{turn} at job"] = f"{seq:,}"
    for name, norm in figures.shadows.items():
        rows[f"{wording.objective(figures)} with {name}"] = number(norm)
    say_table(list(rows.items()))
    say()
    say(wording.gap(figures) if figures.jobs or not figures.flow else "No job has finished.")
    if note := health.about_estimates(figures):
        say(note)
