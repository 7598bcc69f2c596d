"""The jobs that were assigned and have not finished, oldest first."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import Any

from ..codec.paged import Pages
from ..codec.stored import Changes, Stored
from ..events import JobId
from . import migration

_PAGE = 64  # consecutive seqs in one stored record
Loads = Sequence[Any]  # each machine's index and its load, in turn


class OpenJobs:
    def __init__(self, kind: str) -> None:
        self.page_of: dict[JobId, int] = {}
        # Each job with when it opened, on the pool's clock.
        self._pages: OrderedDict[int, dict[JobId, tuple[float, Loads]]] = OrderedDict()
        self._records = Pages(kind)  # Each of its rows is a page here.

    def __len__(self) -> int:
        return len(self.page_of)

    def __iter__(self) -> Iterator[tuple[JobId, float, Loads]]:
        return ((job, *entry) for page in self._pages.values() for job, entry in page.items())

    def add(self, job_id: JobId, seq: int, time: float, loads: Loads) -> None:
        number = self.page_of[job_id] = seq // _PAGE
        if (page := self._pages.get(number)) is None:
            page = self._pages[number] = {}
        page[job_id] = time, loads
        self._records.changed.add(number)

    def pop(self, job_id: JobId) -> Loads:
        """Close a job, and return what it loaded. One that is not open loaded nothing."""
        if (number := self.page_of.pop(job_id, None)) is None:
            return ()
        page = self._pages[number]
        loads = page.pop(job_id)[1]
        self._records.changed.add(number)
        if not page:
            del self._pages[number]
            self._records.emptied(number)
        return loads

    def save(self, changes: Changes) -> None:
        self._records.save(changes, lambda rows: _columns(self._pages.get(rows.start)))

    def deletions(self) -> Changes:
        return self._records.deletions()

    def restore(self, stored: Stored) -> None:
        for number, record in self._records.restore(stored):
            page = migration.open_jobs(record)
            entries = zip(page["times"], page["loads"], strict=True)
            self._pages[number] = dict(zip(page["ids"], entries, strict=True))
            self.page_of.update(dict.fromkeys(page["ids"], number))


def _columns(page: dict[JobId, tuple[float, Loads]] | None) -> dict[str, Any] | None:
    if page is None:
        return None
    times, loads = zip(*page.values(), strict=True)
    return {"ids": list(page), "times": times, "loads": loads}
