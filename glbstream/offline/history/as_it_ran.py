"""What really happened, in the form of a policy's result, so that it can stand beside them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from ...events import Job
from ...settings import PoolSettings
from ...traces import Entry
from .. import AS_IT_RAN
from ..compare import Comparison, Result, Spread
from ..simulation import Response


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


def measured(arrivals: Sequence[float], ends: Sequence[float], work: float, slots: int) -> Response:
    times, span = np.subtract(ends, arrivals), max(ends) - min(arrivals)
    share = work / (slots * span) if slots and span else 0.0
    return Response(float(times.mean()), float(np.quantile(times, 0.99)), share)


def most_at_once(runs: Iterable[tuple[float, float]]) -> int:
    """From each run's start and seconds. Clocks are rounded, so a slight overlap does not count."""
    steps = sorted(
        step
        for start, seconds in runs
        if seconds > 0
        for step in ((start, 1), (start + seconds - min(1.0, seconds / 4), -1))
    )
    return int(np.cumsum([change for _, change in steps]).max(initial=1))
