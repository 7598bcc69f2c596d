"""A queue pool's time, and what is due when.

On Kafka, only the dispatcher's ticks set the clock's rate, and only they decide that a deadline has
passed. A tick also says how much of the log the dispatcher had answered when it was written. Time
counts against a job or a machine only from the first tick that covers the event which began it, so
the dispatcher's lag is charged to nobody.
"""

import math
from collections import OrderedDict

from msgspec import Struct
from sortedcontainers import SortedList

LONGEST_STEP = 2.0  # of the clock, at one tick
_DATES = 1e8  # A first time above this is a date, and not a count of seconds from the start.
_ROUNDING = 1e-6


class Countdown(Struct, array_like=True, gc=False):
    """So many seconds, from the first tick that covers the event at an offset."""

    seconds: float
    offset: int
    due: float = math.inf  # until that tick


class QueueClock(Struct):
    """Seconds that never run backwards. On Kafka they leave out outages and idle spells."""

    now: float = 0.0  # It may be ahead of `tick_time`, on a producer's word.
    origin: float | None = None  # the given time at which it was 0
    tick_stamp: float | None = None  # the last tick's timestamp...
    tick_time: float = 0.0  # ...the time that it stood for...
    tick_offset: int = -1  # ...and its offset
    seen: int = 0  # The events before this offset are covered.
    lag: float = 0.0  # about how far behind the dispatcher has lately been
    was_idle: bool = True  # whether no tick was wanted at some point since the last
    skipped_at: float = -1.0  # when it last left some time out, or was far behind
    grace: float = 0.0  # Until then, deadlines are put off.

    def believe(self, time: float) -> None:
        """Take a time from a file or a program."""
        if self.origin is None:
            self.origin = time if abs(time) > _DATES else 0.0
        self.now = self.tick_time = max(self.now, time - self.origin)

    def tick(self, stamp: float, offset: int, seen: int | None, machine_timeout: float) -> None:
        gap = 0.0 if self.tick_stamp is None else stamp - self.tick_stamp
        step = min(max(gap, 0.0), LONGEST_STEP)
        if self.was_idle and step != gap:
            step = self.now - self.tick_time
        self.tick_time += step
        self.now = max(self.now, self.tick_time)
        if step != gap and not self.was_idle:
            self.skipped_at = self.now
            # A tick that is merely late must not put off every deadline.
            if abs(gap) > max(LONGEST_STEP, machine_timeout / 6):
                self.grace = self.tick_time + machine_timeout
        seen = offset if seen is None else min(seen, offset)
        # The records that it had not seen, at the rate at which records have lately come.
        behind = (offset - seen) * step / max(offset - self.tick_offset, 1)
        if behind > LONGEST_STEP:  # A long job may outlast the memory of it in `lag`.
            self.skipped_at = self.now
        self.lag = max(behind, self.lag * (1 - step / (2 * LONGEST_STEP)))
        self.tick_stamp, self.tick_offset, self.seen = stamp, offset, max(self.seen, seen)
        self.was_idle = False

    def glance(self, stamp: float) -> None:
        """Take a producer's timestamp, if it is just after the last tick's."""
        gap = math.inf if self.tick_stamp is None else stamp - self.tick_stamp
        if gap <= LONGEST_STEP and self.tick_time + gap > self.now:
            self.now = self.tick_time + gap

    def date(self, stamp: float) -> float | None:
        """The world's time: by the dispatcher's clock while it ticks, and else by the event's."""
        if self.tick_stamp is not None and not self.was_idle:
            return ((self.tick_stamp + self.now - self.tick_time) * 1000 + 0.5) // 1 / 1000
        return None if math.isnan(stamp) else stamp

    def put_off(self, deadline: float, machine_timeout: float) -> float:
        """However many outages there are, they put a deadline off by one `machine_timeout`."""
        return min(max(deadline, self.grace), deadline + machine_timeout)

    def has_passed(self, deadline: float, machine_timeout: float) -> bool:
        return has_come(self.put_off(deadline, machine_timeout), self.tick_time)


# What a timer is for. Its key is one of these, with the number of a job, a machine or a batch.
DELAY, EXPIRY, TIMEOUT, SILENCE, WELCOME, STALL, REST, COOLDOWN, REVIEW = range(9)
Key = tuple[int, int]


class Schedule:
    """At most one time for each key."""

    def __init__(self) -> None:
        self.first = math.inf
        self.next = math.inf  # Something is due once the clock has reached this.
        self.times: dict[Key, float] = {}
        self._order = SortedList()

    def set(self, key: Key, time: float = math.inf) -> None:
        """With no time, clear it."""
        if (old := self.times.get(key, math.inf)) == time:
            return
        if old < math.inf:
            del self.times[key]
            self._order.remove((old, key))
        if time < math.inf:
            self.times[key] = time
            self._order.add((time, key))
        self.first = self._order[0][0] if self.times else math.inf
        self.next = self.first - _ROUNDING

    def pop(self) -> Key:
        key: Key = self._order[0][1]
        self.set(key)
        return key


class Timers:
    def __init__(self) -> None:
        self.wakings = Schedule()  # the ends of delays and rests, which any event may bring
        self.cooldowns = Schedule()  # of limits and batches. Only a tick ends these.
        self.deadlines = Schedule()  # Only a tick passes these, and an outage puts them off.
        self.uncovered: OrderedDict[Key, Countdown] = OrderedDict()  # in order of their offsets

    def set(self, key: Key, countdown: Countdown | None) -> None:
        if countdown and self.uncovered.get(key) is countdown:
            return
        self.uncovered.pop(key, None)
        schedule = self.cooldowns if key[0] == COOLDOWN else self.deadlines
        schedule.set(key, countdown.due if countdown else math.inf)
        if countdown and countdown.due == math.inf:
            self.uncovered[key] = countdown

    def cover(self, clock: QueueClock, most: int) -> list[Key]:
        """Give about `most` countdowns their ends. Those of one event are never parted."""
        keys: list[Key] = []
        last = -1
        for key, countdown in self.uncovered.items():
            if countdown.offset >= clock.seen or (len(keys) >= most and countdown.offset != last):
                break
            countdown.due, last = clock.tick_time + countdown.seconds, countdown.offset
            keys.append(key)
        for key in keys:
            self.set(key, self.uncovered.pop(key))
        return keys

    def put_in_order(self) -> None:
        """After a restore, which starts them in any order."""
        self.uncovered = OrderedDict(sorted(self.uncovered.items(), key=lambda i: i[1].offset))


def has_come(time: float, now: float) -> bool:
    return time - _ROUNDING <= now
