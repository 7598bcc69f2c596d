"""The handler that finds a job's task by its name, and calls it."""

import sys
from typing import Any

from glbstream.events import Assignment
from glbstream.text import quoted

from ..client.serving.failures import FinalError
from .app import Tasks
from .current import Running, as_current
from .task import Task
from .values import UnfitError


class Caller:
    """A job is reported only once Kafka holds all the jobs that it submitted."""

    def __init__(self, app: Tasks, owns_process: bool = False) -> None:
        self._tasks, self._owns_process = app.tasks, owns_process

    def is_async(self, job: Assignment) -> bool:
        task = self._tasks.get(job.kind or "")
        return task is not None and task.is_async

    def __call__(self, job: Assignment) -> Any:
        """For an async task, it returns a coroutine."""
        if (task := self._tasks.get(job.kind or "")) is None:
            known = ", ".join(sorted(self._tasks)[:20])
            raise FinalError(f"There is no task {quoted(job.kind)} here. There are: {known}.")
        if task.is_async:
            return self._call_async(task, job)
        with as_current(own := Running(job), self._owns_process):
            args, kwargs = _arguments(task, job)
            _refresh_django()
            try:
                result = _sendable(task, task.function(*args, **kwargs))
            finally:
                _refresh_django()
        for receipt in own.receipts:
            receipt.result()
        return result

    async def _call_async(self, task: Task[..., Any], job: Assignment) -> Any:
        with as_current(own := Running(job), self._owns_process):
            args, kwargs = _arguments(task, job)
            result = _sendable(task, await task.function(*args, **kwargs))
        for receipt in own.receipts:
            await receipt
        return result


def _refresh_django() -> None:
    """As Django does around each request. A broken connection would fail every later job."""
    if (db := sys.modules.get("django.db")) and sys.modules["django.conf"].settings.configured:
        db.close_old_connections()


def _arguments(task: Task[..., Any], job: Assignment) -> tuple[tuple[Any, ...], dict[str, Any]]:
    try:
        bound = task.signature.arguments(job)
    except UnfitError as error:
        raise FinalError(str(error)) from None
    return bound.args, bound.kwargs


def _sendable(task: Task[..., Any], result: Any) -> Any:
    try:
        return task.signature.sent_result(result)
    except UnfitError as error:
        raise FinalError(f"The task ran, but what it returned cannot be sent. {error}") from None
