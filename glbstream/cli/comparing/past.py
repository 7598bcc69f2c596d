"""What a study asks of a log that says what really happened."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ...offline.compare import Result
from ...offline.history.fit import Fit
from ...views import wording

ROUGH = 0.05


@dataclass
class Finding:
    """All that is said of one pool."""

    policies: list[Result]  # best first, under any change
    current: Result | None  # the policy in use, with no change
    is_changed: bool
    ran: Result | None = None  # as it really ran
    notes: Sequence[str] = ()
    doubt: str | None = None  # why there is no verdict
    verdict: str = ""

    @property
    def rows(self) -> list[Result]:
        others = [self.current if self.is_changed else None, self.ran]
        return sorted([*self.policies, *filter(None, others)], key=lambda result: result.rank)


class Past(Protocol):
    def judge(self, finding: Finding, unchanged: Result) -> None:
        """Add the log as it ran, notes, and a verdict or doubt. `unchanged` is a plain run."""

    def figures(self, result: Result, finding: Finding) -> dict[str, Any]:
        """More fields for a result's JSON."""


def errors_of(fit: Fit) -> dict[str, float]:
    return {"error": fit.error, "blind_error": fit.blind_error, "speed_error": fit.doubt}


def held_out(fit: Fit) -> str:
    """How the estimates did on runs that they had not seen, as a sentence to append."""
    if not fit.is_tried:
        return ""
    return (
        f" On rows that were held out, the estimate was usually off by {off(fit.error)}, against "
        f"{off(fit.blind_error)} for one that ignores the machine."
    )


def off(share: float) -> str:
    return f"{share:.0%}" if share < 1 else f"a factor of {wording.number(round(1 + share, 1))}"


def apart(first: float, second: float) -> float:
    """By what share the larger of two times exceeds the smaller."""
    low, high = sorted((first, second))
    return (high - low) / max(low, 1e-9)


def saving(result: Result, before: float) -> float:
    return 1 - result.score / before if before else 0.0
