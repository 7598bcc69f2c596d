"""How a kind's time grows with its size: as a power that starts at 1, and with a fixed part.

    log time = log size + excess × distance + bend × bow + the kind's mean + ...
        distance is how many doublings the size is above the centre of the kind's sizes
        bow is √((log size − knee)² + 4), less the straight line that fits it best

A fixed part makes time flat for small jobs and steep for large ones, which is the shape of the bow.

This is a running regression. Each term is kept uncorrelated with those before it, over the sizes
that have been seen. So each has one variance, and no covariance need be kept.
"""

from math import sqrt

from msgspec import Struct

from ...numeric.logarithms import exp2, log2

_NEW_EXCESS, _NEW_BEND = 0.25, 0.04  # variances before any sample
_MEMORY = 400  # samples
_FORGETTING = 1 + 1 / _MEMORY  # of those variances, with each sample
_STEEPEST = 3.0  # The power stays from 0 to this at every size, so a larger job is never quicker.
_EVIDENCE = 9.0  # A term within three standard deviations of 0 is taken for chance.
_NOISIER, _DOUBTED = 2.0, 16.0
_SETTLED_SAMPLES, _SETTLED_VARIANCE = 256, 0.01
_WIDEST = 100.0  # so that no estimate overflows


class Growth(Struct, dict=True):
    samples: int = 0  # which fall back when the shape is doubted
    # Both are means of log₂ of the sizes. The centre weighs them as the kind's mean does, so it
    # jumps when that does. The knee must move slowly, since it moves the curve.
    centre: float | None = None  # None until there is a size
    knee: float = 0.0
    excess: float = 0.0  # the power, less 1
    excess_variance: float = _NEW_EXCESS
    bend: float = 0.0
    bend_variance: float = _NEW_BEND
    bow_mean: float = 2.0  # with the slope, the line that is taken from the bow
    bow_slope: float = 0.0
    least_noise: float = 1e9  # the kind's, since the shape was last doubted
    # What estimates use of the two terms. While both are 0, an estimate needs no logarithm.
    sure_excess: float = 0.0
    sure_bend: float = 0.0

    def __post_init__(self) -> None:
        # A job is asked about several times in a row, so the latest answer is kept, but not stored.
        self._size, self._factor = 0.0, 1.0

    def terms(self, size: float) -> tuple[float, float]:
        """A size's distance and its bow."""
        if self.centre is None or size <= 0:
            return 0.0, 0.0
        log = log2(size)
        distance, beyond = log - self.centre, log - self.knee
        return distance, sqrt(beyond * beyond + 4) - self.bow_mean - self.bow_slope * distance

    def factor(self, size: float) -> float:
        """A job's time, over what it would be in proportion."""
        if size != self._size:
            distance, bow = self.terms(size)
            log = self.sure_excess * distance + self.sure_bend * bow
            self._size, self._factor = size, exp2(within(log, -_WIDEST, _WIDEST))
        return self._factor

    def unsure_factor(self, size: float) -> float:
        """What `factor` leaves out of the power, for want of evidence."""
        return exp2(within((self.excess - self.sure_excess) * self.terms(size)[0], -4.0, 4.0))

    def wants(self, sample: int) -> bool:
        """Once the shape is well known, one sample in four is enough, and that saves work."""
        if self.samples < _SETTLED_SAMPLES or self.excess_variance > _SETTLED_VARIANCE:
            return True
        return sample * 0x9E3779B1 >> 20 & 3 == 0

    def doubt(self, distance: float, bow: float) -> float:
        return self.excess_variance * distance * distance + self.bend_variance * bow * bow

    def follow(self, noise: float) -> None:
        """A rise in the kind's noise may be a change of shape, so the shape is doubted more."""
        if noise < self.least_noise:
            self.least_noise = noise
        elif noise > _NOISIER * self.least_noise:
            self.samples, self.least_noise = min(self.samples, _SETTLED_SAMPLES // 8), noise
            self.excess_variance = min(self.excess_variance * _DOUBTED, _NEW_EXCESS)
            self.bend_variance = min(self.bend_variance * _DOUBTED, _NEW_BEND)

    def learn(self, distance: float, bow: float, miss: float, rest: float, pull: float) -> float:
        """Take a share of a miss, and move the centre towards the job.

        `rest` is the variance of the miss from all other causes, and `pull` is the job's weight in
        the kind's mean. Returns what the move of the centre adds to that mean.
        """
        assert self.centre is not None
        self._size, self._factor = 0.0, 1.0
        straight = rest + self.excess_variance * distance * distance
        total = straight + self.bend_variance * bow * bow
        curved = self.bend * bow
        moved = pull * (self.excess * distance + curved + miss * (1 - rest / total))
        self.samples = samples = self.samples + 1
        memory = samples + 1 if samples < _MEMORY else _MEMORY
        self.knee += (self.centre + distance - self.knee) / memory
        self.centre += pull * distance
        self.bow_mean += pull * (bow + self.bow_slope * distance)

        gain = self.excess_variance * distance / straight
        excess = self.excess = within(self.excess + gain * (miss + curved), -1.0, _STEEPEST - 1)
        slope = self.bow_slope = within(self.bow_slope + gain * bow, -0.99, 0.99)
        variance = self.excess_variance * rest / straight * _FORGETTING
        self.excess_variance = variance if variance < _NEW_EXCESS else _NEW_EXCESS
        excess = self.sure_excess = _beyond_chance(excess, variance)

        bend = self.bend = within(self.bend + self.bend_variance * bow / total * miss, -1.0, 1.0)
        variance = self.bend_variance * straight / total * _FORGETTING
        self.bend_variance = variance if variance < _NEW_BEND else _NEW_BEND
        if bend := _beyond_chance(bend, variance):
            most = min((1 + excess) / (1 + slope), (_STEEPEST - 1 - excess) / (1 - slope))
            bend = within(bend, 0.0, most)
        self.sure_bend = bend
        return moved


def within(value: float, least: float, most: float) -> float:
    return least if value < least else most if value > most else value


def _beyond_chance(mean: float, variance: float) -> float:
    chance = _EVIDENCE * variance / (mean * mean + 1e-12)
    return mean * (1 - chance * chance) if chance < 1 else 0.0
