"""The time of a pool with open jobs, taken from its records so that a replay agrees.

It is seconds since the first timestamp. They never run backwards, and no record can stop them.

A timestamp more than 30 days ahead is ignored unless the next one agrees. Those more than
`tolerance` behind are ignored until they have been the only ones for that long. Time then goes on
from where it was, and does not jump if the earlier timestamps come back.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..numeric.arrays import Floats
from ..numeric.compiled import jit, jit_inline

_LEAP = 30 * 86_400.0
_NOW = 0
_ORIGIN = 1  # the timestamp at which the time was 0
_FORMER = 2  # the origin before time last went back
_DOUBTED = 3  # the first of the latest timestamps, if they were ignored
_NAMES = ("now", "origin", "former", "doubted")


class Clock:
    def __init__(self) -> None:
        self._state = np.array([0.0, math.nan, math.nan, math.nan])  # NaN stands for none

    @property
    def now(self) -> float:
        return float(self._state[_NOW])

    def follow(self, timestamps: Floats, tolerance: float) -> Floats:
        """The time after each timestamp. One that is NaN leaves it as it was."""
        times = np.empty(len(timestamps))
        _follow(self._state, timestamps, tolerance, times)
        return times

    def save(self) -> dict[str, float | None]:
        pairs = zip(_NAMES, self._state.tolist(), strict=True)
        return {name: None if math.isnan(value) else value for name, value in pairs}

    def restore(self, fields: Mapping[str, float | None]) -> None:
        self._state = np.array([fields[name] for name in _NAMES], np.float64)


@jit
def _follow(clock: Floats, timestamps: Floats, tolerance: float, times: Floats) -> None:
    for place in range(len(timestamps)):
        if not math.isnan(timestamps[place]):
            _advance(clock, timestamps[place], tolerance)
        times[place] = clock[_NOW]


@jit_inline
def _advance(clock: Floats, timestamp: float, tolerance: float) -> None:
    leap, now = max(_LEAP, tolerance), clock[_NOW]
    if math.isnan(clock[_ORIGIN]):
        clock[_ORIGIN] = timestamp
    ahead = timestamp - clock[_ORIGIN] - now
    if abs(timestamp - clock[_FORMER] - now) < abs(ahead):
        clock[_ORIGIN], clock[_FORMER] = clock[_FORMER], math.nan
        ahead = timestamp - clock[_ORIGIN] - now
    if not -tolerance <= ahead <= leap:
        doubted = clock[_DOUBTED]
        if math.isnan(doubted) or timestamp < doubted - tolerance:
            clock[_DOUBTED] = timestamp
            return
        if ahead < 0:
            if timestamp - doubted < tolerance:
                return
            clock[_FORMER] = clock[_ORIGIN]
        now = min(max(now, doubted - clock[_ORIGIN]), now + leap)
        clock[_ORIGIN] = doubted - now
    clock[_DOUBTED] = math.nan
    clock[_NOW] = min(max(now, timestamp - clock[_ORIGIN]), now + leap)
