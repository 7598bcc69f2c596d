"""Checking the times that a machine reports against the pool's own clock.

The pool's clock is coarse, and what it measures includes the way to the machine and back. So the
reports are compared with it in sums, and are doubted only when they are several times off. A
timestamp that is ahead can stretch a job, so a report is too short only if the ticks agree.
"""

from typing import Literal

from msgspec import Struct

from .clock import LONGEST_STEP, QueueClock

_FAR_OFF = 4.0  # times
_ROUND_TRIP = 0.3  # of an order and its report, through a busy or a distant broker
_WINDOW = 8.0  # seconds in agreement, after which a machine is believed again


class Audit(Struct, omit_defaults=True):
    """The sums since the last verdict."""

    reported: float = 0.0
    elapsed: float = 0.0
    ticked: float = 0.0  # the same, by the dispatcher's ticks alone
    travel: float = 0.0  # the part of `elapsed` that orders and reports may have spent on the way
    doubt: Literal["too short", "too long"] | None = None

    def believed(
        self, reported: float | None, start: float, start_tick: float, clock: QueueClock
    ) -> float | None:
        """The seconds to learn from, if any, for an attempt that has just finished."""
        elapsed, travel = clock.now - start, _ROUND_TRIP + 2 * clock.lag
        if start <= clock.skipped_at:
            return None if self.doubt else reported
        if reported is not None:
            self.ticked += clock.tick_time - start_tick
            self._add(reported, elapsed, travel, 2 * LONGEST_STEP if clock.tick_stamp else 0.0)
            if not self.doubt:
                return reported if _FAR_OFF * reported >= elapsed - travel else None
        if self.doubt and elapsed < 2 * travel:  # That is mostly the way there and back.
            return None
        # A clock that stood still has measured nothing.
        return elapsed - clock.lag if elapsed > clock.lag else None

    def _add(self, reported: float, elapsed: float, travel: float, coarseness: float) -> None:
        self.reported += reported
        self.elapsed += elapsed
        self.travel += travel
        if _FAR_OFF * self.reported < min(self.elapsed, self.ticked) - self.travel - coarseness:
            self.doubt = "too short"
        elif self.elapsed and self.reported > _FAR_OFF * (self.elapsed + LONGEST_STEP):
            self.doubt = "too long"
        elif self.elapsed >= _WINDOW:
            self.doubt = None
        else:
            return
        self.reported = self.elapsed = self.ticked = self.travel = 0.0
