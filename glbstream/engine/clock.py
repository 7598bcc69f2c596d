"""A pool's time, taken from its records so that a replay agrees with the live run."""

from msgspec import Struct

_LEAP = 30 * 86_400.0


class Clock(Struct):
    """Seconds since the first timestamp. They never run backwards, and no record can stop them.

    A timestamp that is more than `tolerance` behind, or more than 30 days ahead, is doubted, and
    ignored unless the next one agrees with it. Time that has gone back goes on from where it was.
    """

    now: float = 0.0
    origin: float | None = None  # the timestamp at which `now` was 0
    doubted: float | None = None

    def advance(self, timestamp: float, tolerance: float) -> None:
        leap = max(_LEAP, tolerance)
        if self.origin is None:
            self.origin = timestamp
        if not -tolerance <= timestamp - self.origin - self.now <= leap:
            doubted, self.doubted = self.doubted, timestamp
            if doubted is None or timestamp < doubted - tolerance:
                return
            self.now = min(max(self.now, doubted - self.origin), self.now + leap)
            self.origin = doubted - self.now
        self.doubted = None
        self.now = min(max(self.now, timestamp - self.origin), self.now + leap)
