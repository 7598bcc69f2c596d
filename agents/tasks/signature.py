"""From a call to a job's payload and back, and the same for its result.

A payload is an object with the arguments by name. Anything else is the first argument.

An argument that is a future travels as null, and its job is named in `after`. The payload's
"$inputs" lists the paths to those nulls, in the order of `after`. A path to a list stands for each
of its items.
"""

import inspect
import secrets
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from glbstream.events import Assignment
from glbstream.text import quoted

from .future import Future
from .values import Converter, FindFuture, UnfitError, finite, to_plain

_INPUTS = "$inputs"
_MARK = f"future {secrets.token_hex(8)}"
_Path = list[str | int]


class Signature:
    def __init__(self, name: str, function: Callable[..., Any], find_future: FindFuture) -> None:
        self._name, self._signature = name, inspect.signature(function)
        self._converters: dict[str, Converter] = {}
        self._required: list[str] = []
        try:
            hints = typing.get_type_hints(function, include_extras=True)
        except NameError as error:
            raise UnfitError(
                f"The annotations of {name}() must be known when the program runs: {error}."
            ) from None
        for own in self._signature.parameters.values():
            hint: Any = hints.get(own.name, Any)
            if own.kind is own.VAR_POSITIONAL:
                hint = tuple[hint, ...]
            elif own.kind is own.VAR_KEYWORD:
                hint = dict[str, hint]
            elif own.default is own.empty:
                self._required.append(own.name)
            self._converters[own.name] = self._told(own.name, Converter, hint, find_future)
        self._result: Converter = self._told(None, Converter, hints.get("return", Any), find_future)

    def payload(
        self, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[dict[str, Any], list[Future[Any]]]:
        """With the futures among the arguments. Raises `TypeError`, as a wrong call would."""
        try:
            payload = self._signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{self._name}(): {error}") from None
        parents: list[Future[Any]] = []
        paths: list[_Path] = []
        for name, value in payload.items():
            if not self._converters[name].is_exact(value):
                payload[name] = self._told(name, self._argument, name, value, parents, paths)
        if paths:
            payload[_INPUTS] = paths
        return payload, parents

    def arguments(self, job: Assignment) -> inspect.BoundArguments:
        given, names = job.payload, self._converters.keys()
        if not isinstance(given, dict):
            given = {} if given is None else {next(iter(names), "payload"): given}
        if _INPUTS in given:
            self._fill(given, job.inputs or [])
        if unknown := given.keys() - names:
            raise UnfitError(
                f"{self._name}() has no argument {quoted(min(map(str, unknown)))} on this machine."
            )
        for name in self._required:
            if name not in given:
                raise UnfitError(f"The job lacks the argument {quoted(name)} of {self._name}().")
        values = {n: self._told(n, self._converters[n].restored, v) for n, v in given.items()}
        return inspect.BoundArguments(self._signature, values)

    def sent_result(self, value: Any) -> Any:
        if self._result.is_exact(value):
            return value
        plain = self._told(None, to_plain, value, lambda own: {"id": own.id, "pool": own.pool})
        return self._told(None, self._result.checked, value, plain)

    def received_result(self, plain: Any) -> Any:
        return self._told(None, self._result.restored, plain)

    def _argument(
        self, name: str, value: Any, parents: list[Future[Any]], paths: list[_Path]
    ) -> Any:
        found: list[Future[Any]] = []

        def mark(future: Future[Any]) -> str:
            found.append(future)
            return _MARK

        plain = to_plain(value, mark)
        if not found:
            return self._converters[name].checked(value, plain)
        parents += found  # The rest of it is checked on the machine, when it is whole.
        return finite(_unmarked(plain, [name], paths))

    def _fill(self, given: dict[str, Any], inputs: list[Any]) -> None:
        remaining: Iterator[Any] = iter(inputs)
        try:
            for *way, last in given.pop(_INPUTS):
                holder: Any = given
                for step in way:
                    holder = holder[step]
                if holder[last] is None:
                    holder[last] = next(remaining)
                else:
                    holder[last] = list(islice(remaining, len(holder[last])))
        except (LookupError, TypeError, ValueError, StopIteration):
            raise UnfitError(f'The job\'s "{_INPUTS}" does not fit its "after".') from None

    def _told(self, name: str | None, step: Callable[..., Any], *arguments: Any) -> Any:
        """Take a step with an argument, or with the result, and say which if that fails."""
        try:
            return step(*arguments)
        except UnfitError as error:
            what = "result" if name is None else f"argument {quoted(name)}"
            raise UnfitError(f"The {what} of {self._name}(): {str(error).rstrip('.')}.") from None


def _unmarked(plain: Any, path: _Path, paths: list[_Path]) -> Any:
    """With null for each mark, whose path is added."""
    if isinstance(plain, dict):
        if _MARK in plain:
            raise UnfitError("a future cannot be a key")
        return {key: _unmarked(item, [*path, key], paths) for key, item in plain.items()}
    if isinstance(plain, list | tuple):
        if plain and all(item == _MARK for item in plain):
            paths.append(path)
            return [None] * len(plain)
        return [_unmarked(item, [*path, at], paths) for at, item in enumerate(plain)]
    if plain == _MARK:
        paths.append(path)
        return None
    return plain
