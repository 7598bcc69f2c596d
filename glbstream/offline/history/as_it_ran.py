"""What really happened, in the form of a policy's result, so that it can stand beside them."""

import contextlib
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from ... import amounts
from ...errors import InputError
from ...events import Job
from ...kernel.fleet import Member
from ...settings import MachineSettings, PoolSettings
from ...traces import Entry
from .. import AS_IT_RAN
from ..compare import Comparison, Result, Spread
from ..simulation import Response
from ..simulation.timings import utilisation


def as_it_ran(
    loads: Iterable[tuple[str, dict[str, float]]], beside: Mapping[str, Result]
) -> dict[str, Result]:
    """Each pool's result, from each job's pool and its real loads.

    It is measured as the pool's result in `beside` was, against the same lower bound.
    """
    settings = {
        pool: PoolSettings(p=other.card.pool.settings.p, dedupe=0) for pool, other in beside.items()
    }
    comparison = Comparison(settings, ["cheapest"])
    comparison.replay(
        (Entry(Job(n, options=[own], pool=pool), n, None) for n, (pool, own) in enumerate(loads)),
        is_searched=False,
    )
    results = {}
    for pool, [result] in comparison.ranked().items():
        figures, other = result.diagnostics, beside[pool].diagnostics
        bound = min(other.lower_bound, figures.norm)
        result.diagnostics = replace(
            figures,
            policy=AS_IT_RAN,
            load=other.load,
            loads=dict.fromkeys(other.loads, 0.0) | figures.loads,
            lower_bound=bound,
            ratio=figures.norm / bound if bound else None,
            regret=figures.norm - bound,
        )
        if beside[pool].shuffled:
            result.shuffled = Spread(1, figures.norm, 0.0, figures.norm, figures.norm)
        results[pool] = result
    return results


def measured(
    runs: Sequence[tuple[Job, float, float, float]], machines: Collection[Member]
) -> Response:
    """From each job, with its arrival, its end and its seconds."""
    _, arrivals, ends, seconds = zip(*runs, strict=True)
    times, span = np.subtract(ends, arrivals), max(ends) - min(arrivals)
    uses = ((needs_of(job), took) for job, _, _, took in runs if job.needs)
    share = utilisation(sum(seconds), uses, machines, span)
    return Response(float(times.mean()), float(np.quantile(times, 0.99)), share)


def needs_of(job: Job) -> dict[str, float]:
    """The amounts that a job's first way of running names."""
    with contextlib.suppress(InputError):
        way = amounts.read_needs(job.needs or {})[0]
        return {name: amount for name, amount in amounts.plain(way).items() if amount > 0}
    return {}


def most_at_once(runs: Collection[tuple[float, float, float]]) -> float:
    """From each run's start, seconds and amount. Clocks are rounded, so slight overlaps pass."""
    steps = sorted(
        step
        for start, seconds, amount in runs
        if seconds > 0
        for step in ((start, amount), (start + seconds - min(1.0, seconds / 4), -amount))
    )
    largest = max((amount for _, _, amount in runs), default=1)
    return round(float(np.cumsum([change for _, change in steps]).max(initial=largest)), 3)


def member_of(machine: MachineSettings) -> Member:
    has = amounts.read_has(machine.has or {}) or None
    return Member(machine.name, machine.group, machine.speed, slots=machine.slots, has=has)
