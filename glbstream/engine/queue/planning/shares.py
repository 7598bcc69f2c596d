"""Fair shares: of the owners that have work waiting, the one that has had least goes first.

An owner's `service` is the work that its jobs have been given, over its share. A job is charged
its estimate as it starts, and the difference when it ends. An owner that has had nothing waiting
comes back level with the others, so idleness saves nothing up.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sortedcontainers import SortedList

from ....codec.paged import Pages
from ....codec.stored import Changes, Stored
from ...common import Common
from ..model.job import Attempt, QueueJob, Turn

_CREDIT = 16  # usual jobs, by which an owner that has been waiting may fall behind
_MEMORY = 64  # jobs, for the usual work
_OWNERS_SEEN = 8


@dataclass(slots=True, eq=False)
class Owner:
    """It is kept only while it has an unended job. The jobs that name none are the owner ""."""

    name: str
    record: int
    service: float
    # These follow from the jobs.
    unended: int = 0
    waiting: int = 0
    running: int = 0
    planned: dict[int, int] = field(default_factory=dict)  # units of work, by machine


class Shares:
    def __init__(self, pool: Common, pages: Pages) -> None:
        self.owners: dict[str, Owner] = {}
        self.order = SortedList()  # the service and the name of each owner with a waiting job
        self._pool, self._pages = pool, pages
        self._records: dict[int, Owner] = {}
        self._level = 0.0  # the service of those that are being served
        self._usual = 0.0  # the work of a job

    def add(self, job: QueueJob) -> None:
        if (owner := self.owners.get(job.owner)) is None:
            owner = self._keep(Owner(job.owner, job.number, self._level))
            self._pages.changed.add(owner.record)
        owner.unended += 1

    def remove(self, job: QueueJob) -> None:
        owner = self.owners[job.owner]
        owner.unended -= 1
        if not owner.unended:
            del self.owners[owner.name], self._records[owner.record]
            self._pages.changed.add(owner.record)
            self._pages.emptied(owner.record)

    def about_to_wait(self, job: QueueJob) -> None:
        owner = self.owners[job.owner]
        if not owner.waiting and owner.service < self._level:
            self._set(owner, self._level)

    def least_served(self, turns: Sequence[Turn], draw: int) -> list[str]:
        """A few of the owners in a list of turns, in order. `draw` varies which, if it has many."""
        if not turns:
            return []
        names = [turns[draw % len(turns)][0]]
        while len(names) < _OWNERS_SEEN:
            following = turns[bisect_left(turns, (names[-1] + "\0",)) % len(turns)][0]
            if following == names[0]:
                break
            names.append(following)
        return sorted(names, key=self.place_of)

    def place_of(self, name: str) -> tuple[float, str]:
        return self.owners[name].service, name

    def charge(self, job: QueueJob, attempt: Attempt, work: float, is_known: bool) -> None:
        """`work` is the job's estimate on a machine of the usual speed, times its width."""
        owner = self.owners[job.owner]
        attempt.charge_rate = work / attempt.estimate
        attempt.charged = work if is_known else self._usual or 1.0
        service = max(owner.service, self._level - _CREDIT * self._usual)
        self._level = max(self._level, service)
        self._set(owner, service + attempt.charged / self._share(owner))

    def settle(self, job: QueueJob, attempt: Attempt, seconds: float) -> None:
        owner, work = self.owners[job.owner], seconds * attempt.charge_rate
        self._usual += (work - self._usual) / _MEMORY if self._usual else work
        self._set(owner, owner.service + (work - attempt.charged) / self._share(owner))

    def _share(self, owner: Owner) -> float:
        return self._pool.settings.shares.get(owner.name, 1.0)

    def _set(self, owner: Owner, service: float) -> None:
        if owner.waiting:
            self.order.remove((owner.service, owner.name))
            self.order.add((service, owner.name))
        owner.service = service
        self._pages.changed.add(owner.record)

    def _keep(self, owner: Owner) -> Owner:
        self.owners[owner.name] = self._records[owner.record] = owner
        return owner

    def save(self, changes: Changes) -> dict[str, Any]:
        self._pages.save(changes, self._page)
        return {"level": self._level, "usual": self._usual}

    def _page(self, records: range) -> dict[str, Any] | None:
        owner = self._records.get(records[0])
        return {"name": owner.name, "service": owner.service} if owner else None

    def restore(self, head: dict[str, Any], stored: Stored) -> None:
        self._level, self._usual = head.get("level", 0.0), head.get("usual", 0.0)
        for record, page in self._pages.restore(stored):
            self._keep(Owner(page["name"], record, page["service"]))
