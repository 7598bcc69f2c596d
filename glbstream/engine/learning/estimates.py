"""What a model has learned, for people to read. Nothing here decides anything.

All of a kind's rows are for the same job, so that they can be compared. Which jobs happened to run
on a place plays no part.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from statistics import fmean, median_low
from typing import NamedTuple

from msgspec import Struct

from ...kernel.fleet import Member
from ...numeric.logarithms import exp2
from .effects import Kind
from .model import CostModel

_OPTION = re.compile("(.*)\0([0-9]{1,4})", re.DOTALL)  # how a pool names a kind's way of running
_SLOW = 1.5  # times the usual machine of its group
_SURE = 3.0  # standard deviations


class Estimate(Struct, frozen=True):
    """One kind of job on one group, or on a machine that is in none."""

    kind: str | None  # None for the jobs that name none
    on: str
    seconds: float  # for the kind's usual job, as a mean over a group's machines that are not slow
    samples: int  # with none, it comes from the other kinds and machines
    error: float  # by which one job's time usually differs from its estimate; 0.25 is 25%
    size: float  # of the kind's usual job; with `costs`, the least of them
    power: float  # The kind's time grows as its size to this power.
    warm: float | None  # the kind's time straight after another of its key, over a cold one's
    option: int | None  # which of a job's ways of running, where the pool tells them apart
    is_failing: bool = False  # whether the kind fails there, so that `seconds` says little

    @property
    def label(self) -> str:
        kind = self.kind or "(no kind)"
        return kind if self.option is None else f"{kind}, option {self.option}"


class SlowMachine(Struct, frozen=True):
    name: str
    group: str
    times: float  # its time for a job, over that of its group's usual machine


class Estimates(Struct, frozen=True):
    samples: int
    error: float | None  # as above, over the latest jobs; None until it has been measured
    warm: float | None  # as above, over the kinds
    rows: list[Estimate]
    slow: list[SlowMachine]  # the slowest first


class _Paced(NamedTuple):
    member: Member
    pace: float  # the factors of the machine and of its group, over its speed


def summary(model: CostModel, members: Iterable[Member], most: int) -> Estimates:
    """Up to `most` rows, of the kinds with most samples. With none, it costs next to nothing."""
    overall, band = model.overall, model.bands[0]
    error = _share(overall.misses) if overall.samples > len(model.kinds) else None
    warm = exp2(band.mean) if band.samples else None
    if not most:
        return Estimates(overall.samples, error, warm, [], [])
    if warmed := [kind for kind in model.kinds.values() if 0 in kind.warmth]:
        weights = [kind.warmth[0].samples for kind in warmed]
        warm = fmean([_warm(model, kind) or 1.0 for kind in warmed], weights)
    places: dict[str, list[_Paced]] = {}
    for member in members:
        effects = model.machines.get(member.name), model.groups.get(member.group or "")
        pace = exp2(sum(effect.mean for effect in effects if effect)) / member.speed
        places.setdefault(member.group or member.name, []).append(_Paced(member, pace))
    slow = [machine for place, own in places.items() for machine in _slow(model, place, own)]
    slow.sort(key=lambda machine: (-machine.times, machine.name))
    names = {machine.name for machine in slow}
    usual = {p: [one for one in own if one.member.name not in names] for p, own in places.items()}
    return Estimates(overall.samples, error, warm, list(islice(_rows(model, usual), most)), slow)


def _slow(model: CostModel, group: str, machines: Sequence[_Paced]) -> Iterator[SlowMachine]:
    usual = median_low(machine.pace for machine in machines)
    for member, pace in machines:
        host, times = model.machines.get(member.name), pace / usual
        if times < _SLOW or host is None or not host.samples:
            continue
        # A machine that gets no jobs is doubted more and more, which makes it no less slow.
        doubt = min(host.variance, model.overall.noise / host.samples)
        if times > exp2(_SURE * math.sqrt(doubt)):
            yield SlowMachine(member.name, group, times)


def _rows(model: CostModel, places: dict[str, list[_Paced]]) -> Iterator[Estimate]:
    paces = {place: fmean(one.pace for one in own) for place, own in places.items()}
    for name, kind in sorted(model.kinds.items(), key=lambda item: (-item[1].samples, item[0])):
        rate, power, warm = kind.rate(kind.size), 1 + kind.growth.sure_excess, _warm(model, kind)
        option = None
        if found := _OPTION.fullmatch(name):
            name, option = found[1], int(found[2])
        about = kind.size, power, warm, option
        for place, pace in paces.items():
            pair = kind.pairs.get(place)
            if kind.given or not (pair and pair.size):
                cost = kind.size * _dearness(kind, place, places[place])
            else:
                cost = pair.size
            seconds = cost * rate * pace * (exp2(pair.mean) if pair else 1.0)
            error = _share(kind.noise + (pair.variance if pair else model.overall.spread))
            samples = pair.samples if pair else 0
            yield Estimate(name or None, place, seconds, samples, error, *about)


def _dearness(kind: Kind, place: str, machines: Sequence[_Paced]) -> float:
    """What the kind's jobs say that they cost on a place, over the least that they cost."""
    if not kind.given:
        return 1.0
    names = [place] if place in kind.given else [machine.member.name for machine in machines]
    found = [kind.given[name] for name in names if name in kind.given]
    least = math.fsum(sums.least for sums in found)
    return math.fsum(sums.there for sums in found) / least if least > 1e-30 else 1.0


def _warm(model: CostModel, kind: Kind) -> float | None:
    own = kind.warmth.get(0)
    return exp2(model.bands[0].mean + own.mean) if own else None


def _share(variance: float) -> float:
    return exp2(min(math.sqrt(variance), 100.0)) - 1
