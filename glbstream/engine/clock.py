"""A pool's time, taken from its records so that a replay agrees with the live run."""

from msgspec import Struct

_LEAP = 30 * 86_400.0


class Clock(Struct):
    """Seconds since the first timestamp. They never run backwards, and no record can stop them.

    A timestamp more than 30 days ahead is ignored unless the next one agrees. Those more than
    `tolerance` behind are ignored until they have been the only ones for that long. Time then goes
    on from where it was, and does not jump if the earlier timestamps come back.
    """

    now: float = 0.0
    origin: float | None = None  # the timestamp at which `now` was 0
    former: float | None = None  # the origin before time last went back
    doubted: float | None = None  # the first of the latest timestamps, if they were ignored

    def advance(self, timestamp: float, tolerance: float) -> None:
        leap = max(_LEAP, tolerance)
        if self.origin is None:
            self.origin = timestamp
        ahead = timestamp - self.origin - self.now
        if self.former is not None and abs(timestamp - self.former - self.now) < abs(ahead):
            self.origin, self.former = self.former, None
            ahead = timestamp - self.origin - self.now
        if not -tolerance <= ahead <= leap:
            if self.doubted is None or timestamp < self.doubted - tolerance:
                self.doubted = timestamp
                return
            if ahead < 0:
                if timestamp - self.doubted < tolerance:
                    return
                self.former = self.origin
            self.now = min(max(self.now, self.doubted - self.origin), self.now + leap)
            self.origin = self.doubted - self.now
        self.doubted = None
        self.now = min(max(self.now, timestamp - self.origin), self.now + leap)
