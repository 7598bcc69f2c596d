"""Results in plain words, for the terminal and the pages alike."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..diagnostics import Diagnostics
from ..offline import AS_IT_RAN, SHARED_QUEUE
from ..text import quoted

if TYPE_CHECKING:
    from ..offline.compare import Result
    from ..offline.what_if import Change

USUAL = (
    *("earliest-finish", "least-loaded", "cheapest", "two-choices"),
    *("round-robin", "random", "hash", SHARED_QUEUE),
)
_NEGLIGIBLE = 0.0005
_NEARLY_FULL, _CLOSE = 0.9, 1.05


def number(value: float) -> str:
    """Four digits or so, with no exponent at everyday sizes."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e13 else f"{value:.4g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def objective(diagnostics: Diagnostics) -> str:
    return "makespan" if diagnostics.p == "inf" else f"ℓ{diagnostics.p:g} norm"


def ratio(diagnostics: Diagnostics) -> str:
    return "-" if diagnostics.ratio is None else f"{diagnostics.ratio:,.3f}"


def gap(diagnostics: Diagnostics) -> str:
    """How much better any assignment could be. It is rounded up, so that it stays true."""
    if not diagnostics.jobs:
        return "No job has been assigned yet."
    share = diagnostics.regret / diagnostics.norm if diagnostics.norm else 0.0
    if share < 1e-9:
        return f"No assignment of these jobs has a lower {objective(diagnostics)}."
    return f"The best possible assignment is at most {math.ceil(share * 1000) / 10:g}% better."


def measure(result: "Result") -> str:
    """What a result is ranked by."""
    return "mean response time" if result.response else objective(result.diagnostics)


def what_if(change: "Change", before: "Result", after: "Result") -> list[str]:
    """What a change does to the policy in use, and a warning if the machines are then full."""
    parts = [f"with {quoted(new)} added like {quoted(like)}" for new, like in change.added.items()]
    parts += [f"without {quoted(name)}" for name in change.removed]
    if change.traffic != 1:
        parts.append(f"with {change.traffic:g} times the traffic")
    asked, unit = " and ".join(parts), " s" if after.response else ""
    lines = [
        f"{asked[0].upper()}{asked[1:]}, the {measure(after)} under {after.policy} would go from "
        f"{number(before.score)}{unit} to {number(after.score)}{unit}."
    ]
    if after.response and after.response.utilisation > _NEARLY_FULL:
        lines.append(
            f"The machines would be busy {after.response.utilisation:.0%} of the time. That near "
            "their limit, a small error in the jobs' times makes a large one in the waits, and a "
            "longer log may give longer waits."
        )
    return lines


def provenance(ranked: Sequence["Result"]) -> str:
    """That a comparison's figures were not measured."""
    how = "a simulation of the machines" if ranked[0].response else "a simulation of the loads"
    but = f", except for {AS_IT_RAN}" if any(each.policy == AS_IT_RAN for each in ranked) else ""
    return f"These figures come from {how}{but}. No job was run."


def verdict(ranked: Sequence["Result"], current: str | None = None) -> str:
    """Which policy to use, and what it saves over `current` or else over the usual rules."""
    best, *others = (result for result in ranked if result.placed == ranked[0].placed)
    closing = "" if best.response else " " + gap(best.diagnostics)
    if not others:
        return f"With {best.policy}, the {measure(best)} is {number(best.score)}.{closing}"
    usual = [result for result in others if result.policy in USUAL] or others
    # Where jobs finish, what most people have is a shared queue.
    plainest = SHARED_QUEUE if SHARED_QUEUE in (r.policy for r in others) else "round-robin"
    rivals = [result for result in others if result.policy == current] or [
        usual[0],
        *(result for result in usual[1:] if result.policy == plainest),
    ]
    savings = [
        f"{saving:.1%} lower than with {rival.policy}"
        if (saving := 1 - best.score / rival.score if rival.score else 0.0) >= _NEGLIGIBLE
        else f"level with that of {rival.policy}"
        for rival in rivals
    ]
    auto = next((each for each in others if each.policy == "auto" and not current), None)
    if best.response and auto and auto.score < _CLOSE * best.score:
        closing += f" That is close: with auto, the default, it is {number(auto.score)}."
    advice = "Keep" if best.policy == current else "Use"
    return f"{advice} {best.policy}: its {measure(best)} is {', and '.join(savings)}.{closing}"


def makespan_hint(ranked: Sequence["Result"]) -> str | None:
    """A small p favours loading the efficient machines more, which a user may not expect."""
    best, aimed = ranked[0].diagnostics, ranked[0].aimed
    if best.p == "inf" or ranked[0].response or not best.makespan:
        return None
    ranked = [own for own in ranked if own.placed == ranked[0].placed]
    choices = [(own.diagnostics.makespan, own.diagnostics.norm, own.policy) for own in ranked]
    choices += [(aimed.makespan, aimed.norm, "auto with --p inf")] if aimed else []
    makespan, norm, setting = min(choices, key=lambda choice: choice[:2])
    start = "For the lowest makespan (the busiest machine's load)"
    if (saving := 1 - makespan / best.makespan) < _NEGLIGIBLE:
        return f"{start}, no setting that was tried beats {best.policy}."
    extra = norm / best.norm - 1
    cost = f"is {extra:.1%} higher" if extra >= _NEGLIGIBLE else "is no higher"
    return (
        f"{start}, use {setting}: it reaches {number(makespan)}, which is {saving:.1%} lower "
        f"than with {best.policy} at p = {best.p:g}. The {objective(best)} {cost}."
    )


def unequal_jobs(ranked: Sequence["Result"]) -> str | None:
    """A warning, if the policies' figures are not for the same jobs."""
    if fewer := [f"{r.placed:,} with {r.policy}" for r in ranked if r.placed < ranked[0].placed]:
        return (
            f"These figures are not for the same jobs. {ranked[0].placed:,} found room with "
            f"{ranked[0].policy}, but only {', '.join(fewer)}."
        )
    counts = {result.policy: result.ran for result in ranked if result.ran is not None}
    if len(set(counts.values())) < 2:
        return None
    listed = ", ".join(f"{count:,} with {policy}" for policy, count in counts.items())
    return f"These times are not for the same jobs. The jobs that ran: {listed}."


def table(ranked: Sequence["Result"]) -> list[list[str]]:
    """A header, and a row for each policy."""
    rows = []
    for result in ranked:
        figures, row = result.diagnostics, {"policy": result.policy}
        if response := result.response:
            row["mean response"], row["p99 response"] = number(response.mean), number(response.p99)
            row["utilisation"] = f"{response.utilisation:.1%}"
        else:
            row[objective(figures)], row["ratio"] = number(figures.norm), ratio(figures)
            row["makespan"] = number(figures.makespan)
        if spread := result.shuffled:
            stdev = spread.stdev if spread.stdev > 1e-9 * spread.mean else 0.0  # not mere rounding
            row["in random order"] = f"{number(spread.mean)} ± {number(stdev)}"
        rows.append(row)
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def heading(diagnostics: Diagnostics) -> str:
    jobs, machines = counted(diagnostics.jobs, "job"), counted(len(diagnostics.loads), "machine")
    return f"Pool {diagnostics.pool}: {jobs} on {machines}"
