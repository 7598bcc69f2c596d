"""How a running job reaches its machine, which is looked up since an assignment is only data."""

import os
import weakref
from collections.abc import Callable
from typing import Any, Protocol


class Listener(Protocol):
    """Any thread may call these, and neither blocks."""

    def write(self, data: bytes) -> None: ...
    def progress(self, fraction: float, text: str) -> None: ...


Finder = Callable[[Any], Listener | None]
_finders: list[weakref.WeakMethod[Finder]] = []
if hasattr(os, "register_at_fork"):  # A fork has no thread to send with, and may hold its locks.
    os.register_at_fork(after_in_child=_finders.clear)


def add(finder: Finder) -> None:
    """Take a machine's method, for as long as the machine lives."""
    _finders.append(weakref.WeakMethod(finder, _forget))


def _forget(reference: Any) -> None:
    if reference in _finders:
        _finders.remove(reference)


def of(assignment: object) -> Listener | None:
    """None unless this very object is being run by a machine in this process."""
    for reference in _finders.copy():
        if (finder := reference()) and (listener := finder(assignment)):
            return listener
    return None
