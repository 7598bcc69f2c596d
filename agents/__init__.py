"""glbstream on Kafka: a client for users' code, and the agents as a plugin for a Faust app."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .client.client import Client
    from .client.serving.failures import FinalError
    from .client.sync_client import SyncClient
    from .tasks.app import Tasks
    from .tasks.current import current_job
    from .tasks.future import Future, JobError
    from .tasks.task import Task
    from .worker.apps import attach

__all__ = [
    "Client",
    "FinalError",
    "Future",
    "JobError",
    "SyncClient",
    "Task",
    "Tasks",
    "attach",
    "current_job",
]

# Loaded on first use, so that the command line's help does not wait for Faust.
_LAZY = {
    "Client": ".client.client",
    "FinalError": ".client.serving.failures",
    "Future": ".tasks.future",
    "JobError": ".tasks.future",
    "SyncClient": ".client.sync_client",
    "Task": ".tasks.task",
    "Tasks": ".tasks.app",
    "attach": ".worker.apps",
    "current_job": ".tasks.current",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)
