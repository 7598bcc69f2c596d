"""What the theorems promise for a pool, and whether they apply to it."""

import math

from ..engine.pool import PoolCore
from ..policies.auto import RATIO_PER_P
from ..policies.base import smoothing_error, working_p
from ..settings.policy_names import RESETTING
from .figures import Guarantee


def guarantee(pool: PoolCore, lower_bound: float, since: int, levelled: bool) -> Guarantee:
    worst_case, random_order = _bounds(pool, lower_bound)
    if worst_case is None and random_order is None:
        return Guarantee(None, None, False, ["The policy has no proven bound."])
    settings, counts = pool.settings, pool.counts
    uses_horizon = settings.policy in RESETTING
    assumptions = {
        "The theorems are about loads that stay, and these jobs finish.": settings.load == "total",
        "The loads and the lower bound are made of estimates.": settings.load != "queue",
        "The theorems do not cover hard limits on resources, or zones.": not counts.limited,
        "The count began after the pool's first job.": not since,
        "A machine joined late, with a head start.": not levelled,
        "The bounds are for one epoch, and there have been more.": not pool.balancer.policy.epoch,
        "The bound is for a whole epoch, whose length is the horizon.": (
            not uses_horizon or counts.jobs == settings.horizon
        ),
        "The bound needs max_job_load, since the largest load must be known in advance.": (
            not uses_horizon or settings.max_job_load is not None
        ),
        "A job offered a load above max_job_load.": not (uses_horizon and counts.oversize),
    }
    caveats = [caveat for caveat, is_met in assumptions.items() if not is_met]
    return Guarantee(worst_case, random_order, not caveats, caveats)


def _bounds(pool: PoolCore, lower_bound: float) -> tuple[float | None, float | None]:
    settings, m = pool.settings, max(len(pool.fleet), 1)
    epsilon, unit = settings.epsilon, settings.max_job_load or pool.counts.largest
    p = working_p(settings.p, epsilon, m)
    # For makespan the rules run with a finite p, whose OPT is at most m^(1/p) times the true one.
    opt = lower_bound * (1.0 if p == settings.p else m ** (1 / p))
    r = unit * smoothing_error(p, epsilon, m)
    match settings.policy:
        case "auto":
            return RATIO_PER_P * p * opt, None
        case "greedy":
            return opt / math.expm1(math.log(2) / p), None
        case "greedy-restart":
            return None, (1 + 4 * epsilon) * opt + unit * (3 * p + 1) * m ** (1 - 1 / p) / epsilon
        case "smooth-greedy":
            return None, math.exp(2 * epsilon) * (opt + 4 * r)
        case "simultaneous":
            return None, (1 + 4 * epsilon) * (opt + 6 * r)
    return None, None
