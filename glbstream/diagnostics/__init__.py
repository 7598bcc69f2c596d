"""How good a pool's balance is. docs/reference/diagnostics.md defines each figure."""

from typing import TYPE_CHECKING, Any

from .figures import Diagnostics, Guarantee, Olo

if TYPE_CHECKING:
    from .scorecard import Scorecard

__all__ = ["Diagnostics", "Guarantee", "Olo", "Scorecard"]


def __getattr__(name: str) -> Any:
    # A scorecard needs numba, which those who only read diagnostics should not wait for.
    if name != "Scorecard":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .scorecard import Scorecard

    return Scorecard
