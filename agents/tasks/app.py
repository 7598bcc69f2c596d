"""A set of tasks, and where their jobs go."""

import inspect
import os
import threading
from collections.abc import Callable, Coroutine, Mapping
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeVar, Unpack, overload

from glbstream import limits
from glbstream.errors import InputError
from glbstream.events import JobId, Result
from glbstream.settings import Settings, SettingsLike, as_settings
from glbstream.text import quoted

from .future import Future
from .task import AsyncTask, Options, Task

if TYPE_CHECKING:
    from .connection import Connection

P = ParamSpec("P")
R = TypeVar("R")


class _Decorator(Protocol):
    @overload
    def __call__(self, function: Callable[P, Coroutine[Any, Any, R]], /) -> AsyncTask[P, R]: ...
    @overload
    def __call__(self, function: Callable[P, R], /) -> Task[P, R]: ...


class Tasks:
    """It takes settings as `Client` does, and connects when first used, anew in each process.

    >>> app = Tasks(broker="localhost:9092")
    >>> @app.task(max_attempts=5)
    ... def add(a: int, b: int) -> int: ...
    >>> add.submit(1, 2).result()
    """

    def __init__(
        self, settings: SettingsLike = None, *, pool: str = "default", **overrides: Any
    ) -> None:
        self.pool = pool
        self.tasks: dict[str, Task[..., Any]] = {}
        self._source, self._overrides = settings, overrides
        self._connections: dict[int, Connection] = {}  # by process
        self._locks: dict[int, threading.Lock] = {}  # One made before a fork might be held.

    @overload
    def task(self, function: Callable[P, Coroutine[Any, Any, R]], /) -> AsyncTask[P, R]: ...
    @overload
    def task(self, function: Callable[P, R], /) -> Task[P, R]: ...
    @overload
    def task(self, /, *, name: str | None = None, **options: Unpack[Options]) -> _Decorator: ...
    def task(self, function: Any = None, /, *, name: str | None = None, **options: Any) -> Any:
        """Make a function a task. Its name, by default the function's, is its jobs' `kind`."""

        def register(function: Callable[..., Any]) -> Task[..., Any]:
            if not callable(function) or inspect.isgeneratorfunction(function):
                raise TypeError('@app.task takes a function that returns. A name is name="...".')
            task = Task(self, function.__name__ if name is None else name, function, options)
            if not (isinstance(task.name, str) and 0 < len(task.name) <= limits.NAME_CHARS):
                raise InputError(f"A task's name must have 1 to {limits.NAME_CHARS} characters.")
            if (other := self.tasks.get(task.name)) and _place(other) != _place(task):
                raise InputError(
                    f"{_place(other)} and {_place(task)} are both named {quoted(task.name)}. "
                    'Give one another name, as in @app.task(name="...").'
                )
            self.tasks[task.name] = task
            return task

        return register if function is None else register(function)

    def future(self, id: JobId, pool: str | None = None) -> Future[Any]:
        """The future of a job that was submitted anywhere, while Kafka keeps its result."""
        connection = self.connection()
        future = Future(id, pool or self.pool, connection, self._converted)
        connection.look_up(future)
        return future

    def close(self) -> None:
        """Send what is left, and disconnect. This also happens as the program exits."""
        if connection := self._connections.pop(os.getpid(), None):
            connection.close()

    def settings(self) -> Settings:
        return as_settings(self._source, **self._overrides)

    def connection(self) -> "Connection":
        if connection := self._connections.get(process := os.getpid()):
            return connection
        from .connection import Connection  # Kafka's libraries take a while to load.

        with self._locks.setdefault(process, threading.Lock()):
            if process not in self._connections:
                self._connections[process] = Connection(self.settings())
            return self._connections[process]

    def use(self, connection: "Connection | None") -> "Connection | None":
        """Replace this process's connection, as the harness does. Returns the last one."""
        last = self._connections.pop(os.getpid(), None)
        if connection:
            self._connections[os.getpid()] = connection
        return last

    def override(self, flags: Mapping[str, str]) -> None:
        """Take the flags of `serve`, which come before the app's own settings."""
        rest = dict(flags)
        self._source = rest.pop("config", self._source)
        self._overrides = self._overrides | rest

    def _converted(self, result: Result) -> Any:
        task = self.tasks.get(result.kind or "")
        return task.signature.received_result(result.result) if task else result.result


def _place(task: Task[..., Any]) -> str:
    return f"{task.function.__module__}.{task.function.__qualname__}"
