"""A table that is stored in pages, so that a save writes only what has changed."""

from collections.abc import Callable, Iterator
from typing import Any

from .stored import Changes, Stored, pack


class Pages:
    """The pages of one kind of record. Each holds `size` rows that are numbered in a row.

    The table's owner keeps the rows, and adds a row's number to `changed` when it changes one.
    """

    def __init__(self, kind: str, size: int = 1, encode: Callable[[Any], bytes] = pack) -> None:
        self.kind, self.size = kind, size
        self.changed: set[int] = set()
        self._encode = encode
        self._stored: set[int] = set()

    def save(self, changes: Changes, page_of: Callable[[range], Any]) -> None:
        """`page_of` gives what is to be stored for some rows, or None if there is nothing."""
        size = self.size
        for number in {row // size for row in self.changed}:
            page = page_of(range(number * size, (number + 1) * size))
            if page is not None:
                changes[self.kind, number] = self._encode(page)
                self._stored.add(number)
            elif number in self._stored:
                changes[self.kind, number] = None
                self._stored.remove(number)
        self.changed.clear()

    def emptied(self, number: int) -> None:
        """A page has no rows left. Unless it is stored, it is forgotten without a save."""
        if number not in self._stored:
            self.changed.difference_update(range(number * self.size, (number + 1) * self.size))

    def restore(self, stored: Stored) -> Iterator[tuple[int, Any]]:
        """Each stored page with its number, in order."""
        self._stored = set(stored.kinds.get(self.kind, ()))
        return stored.pages(self.kind)

    def deletions(self) -> Changes:
        return {(self.kind, number): None for number in self._stored}
