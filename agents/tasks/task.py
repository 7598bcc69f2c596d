"""A function that can also be submitted."""

import difflib
import functools
import inspect
import os
from collections import deque
from collections.abc import Callable, Coroutine, Generator, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import (
    TYPE_CHECKING,
    Any,
    Generic,
    ParamSpec,
    Self,
    TypedDict,
    TypeVar,
    Unpack,
    overload,
)
from uuid import UUID

import msgspec

from glbstream import amounts
from glbstream.errors import InputError
from glbstream.events import Job, JobId, Result
from glbstream.text import quoted

from .celery_names import FOR_METHOD, FOR_OPTION
from .current import refuse_to_wait, running
from .future import Future
from .signature import Signature
from .values import UnfitError, to_plain

if TYPE_CHECKING:
    from .app import Tasks

P = ParamSpec("P")
R = TypeVar("R")
_Later = Future[Any] | Sequence[Future[Any]] | Mapping[Any, Future[Any]]
_Amounts = Mapping[str, float | str]


class Options(TypedDict, total=False):
    """The fields of a job that a task may set."""

    id: JobId | UUID
    pool: str
    cost: float | None
    costs: Mapping[str, float] | None
    priority: int
    affinity: str | None
    delay: float | timedelta | None
    expires: float | timedelta | None
    timeout: float | timedelta | None
    needs: _Amounts | Sequence[_Amounts] | None
    max_attempts: int | None
    after: Iterable[Future[Any] | JobId]
    always: bool
    batch: str | None
    owner: str | None
    uses: Sequence[str] | None


class Task(Generic[P, R]):
    def __init__(
        self, app: "Tasks", name: str, function: Callable[P, R], options: Mapping[str, Any]
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self.name, self.function = name, function
        self.is_async = inspect.iscoroutinefunction(function)
        self._app, self._options = app, _checked(options)
        # Annotations may name what the module defines further down, so they are read when needed.
        self._signature = functools.cache(lambda: Signature(name, function, app.future))

    def __repr__(self) -> str:
        return f"<Task {self.name}>"

    def __reduce__(self) -> str:
        """By its name, as a function is, so that `multiprocessing` can take it."""
        return self.function.__qualname__

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.function(*args, **kwargs)

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            advice = FOR_METHOD.get(name, "")
            raise AttributeError(f"A task has no attribute {name!r}. {advice}".rstrip())

    @property
    def signature(self) -> Signature:
        return self._signature()

    def options(self, **options: Unpack[Options]) -> Self:
        """The same task, whose jobs also have these fields."""
        task = object.__new__(type(self))
        vars(task).update(vars(self), _options=self._options | _checked(options))
        return task

    @overload
    def submit(self, /, *args: P.args, **kwargs: P.kwargs) -> Future[R]: ...
    @overload
    def submit(self, a: _Later, /, *args: Any, **kwargs: Any) -> Future[R]: ...
    @overload
    def submit(self, a: Any, b: _Later, /, *args: Any, **kwargs: Any) -> Future[R]: ...
    @overload
    def submit(self, a: Any, b: Any, c: _Later, /, *args: Any, **kwargs: Any) -> Future[R]: ...
    def submit(self, /, *args: Any, **kwargs: Any) -> Future[R]:
        """Send a job, without waiting. It runs after any futures among the arguments.

        Raises `TypeError` for wrong arguments, and `RejectedError` if they are too large.
        """
        payload, parents = self._signature().payload(args, kwargs)
        fields = {"pool": self._app.pool, **self._options}
        if parents or "after" in fields:
            named = [*parents, *fields.get("after", ())]
            parents = [own for own in named if isinstance(own, Future)]
            fields["after"] = [own.id if isinstance(own, Future) else own for own in named]
        for parent in parents:
            if parent.pool != fields["pool"]:
                raise InputError(
                    f"A job of the pool {quoted(fields['pool'])} cannot follow one of "
                    f"{quoted(parent.pool)}. Keep a workflow in one pool."
                )
        if task := running():
            fields = {"batch": task.assignment.batch, "owner": task.assignment.owner} | fields
        if "id" not in fields:
            call = self.name, payload, fields.get("after")
            fields["id"] = task.id_for(call) if task else os.urandom(12).hex()
        connection = self._app.connection()
        future = Future(fields["id"], fields["pool"], connection, self._converted)
        connection.submit(future, Job(kind=self.name, payload=payload, **fields), parents)
        return future

    def map(self, *iterables: Iterable[Any], window: int = 10_000) -> Generator[R, None, None]:
        """The results in order, as the built-in `map` gives them, with `window` jobs under way.

        At the first failure, or when it is closed, it cancels the jobs that are left.
        """
        refuse_to_wait()
        if not iterables or not isinstance(window, int) or window < 1:
            raise InputError("map needs an iterable of arguments, and a window of 1 or more.")
        if "id" in self._options:
            raise InputError("Each job of a map needs an id of its own. Leave out `id`.")
        return self._mapped(zip(*iterables, strict=False), window)

    def _mapped(self, calls: Iterable[tuple[Any, ...]], window: int) -> Generator[R, None, None]:
        futures: deque[Future[R]] = deque()
        submit: Callable[..., Future[R]] = self.submit
        try:
            for arguments in calls:
                futures.append(submit(*arguments))
                while futures and (len(futures) >= window or futures[0].done()):
                    yield _first_result(futures)
            while futures:
                yield _first_result(futures)
        finally:
            for future in reversed(futures):  # The last first, so that none starts meanwhile.
                future.cancel()

    def _converted(self, result: Result) -> R:
        value: R = self._signature().received_result(result.result)
        return value


class AsyncTask(Task[P, R]):
    """For type checkers: calling it gives a coroutine, and its futures give what that returns."""

    if TYPE_CHECKING:

        def __call__(  # type: ignore[override]
            self, /, *args: P.args, **kwargs: P.kwargs
        ) -> Coroutine[Any, Any, R]: ...


def _first_result(futures: deque[Future[R]]) -> R:
    """Its future stays while we wait, so that an interrupt cancels it too."""
    result = futures[0].result()
    futures.popleft()
    return result


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    known = list(Options.__annotations__)
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {close[0]}?" if close else f"There are: {', '.join(known)}."
            raise TypeError(f"A task has no option {quoted(name)}. {FOR_OPTION.get(name, advice)}")
    checked: dict[str, Any] = {
        name: value.total_seconds() if isinstance(value, timedelta) else value
        for name, value in options.items()
    }
    try:  # A pool would ignore a field of the wrong type, such as uses="api".
        job = msgspec.convert(to_plain(checked | {"id": 0, "after": None}, repr), Job)
    except (msgspec.ValidationError, UnfitError) as error:
        raise InputError(f"A task's option is wrong: {error}.") from None
    if job.needs:
        amounts.read_needs(job.needs)
    if "after" in checked:
        checked["after"] = _parents(checked["after"])
    return checked


def _parents(after: object) -> list[Any]:
    if isinstance(after, Iterable | None) and not isinstance(after, str | bytes):
        parents = list(after or ())
    else:
        parents = [after]
    for own in parents:
        if not isinstance(own, Future | str | int | UUID) or isinstance(own, bool):
            raise InputError(f"`after` takes futures and jobs' ids, not {quoted(own)}.")
    return parents
