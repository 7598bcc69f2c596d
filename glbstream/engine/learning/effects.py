"""What the model keeps of each kind, group, machine and pair. All of it is stored."""

from collections.abc import Mapping
from math import sqrt

from msgspec import Struct, field

from ...numeric.logarithms import exp2
from .growth import Growth
from .recent import Entry

# Variances before any sample. A pair's is learned, and starts at that of a machine.
NEW_KIND, NEW_MACHINE, NEW_MEMBER = 1e4, 1.0, 0.1
FIRST_NOISE = 0.25


class Effect(Entry):
    """One term in the logarithm of a job's time."""

    variance: float = NEW_MACHINE
    mean: float = 0.0
    trend: float = 0.0  # a fading sum of its latest misses, in standard deviations
    samples: int = 0
    factor: float = 1.0  # by which an estimate is multiplied
    # Of a kind or a place: the variance that it began with, as far as that is left. A pair's times
    # tell only the sum of all three, so this falls as more pairs run, and hardly as one runs again.
    tied: float = 0.0

    def hope(self, more: float = 0.0) -> None:
        """Take it to be one standard deviation better than it seems, so that it is tried."""
        self.factor = exp2(self.mean - sqrt(self.variance + more))


class Pair(Effect):
    size: float = 0.0  # Format 2 kept the usual cost there. It is shown until the pair runs again.
    slack: float = 0.0  # how far its time rests on its kind and place, and not on its own runs


class Given(Struct, array_like=True):
    """Fading sums, over the jobs whose `costs` name one place among others."""

    there: float = 0.0
    least: float = 0.0


class Kind(Effect):
    """Its mean is that of a job whose size is at the centre of `growth`."""

    noise: float = FIRST_NOISE  # the variance that nothing explains
    size: float = 1.0  # of its usual job
    pairs: dict[str, Pair] = field(default_factory=dict)  # the longest unsampled first
    growth: Growth = field(default_factory=Growth)
    warmth: dict[int, Effect] = field(default_factory=dict)  # by band, on top of the pool's own
    given: dict[str, Given] = field(default_factory=dict)  # by the names in its jobs' `costs`

    def rate(self, size: float, costs: Mapping[str, float] | None = None) -> float:
        """The mean seconds for each unit of cost. A job with `costs` has the least as its size."""
        growth = self.growth
        if growth.sure_excess or growth.sure_bend:
            return self.factor * growth.factor(size if costs is None else min(costs.values()))
        return self.factor


class Overall(Struct):
    samples: int = 0
    steps: int = 0  # samples and other changes, to tell which came first
    mean: float = 0.0  # of the kinds, where a new one starts
    noise: float = FIRST_NOISE
    spread: float = NEW_MACHINE  # the variance among pairs...
    spread_samples: int = 0  # ...and how many it comes from
    misses: float = 0.0  # the mean square of the latest, before they were learned from
    # The factors of whatever has no sample yet:
    new_kind: float = 1.0
    new_group: float = 1.0
    new_pair: float = 1.0
