"""Small tools for looking at a bounded part of a collection that may be large."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, TypeVar

from msgspec import Struct
from sortedcontainers import SortedList

T = TypeVar("T")
_GOLDEN = 0.6180339887498949


class Cursor(Struct):
    """How far a pass over some sorted items has come, when it is too much for one event."""

    passes: int = 0  # that are still to be made or finished
    after: Any = None  # the last item that this pass has reached

    def ask_for_pass(self) -> None:
        """A pass that is under way has missed what has just changed, so another follows it."""
        self.passes = 1 if self.after is None else 2

    def take(self, items: SortedList, most: int, backwards: bool = False) -> list[Any]:
        after = tuple(self.after) if isinstance(self.after, list) else self.after
        ends = (None, after) if backwards else (after, None)
        taken = list(islice(items.irange(*ends, (False, False), backwards), most + 1))
        if len(taken) > most:
            del taken[-1]
            self.after = taken[-1]
        else:
            self.passes, self.after = self.passes - 1, None
        return taken


def window(items: Sequence[T], start: int, size: int) -> Sequence[T]:
    """All the items if they are few, and else `size` of them from `start`, going round."""
    if (count := len(items)) <= size:
        return items
    return [items[(start + step) % count] for step in range(size)]


def spread(items: Sequence[T], size: int) -> Sequence[T]:
    """All the items if they are few, and else a fair sample that falls in with no pattern."""
    if (count := len(items)) <= size:
        return items
    return [items[int((step + step * _GOLDEN % 1) * count / size)] for step in range(size)]


def add_to(sums: dict[T, int], key: T, amount: int) -> None:
    """A sum of 0 is left out, so that keys do not pile up."""
    if total := sums.get(key, 0) + amount:
        sums[key] = total
    else:
        sums.pop(key, None)
