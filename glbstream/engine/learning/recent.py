"""A bounded table of what was used lately, stored as one record for each entry."""

from collections import OrderedDict
from typing import Generic, TypeVar

from msgspec import Struct, convert, to_builtins

from ...codec.paged import Pages
from ...codec.stored import Changes, Stored


class Entry(Struct):
    record: int = 0  # its number in the store
    used: int = 0  # when, by any count that only rises


E = TypeVar("E", bound=Entry)


class Recent(OrderedDict[str, E], Generic[E]):
    """The entry that was used longest ago comes first, and is the one to go."""

    def __init__(self, entry: type[E], most: int, stored_as: str) -> None:
        super().__init__()
        self._entry, self._most = entry, most
        self._pages = Pages(stored_as)
        self._names: dict[int, str] = {}  # by record

    def use(self, name: str, now: int) -> E:
        """The entry to change, which may be new. No two calls may have the same `now`."""
        if (entry := self.get(name)) is None:
            if len(self) >= self._most:
                self.forget(next(iter(self)))
            entry = self[name] = self._entry(now)
            self._names[now] = name
        else:
            self.move_to_end(name)
        entry.used = now
        self._pages.changed.add(entry.record)
        return entry

    def changed(self, entry: E) -> None:
        """It is to be stored again, but has not been used."""
        self._pages.changed.add(entry.record)

    def forget(self, name: str) -> None:
        if (entry := self.pop(name, None)) is not None:
            del self._names[entry.record]
            self._pages.changed.add(entry.record)
            self._pages.emptied(entry.record)

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, self._page)

    def _page(self, records: range) -> object:
        name = self._names.get(records[0])
        return None if name is None else {"name": name} | to_builtins(self[name])

    def restore(self, stored: Stored) -> None:
        for record, fields in sorted(self._pages.restore(stored), key=lambda page: page[1]["used"]):
            self._names[record] = fields["name"]
            self[fields["name"]] = convert(fields, self._entry)
