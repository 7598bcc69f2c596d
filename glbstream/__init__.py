"""Online job dispatch with a proven bound on the balance. `glbstream.agents` runs it on Kafka."""

import importlib
from typing import TYPE_CHECKING, Any

from .api.state import PoolState
from .errors import GlbstreamError, InputError
from .events import Assignment, Cancel, Done, Job, Machine, RejectedError, Result
from .settings import Settings
from .status import Forecast, JobStatus

if TYPE_CHECKING:
    from .api.balance import balance
    from .api.pool import Pool
    from .policies.plugin import CustomPolicy
    from .policies.smooth_baseline import SmoothBaseline

__all__ = [
    "Assignment",
    "Cancel",
    "CustomPolicy",
    "Done",
    "Forecast",
    "GlbstreamError",
    "InputError",
    "Job",
    "JobStatus",
    "Machine",
    "Pool",
    "PoolState",
    "RejectedError",
    "Result",
    "Settings",
    "SmoothBaseline",
    "balance",
]

# These need numba, which takes a moment to import, so they load on first use.
_LAZY = {
    "CustomPolicy": ".policies.plugin",
    "Pool": ".api.pool",
    "SmoothBaseline": ".policies.smooth_baseline",
    "balance": ".api.balance",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)
