"""The client, for code with threads and no event loop."""

import contextlib
import os
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from glbstream.errors import InputError
from glbstream.events import Assignment, JobId
from glbstream.settings import SettingsLike

from ..log.notes import LogEntry
from .client import Client
from .loop_thread import LoopThread
from .serving.signals import stopping_at_sigterm

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[Client, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["SyncClient", P], T]:
    @wraps(method)
    def call(self: "SyncClient", /, *arguments: P.args, **options: P.kwargs) -> T:
        thread = self._open_thread()
        with stopping_at_sigterm() if method.__name__ == "serve" else contextlib.nullcontext():
            return thread.run(method(self._client, *arguments, **options))

    return call


class SyncClient:
    """A context manager with the calls of `Client`, which block. Any threads may share it.

    In a fork, as under gunicorn or `multiprocessing`, it opens connections of its own.

    >>> with SyncClient(broker="localhost:9092") as client:
    ...     result = client.run(Job("j1", payload={"file": "a.mov"}))
    """

    def __init__(self, settings: SettingsLike = None, **overrides: Any) -> None:
        self._client = Client(settings, **overrides)
        self._thread: LoopThread | None = None
        self._process = os.getpid()
        self._fork_locks: dict[int, threading.Lock] = {}  # by process

    def __enter__(self) -> Self:
        if self._thread and self._process == os.getpid():
            raise InputError("This client is open already. Share it, or make another.")
        thread = LoopThread("glbstream client")
        try:
            thread.run(self._client.__aenter__())
        except BaseException:
            thread.close()
            raise
        self._thread, self._process = thread, os.getpid()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.closing(self._open_thread()) as thread:
            try:
                thread.run(self._client.__aexit__())
            finally:
                self._thread = None

    submit = _blocking(Client.submit)
    dispatch = _blocking(Client.dispatch)
    run = _blocking(Client.run)
    result = _blocking(Client.result)
    state = _blocking(Client.state)
    forecast = _blocking(Client.forecast)
    diagnostics = _blocking(Client.diagnostics)
    cancel = _blocking(Client.cancel)
    status = _blocking(Client.status)
    jobs = _blocking(Client.jobs)
    retry = _blocking(Client.retry)
    pause = _blocking(Client.pause)
    resume = _blocking(Client.resume)
    drain = _blocking(Client.drain)
    done = _blocking(Client.done)
    machine = _blocking(Client.machine)
    serve = _blocking(Client.serve)

    def assignments(
        self,
        machine: str,
        *,
        pool: str = "default",
        topic: str | None = None,
        group: str | None = None,
    ) -> Generator[Assignment, None, None]:
        """As `Client.assignments`."""
        return self._each(self._client.assignments(machine, pool=pool, topic=topic, group=group))

    def logs(
        self, id: JobId, *, pool: str = "default", follow: bool = False
    ) -> Generator[LogEntry, None, None]:
        """As `Client.logs`."""
        return self._each(self._client.logs(id, pool=pool, follow=follow))

    def _each(self, source: AsyncGenerator[T, None]) -> Generator[T, None, None]:
        async def following() -> T | None:
            return await anext(source, None)

        async def close() -> None:
            await source.aclose()

        try:
            while (item := self._open_thread().run(following())) is not None:
                yield item
        finally:
            if self._thread:
                self._thread.run(close())

    def _open_thread(self) -> LoopThread:
        if self._thread is None:
            raise InputError("This client is not open. Use it in `with SyncClient() as client:`.")
        if self._process != os.getpid():
            # A fork has no copy of the thread. A lock made before it might be held for ever.
            with self._fork_locks.setdefault(os.getpid(), threading.Lock()):
                if self._process != os.getpid():
                    self._thread, self._process = LoopThread("glbstream client"), os.getpid()
        return self._thread
