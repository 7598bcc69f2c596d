"""Values to plain JSON and back, by their annotations. Nothing in the data ever names a type."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePath
from typing import Any, get_origin

import msgspec

from .future import Future

FindFuture = Callable[[Any, str], Future[Any]]  # takes an id and a pool
_EXACT = (str, int, bool, type(None))
_PLAIN = (*_EXACT, list, tuple, dict)
_FAULTS = (TypeError, ValueError, OverflowError, RecursionError, msgspec.MsgspecError)


class UnfitError(TypeError):
    """A value does not fit its annotation, or cannot travel."""


def to_plain(value: Any, on_future: Callable[[Future[Any]], Any]) -> Any:
    def hook(item: Any) -> Any:
        if isinstance(item, Future):
            return on_future(item)
        if isinstance(item, PurePath):
            return str(item)
        if hasattr(item, "model_dump"):  # pydantic
            return item.model_dump(mode="json", by_alias=True)
        if hasattr(item, "tolist"):  # numpy
            return item.tolist()
        if isinstance(item, str):
            return "".join(item)
        raise TypeError(
            f"a {type(item).__name__} cannot be sent. Send data, such as its id or a dataclass"
        )

    try:
        return msgspec.to_builtins(value, str_keys=True, enc_hook=hook)
    except _FAULTS as error:
        raise UnfitError(str(error)) from None


class Converter:
    """For one annotation."""

    def __init__(self, annotation: Any, find_future: FindFuture) -> None:
        try:
            msgspec.json.Decoder(annotation, dec_hook=self._build)
        except (TypeError, NameError) as error:
            raise UnfitError(f"its annotation cannot be used. {error}") from None
        self._annotation, self._find_future = annotation, find_future

    def is_exact(self, value: Any) -> bool:
        """Whether it travels as it is, with nothing to check."""
        kind = type(value)
        return kind in _EXACT and (self._annotation is kind or self._annotation is Any)

    def checked(self, value: Any, plain: Any) -> Any:
        """`plain`, once it is known that it would arrive as `value`."""
        came = self.restored(plain, strict=True)
        if (sent := finite(plain)) is not plain:
            came = self.restored(sent)
        with contextlib.suppress(Exception):  # An array has no one answer.
            if came == value:
                return sent
        _compare(value, came)
        return sent

    def restored(self, plain: Any, strict: bool = False) -> Any:
        """Unless it is `strict`, text may stand for a number, as NaN and a line of a file must."""
        if self.is_exact(plain):
            return plain
        try:
            return msgspec.convert(
                plain, self._annotation, strict=strict, str_keys=True, dec_hook=self._build
            )
        except _FAULTS as error:
            raise UnfitError(str(error)) from None

    def _build(self, annotation: Any, plain: Any) -> Any:
        kind = get_origin(annotation) or annotation
        if issubclass(kind, PurePath):
            return kind(plain)
        if kind is Future and isinstance(plain, dict) and plain.keys() == {"id", "pool"}:
            return self._find_future(plain["id"], plain["pool"])
        if hasattr(kind, "model_validate"):
            return kind.model_validate(plain)
        if isinstance(plain, kind):
            return plain
        raise TypeError(f"a {kind.__name__} cannot be made from a {type(plain).__name__}")


def finite(plain: Any) -> Any:
    """With NaN and infinity as text, since JSON has neither. It may return the same object."""
    try:
        return _spelled(plain) if b"null" in msgspec.json.encode(plain) else plain
    except _FAULTS as error:
        raise UnfitError(str(error)) from None


def _spelled(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {key: _spelled(item) for key, item in plain.items()}
    if isinstance(plain, list | tuple):
        return list(map(_spelled, plain))
    return str(plain) if isinstance(plain, float) and not math.isfinite(plain) else plain


def _compare(sent: Any, came: Any) -> None:
    """Refuse a value that would arrive as mere text, say, for want of an annotation."""
    pairs: Iterable[tuple[Any, Any]] = ()
    sent = sent.tolist() if hasattr(sent, "tolist") else sent
    if isinstance(sent, Mapping) and isinstance(came, Mapping):
        pairs = zip(sent.items(), came.items(), strict=False)
    elif isinstance(sent, list | tuple) and isinstance(came, list | tuple):
        pairs = zip(sent, came, strict=False)
    elif type(sent) is type(came) and dataclasses.is_dataclass(sent):
        pairs = [(getattr(sent, f.name), getattr(came, f.name)) for f in dataclasses.fields(sent)]
    elif type(sent) is type(came) and isinstance(sent, msgspec.Struct):
        pairs = zip(*map(msgspec.structs.astuple, (sent, came)), strict=True)
    elif type(came) in _PLAIN and sent != came:
        kind = "Path" if isinstance(sent, PurePath) else type(sent).__name__
        raise UnfitError(
            f"a {kind} in it would arrive as a {type(came).__name__}. "
            f"Name {kind} in the annotation, or convert the value yourself"
        )
    for pair in pairs:
        _compare(*pair)
