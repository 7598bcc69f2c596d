"""Limits on how many jobs may use something at once, and on how many may start each second.

A limit is checked as a job is handed out. The gate also lets through only about as many jobs as
could start, so that those at their limit stay out of the plans and block no other.

A rate is a whole number of starts in a period: 5 in a second, or for 2.5, 3 in 1.2 seconds. A start
counts until a period after the first tick that covers it. So the rate holds in real time too, when
a dispatcher catches up on many seconds of its log at once.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec import Struct, convert, to_builtins
from sortedcontainers import SortedList, SortedSet

from .... import limits
from ....codec.paged import Pages
from ....codec.stored import Changes, Stored
from ....settings.pool import LimitSettings
from ...common import Common
from .clock import COOLDOWN, Countdown, Timers


@dataclass(slots=True, eq=False)
class Limit:
    """It is kept only while something counts against it. All of it follows from other state."""

    name: str
    at_once: float = math.inf
    starts: float = math.inf  # that there may be in each period
    running: int = 0
    cooling: int = 0  # starts that still count
    waiting: int = 0  # jobs that the gate has let through
    blocked: SortedList = field(default_factory=SortedList)  # the turns of those that it has not

    @property
    def room(self) -> float:
        return min(self.at_once - self.running, self.starts - self.cooling)


class _Cooldown(Struct, array_like=True):
    limit: str
    countdown: Countdown


class Limiter:
    def __init__(self, pool: Common, timers: Timers, pages: Pages) -> None:
        self.limits: dict[str, Limit] = {}
        # The names of the limits that block a job although they have room, in two sets:
        self.open = SortedSet()  # with more room than jobs that wait for it
        self.unused = SortedSet()  # the others
        self._pool, self._timers, self._pages = pool, timers, pages
        self._cooldowns: dict[int, _Cooldown] = {}

    def full(self, names: Iterable[str]) -> str | None:
        """The first of these limits that lets no job start now."""
        return next((name for name in names if name in self.limits and self[name].room <= 0), None)

    def crowded(self, names: Iterable[str]) -> str | None:
        """The first of these limits that lets no more jobs through the gate."""
        known = filter(None, map(self.limits.get, names))
        return next((own.name for own in known if own.blocked or own.room <= own.waiting), None)

    def __getitem__(self, name: str) -> Limit:
        """Follow a change to it with `review`."""
        if name not in self.limits:
            self._follow_settings(self.limits.setdefault(name, Limit(name)))
        return self.limits[name]

    def period_of(self, name: str) -> float:
        """For how long a start counts against a limit."""
        return _rule(self._pool.settings.limit_for(name))[2]

    def count(self, names: Iterable[str], *, waiting: int = 0, running: int = 0) -> None:
        for limit in map(self.__getitem__, names):
            limit.waiting += waiting
            limit.running += running
            self.review(limit)

    def review(self, limit: Limit) -> None:
        self.open.discard(limit.name)
        self.unused.discard(limit.name)
        if limit.blocked and limit.room > 0:
            (self.open if limit.room > limit.waiting else self.unused).add(limit.name)
        elif not (limit.blocked or limit.waiting or limit.running or limit.cooling):
            del self.limits[limit.name]

    def started(self, name: str, seq: int, place: int, countdown: Countdown) -> None:
        """`place` is that of the limit among the job's, which with `seq` numbers the start."""
        self._keep(number := seq * limits.USES + place, _Cooldown(name, countdown))
        self.changed(number)

    def cooled(self, number: int) -> None:
        limit = self[self._cooldowns.pop(number).limit]
        limit.cooling -= 1
        self.review(limit)
        self.changed(number)

    def changed(self, number: int) -> None:
        self._pages.changed.add(number)

    def configured(self) -> None:
        for limit in list(self.limits.values()):
            self._follow_settings(limit)
            self.review(limit)

    def _follow_settings(self, limit: Limit) -> None:
        limit.at_once, limit.starts, _ = _rule(self._pool.settings.limit_for(limit.name))

    def _keep(self, number: int, cooldown: _Cooldown) -> None:
        self._cooldowns[number] = cooldown
        self._timers.set((COOLDOWN, number), cooldown.countdown)
        limit = self[cooldown.limit]
        limit.cooling += 1
        self.review(limit)

    def save(self, changes: Changes) -> None:
        self._pages.save(changes, self._page)

    def _page(self, numbers: range) -> object:
        return to_builtins({n: self._cooldowns[n] for n in numbers if n in self._cooldowns}) or None

    def restore(self, stored: Stored) -> None:
        for _, page in self._pages.restore(stored):
            for number, cooldown in convert(page, dict[int, _Cooldown]).items():
                self._keep(number, cooldown)


def _rule(limit: LimitSettings | None) -> tuple[float, float, float]:
    """How many may run, and how many may start in how many seconds. With no limit, any may."""
    at_once = math.inf if limit is None or limit.at_once is None else limit.at_once
    if limit is None or limit.per_second is None:
        return at_once, math.inf, 0.0
    starts = math.ceil(limit.per_second)  # So the period is never less than a second.
    return at_once, starts, starts / limit.per_second
