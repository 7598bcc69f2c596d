"""How long a job takes on a machine, learned from the times of those that have run.

    log time = log (size / speed) + kind + growth + group + machine + pair + warmth + noise

Each term is an effect, with a mean and a variance. A pair is a kind on a group, or on a machine
that has none. Growth is how far the kind's time is from proportional to its size (growth.py).
Warmth is one effect for the pool and one for the kind, for each band of warmth.py. This is a
Kalman filter, whose only covariances are those of a pair with its kind and its place:

    for each measured time:
        miss = its logarithm, less the sum of the effects' means
        count it as at most 3 standard deviations, so that one wild time does little
        give each effect a share of the miss, in proportion to its variance, and lower that
        if an effect's misses keep to one side, it has changed: raise its variance first
        as a young kind or place moves, move its pairs back, since their sums were measured

An estimate hopes for the best of a place that is little known, so that it is tried. Logarithms are
to base 2, and have the same bits on every processor.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from math import sqrt

from ... import limits
from ...codec.stored import Changes, Stored
from ...numeric.logarithms import exp2, log2
from .effects import NEW_KIND, NEW_MACHINE, NEW_MEMBER, Effect, Given, Kind, Overall, Pair
from .growth import within
from .recent import Recent
from .warmth import BANDS

LEAST_SECONDS = 1e-6
KINDS, PAIRS = 1024, 256  # the most that are remembered, and the most pairs for each kind

LEAST_SIZE = 1e-30
_LEAST_NOISE, _LEAST_SPREAD = 0.002, 0.002
_NEW_WARMTH = 0.25  # the variance by which a kind's saving may differ from the pool's
_WILD = 3.0
_UNTRIED_HOPE = 1.5  # standard deviations. A good pair that is never tried is a loss for ever.
_SLIGHT = 1 / 32  # of a miss
_TREND_FADE, _TREND_LIMIT = 0.7, 6.0
_DRIFT = 1 / 200**2  # of the noise with each sample, so that about the last 200 count
_MEMORY = 64  # samples, for the noise and the spread
_VISIT_EVERY = 32  # samples
_GIVEN_EVERY = 7  # samples, after a kind's first few
_WIDEST = 100.0  # No mean goes beyond this, so that no estimate overflows.


class CostModel:
    """A job with no kind has the kind "". Its size is its cost, in any unit."""

    def __init__(self) -> None:
        self.overall = Overall()
        self.kinds = Recent(Kind, KINDS, "queue-learned-kinds")
        self.groups = Recent(Effect, limits.MACHINES, "queue-learned-groups")
        self.machines = Recent(Effect, limits.MACHINES, "queue-learned-machines")
        self.bands = [Effect() for _ in range(BANDS)]  # what warmth saves, for any kind
        for band in self.bands:
            band.hope()

    def seconds(
        self, kind: str, size: float, machine: str, group: str | None = None, speed: float = 1.0
    ) -> float:
        """The mean time to expect, with no hope in it. With no sample at all, it is the size."""
        own = self.kinds.get(kind) or Kind(factor=self.overall.new_kind)
        others = self.machines.get(machine), own.pairs.get(group or machine)
        logs = sum(effect.mean for effect in (*others, self.groups.get(group or "")) if effect)
        return max(size * own.rate(size) / speed * exp2(logs), LEAST_SECONDS)

    def spread(self, kind: str) -> float | None:
        """The variance of log₂ of a usual job's time, with the doubts. None if no job has run."""
        if (own := self.kinds.get(kind)) is None:
            return None
        latest = next(reversed(own.pairs.values()), None)
        doubt = latest.variance + latest.slack * latest.slack * own.tied if latest else 0.0
        return own.noise + own.variance + doubt

    def warm_factor(self, own: Kind | None, band: int) -> float:
        """A job's time with its key in this band, over its time cold, with hope in it."""
        factor = self.bands[band].factor
        if own is not None and (effect := own.warmth.get(band)) is not None:
            factor *= effect.factor
        return factor if factor < 1 else 1.0

    def meet(self, machine: str, group: str | None) -> Effect:
        """Know of a machine before it has run anything, so that it is tried in the end."""
        self.overall.steps += 1
        host = self.machines.use(machine, self.overall.steps)
        if not host.samples:
            host.variance = NEW_MEMBER if group else NEW_MACHINE
            host.hope()
        return host

    def begin_trial(self, machine: str) -> None:
        """A machine has been given a job. Great hope is good for one at a time."""
        if (host := self.machines.get(machine)) and host.variance > NEW_MACHINE:
            self.overall.steps += 1
            self.machines.use(machine, self.overall.steps).factor = exp2(host.mean)

    def learn(
        self,
        kind: str,
        size: float,
        machine: str,
        seconds: float,
        group: str | None = None,
        speed: float = 1.0,
        band: int | None = None,
        costs: Mapping[str, float] | None = None,
    ) -> None:
        """Take the time of a job that succeeded. A size of 0 says nothing of any factor.

        `band` is how warm it began. If it gave `costs`, then `size` is its cost on this machine,
        and its time grows with the least of them, which is the same wherever it runs.
        """
        if size < LEAST_SIZE:
            return
        least = size if costs is None else min(costs.values())
        overall = self.overall
        overall.steps = step = overall.steps + 1
        own, host = self.kinds.use(kind, step), self.machines.use(machine, step)
        if not own.samples:
            own.mean, own.noise = overall.mean, overall.noise
            own.tied, own.variance = NEW_KIND, 0.0
        if group and not host.samples and host.variance == NEW_MACHINE:
            host.variance = NEW_MEMBER
        pairs, place = own.pairs, group or machine
        pair = pairs.pop(place) if place in pairs else Pair(variance=self._spread, slack=1.0)
        pairs[place] = pair
        if len(pairs) > PAIRS:
            del pairs[next(iter(pairs))]
        effects: list[Effect] = [own, host, pair]
        site = host
        if group:
            effects.append(site := self.groups.use(group, step))
        if not (site.samples or pair.samples):  # A machine that was forgotten may have old pairs.
            site.tied, site.variance = site.variance, 0.0
        if band is not None:
            if band not in own.warmth:
                own.warmth[band] = Effect(variance=_NEW_WARMTH)
            effects += self.bands[band], own.warmth[band]
        if own.growth.centre is None and least >= LEAST_SIZE:
            # A kind from format 2 has samples already, and its mean is that of its usual job.
            own.growth.centre = own.growth.knee = log2(own.size if own.samples else least)

        rate = (seconds if seconds > LEAST_SECONDS else LEAST_SECONDS) * speed / size
        self._share_miss(own, place, site, effects, rate, least)
        own.factor = exp2(own.mean) * _mean_of(own.noise)
        memory = own.samples if own.samples < _MEMORY else _MEMORY
        own.size += (least + LEAST_SIZE - own.size) / memory
        pair.size = 0.0
        if costs and (memory < _MEMORY or own.samples % _GIVEN_EVERY == 0 or not own.given):
            _note_given(own.given, costs, least)
        overall.samples = samples = overall.samples + 1
        if pair.samples == 1 or samples % _VISIT_EVERY == 0:
            overall.mean += (own.mean - overall.mean) / min(samples, 8)
            overall.new_kind = exp2(overall.mean) * _mean_of(overall.noise)
            overall.new_group = exp2(-sqrt(NEW_MACHINE))
            overall.new_pair = exp2(-_UNTRIED_HOPE * sqrt(self._spread))
        if samples % _VISIT_EVERY == 0:
            self._doubt_the_unused()

    @property
    def _spread(self) -> float:
        """A new pair's variance. With one kind, nothing tells a pair from its place."""
        return self.overall.spread if len(self.kinds) > 1 else _LEAST_SPREAD

    def _share_miss(
        self, own: Kind, place: str, site: Effect, effects: list[Effect], rate: float, size: float
    ) -> None:
        """One step of the filter. `site` is the effect of the place."""
        pair, growth, distance, bow = own.pairs[place], own.growth, 0.0, 0.0
        if growth.wants(own.samples):
            distance, bow = growth.terms(size)
        elif growth.sure_excess or growth.sure_bend:
            rate /= growth.factor(size)
        miss, doubt = log2(rate), 0.0
        if distance:
            miss -= growth.excess * distance + growth.bend * bow
            doubt = growth.doubt(distance, bow)
        if slack := pair.slack:
            doubt += slack * slack * (own.tied + site.tied)
        for effect in effects:
            miss -= effect.mean
            doubt += effect.variance
        deviation = sqrt(doubt + own.noise)
        surprise = miss / deviation
        surprise = _WILD if surprise > _WILD else -_WILD if surprise < -_WILD else surprise
        counted = surprise * deviation
        if own.samples:
            self._learn_variances(own, pair, counted * counted, doubt)
            if miss > counted > 0 and not site.samples:
                counted = min(miss, 2 * counted)  # Places differ more widely than a normal curve.
        for effect in effects:
            trend = effect.trend = _TREND_FADE * effect.trend + surprise
            if not -_TREND_LIMIT < trend < _TREND_LIMIT:
                effect.variance, effect.trend = effect.variance + miss * miss, 0.0
                doubt, counted = doubt + miss * miss, miss

        total, drift, surer = doubt + own.noise, _DRIFT * own.noise, 0.0
        if distance:
            # The mean is now for the new centre, where only the other doubts limit what is known.
            rest = max(total - growth.doubt(distance, bow), own.variance + own.noise)
            pull, even = own.variance / rest, 1 / (own.samples + 1)
            moved = growth.learn(distance, bow, counted, rest, pull if pull > even else even)
            own.mean = within(own.mean + moved, -_WIDEST, _WIDEST)
            surer = own.variance * (pull - own.variance / total)
        if slack:
            left = 1 - self._untie(own, place, site, counted, total)
            counted, total = left * counted, left * total
            pair.slack = slack * (1 - pair.variance / total) if slack > _SLIGHT else 0.0
        for effect in effects:
            share = effect.variance / total
            mean = effect.mean + share * counted
            effect.mean = mean if -_WIDEST < mean < _WIDEST else effect.mean
            effect.variance += drift - share * effect.variance
            effect.samples += 1
            if effect is not own:
                effect.hope()
        own.variance -= surer
        if slack:
            site.hope(pair.slack * pair.slack * site.tied)
        growth.follow(own.noise)

    def _untie(self, own: Kind, place: str, site: Effect, miss: float, total: float) -> float:
        """Give a kind and a place their shares of a miss. Returns the sum of those.

        Each pair moves back, as far as it rests on its own runs. The shares fall as 1/n, so only
        a few dozen are ever large enough to be worth a visit to the other pairs.
        """
        pair, taken = own.pairs[place], 0.0
        for effect in (own, site):
            gain = pair.slack * effect.tied / total
            share, old = gain * pair.slack, effect.mean
            effect.mean = within(old + gain * miss, -_WIDEST, _WIDEST)
            effect.tied -= share * effect.tied
            taken += share
            for known in self._pairs_of(effect, place) if share > _SLIGHT else (pair,):
                back = (1 - known.slack) * (effect.mean - old)
                known.mean = within(known.mean - back, -_WIDEST, _WIDEST)
                known.hope()
        return taken

    def _pairs_of(self, effect: Effect, place: str) -> Iterator[Pair]:
        if isinstance(effect, Kind):
            yield from effect.pairs.values()
            return
        for kind in self.kinds.values():
            if place in kind.pairs:
                self.kinds.changed(kind)
                yield kind.pairs[place]

    def _learn_variances(self, own: Kind, pair: Effect, square: float, doubt: float) -> None:
        """A new pair's miss tells how much pairs differ, and a known one's tells the noise.

        Each variance moves by its share of what was expected, so it learns little from a miss
        that something else can explain.
        """
        overall, expected, seen = self.overall, doubt + own.noise, self.overall.samples
        overall.misses += (square - overall.misses) / (seen if seen < 4 * _MEMORY else 4 * _MEMORY)
        excess = square / expected - 1
        if pair.samples:
            step = excess * own.noise / expected
            own.noise *= 1 + step / (own.samples + 2 if own.samples + 2 < _MEMORY else _MEMORY)
            own.noise = own.noise if own.noise > _LEAST_NOISE else _LEAST_NOISE
            overall.noise += (own.noise - overall.noise) / (seen if seen < _MEMORY else _MEMORY)
        elif len(self.kinds) > 1:
            overall.spread_samples += 1
            step = excess * overall.spread / expected / min(overall.spread_samples + 1, 16)
            overall.spread = max(overall.spread * (1 + step), _LEAST_SPREAD)

    def _doubt_the_unused(self) -> None:
        """A machine that looked slow gets no jobs, so only doubt can show that it has recovered."""
        name, host = next(iter(self.machines.items()))
        if self.overall.steps - host.used > _VISIT_EVERY * len(self.machines):
            self.overall.steps += 1
            self.machines.use(name, self.overall.steps)
            # A trial can be dear, so one that is known to be very slow is left alone.
            host.variance = min(4 * host.variance + 0.25, 16.0 if host.samples else 256.0)
            host.hope()

    def save(self, changes: Changes) -> None:
        """Add the records that have changed. `overall` is for the owner to store."""
        for table in (self.kinds, self.groups, self.machines):
            table.save(changes)

    def restore(self, overall: Overall, stored: Stored) -> None:
        self.overall = overall
        for table in (self.kinds, self.groups, self.machines):
            table.restore(stored)


def _note_given(given: dict[str, Given], costs: Mapping[str, float], least: float) -> None:
    """Every place that a job names counts, since the jobs that run on one are no fair sample."""
    if len(costs) < 2:
        return
    for name, cost in islice(costs.items(), PAIRS):
        sums = given[name] = given.pop(name) if name in given else Given()
        sums.there += cost - sums.there / _MEMORY
        sums.least += least - sums.least / _MEMORY
        if len(given) > PAIRS:
            del given[next(iter(given))]


def _mean_of(noise: float) -> float:
    """About the mean of a lognormal factor, over its median."""
    return 1 + noise * (0.35 + 0.06 * noise) if noise < 8 else 7.64
