"""The paper's terms, each with its present value and a sentence, for the terminal and the pages."""

from typing import NamedTuple

from ..diagnostics import Diagnostics
from .wording import number, objective

_PHASES = {
    "greedy": "Each job goes where it raises the norm least.",
    "smooth": "Jobs are placed by a smoothed rule, which no one job can sway.",
    "restarted": "The policy has forgotten the loads, and places the second half afresh.",
}


class Term(NamedTuple):
    name: str
    value: str
    meaning: str


def terms(figures: Diagnostics) -> list[Term]:
    """Those that apply to the pool's policy."""
    regret = f"The {objective(figures)} less its lower bound. No assignment is better by more."
    found = [Term("regret", number(figures.regret), regret)]
    if figures.phase is None:
        return found
    found.append(Term("phase", figures.phase, _PHASES.get(figures.phase, "")))
    if figures.threshold is not None:
        threshold = "The greedy phase ends when the norm of this epoch's loads passes it."
        switch = "The first job of the smooth phase, which starts from empty loads."
        found.append(Term("threshold", number(figures.threshold), threshold))
        found.append(Term("switch", _seq(figures.switch_at), switch))
    half = "the rest of the epoch" if figures.threshold is not None else "the epoch"
    restart = f"Halfway through {half}, the loads are forgotten. The random-order bound needs this."
    epoch = "The algorithm runs anew in each epoch, whose length is the horizon."
    found.append(Term("restart", _seq(figures.restart_at), restart))
    found.append(Term("epoch", f"{figures.epoch:,}", epoch))
    return found


def threshold_on_chart(figures: Diagnostics) -> float | None:
    """The threshold, where the charted norm is the one that the policy compares with it.

    Later epochs count only their own loads, and for p = inf the policy uses a finite p.
    """
    is_same_norm = figures.epoch == 0 and figures.since == 0 and figures.p != "inf"
    return figures.threshold if is_same_norm else None


def _seq(seq: int | None) -> str:
    return "not yet" if seq is None else f"seq {seq:,}"
