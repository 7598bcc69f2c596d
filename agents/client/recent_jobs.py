"""What a client remembers of its jobs, within a bound."""

from collections import OrderedDict
from collections.abc import Iterable

from glbstream.events import JobId

_REMEMBERED = 100_000


class RecentJobs(OrderedDict[tuple[str, JobId], int]):
    """A number for each of the latest jobs, by pool and id."""

    def note(self, items: Iterable[tuple[tuple[str, JobId], int]]) -> None:
        for key, number in items:
            self[key] = number
            self.move_to_end(key)
        while len(self) > _REMEMBERED:
            self.popitem(last=False)
