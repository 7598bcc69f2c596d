"""Placing a bag of independent jobs on unlike machines, so that the last of them ends early.

This is the paper's dual: price the machines, and give each job its cheapest.

    find the prices by multiplicative weights, on a smoothed choice of the cheapest machine
    place the dearest jobs first, each at its least priced cost, with a soft wall at the bound
    move or swap jobs off the machine that ends last, for as long as that helps

A `costs` table has a row for each job and a column for each machine. It holds the seconds by which
the job would put off that machine's end, or inf. Only +, −, ×, ÷ and √ are used, and sums are taken
in order, so the answer is the same on every processor.
"""

import numpy as np

from ....numeric.arrays import Floats, Longs

_SQUARINGS = (2,) * 8 + (3,) * 8 + (4,) * 12 + (5,) * 20  # of the choice's power, in each round
_WALL = 16.0  # how many times dearer the work is that a machine would do past the bound
_ALIKE = 1.15


def are_alike(costs: Floats, noise: float = 0.0) -> bool:
    """Whether the machines differ only in speed, as far as these estimates can tell."""
    able = np.isfinite(costs)
    if (able != able[0]).any():
        return False
    shares = costs[:, able[0]] / _sum(costs[:, able[0]].T)[:, None]
    return bool((shares.max(axis=0) <= (_ALIKE + noise) * shares.min(axis=0)).all())


def priced(costs: Floats, ahead: Floats) -> tuple[Floats, float]:
    """The machines' prices, and about when all would end if jobs could be split among them."""
    able = np.isfinite(costs)
    finite = np.where(able, costs, 0.0)
    relative = _sum(finite / finite.max(axis=1)[:, None]) / np.maximum(able.sum(axis=0), 1)
    prices = 1 / np.where(relative > 0, relative, 1.0)
    bound, is_used = 0.0, np.asarray(able.any(axis=0))
    for squarings in _SQUARINGS:
        bills = costs * prices
        least = bills.min(axis=1)
        weights = least[:, None] / bills
        for _ in range(squarings):
            weights *= weights
        loads = _sum(finite * weights / _sum(weights.T)[:, None]) + ahead
        bound = _bound(float(_sum(least)), prices, ahead, is_used)
        step = np.clip(loads / float(_sum(loads * prices) / _sum(prices)), 0.25, 4.0)
        for _ in range(squarings - 1):
            step = np.sqrt(step)
        prices = prices * np.where(is_used, step, 1e-3)
        prices = np.maximum(prices / prices.max(), 1e-30)
    return prices, bound


def _bound(bill: float, prices: Floats, ahead: Floats, is_used: np.ndarray) -> float:
    """The time by which the machines could have earned the bill. One may be busy until later."""
    earning, bound = is_used.copy(), np.inf
    while (ahead[earning] > (bound := _level(bill, prices[earning], ahead[earning]))).any():
        earning &= ahead <= bound
    return bound


def _level(bill: float, prices: Floats, ahead: Floats) -> float:
    return max(float((bill + _sum(prices * ahead)) / _sum(prices)), float(ahead.min()))


def place(costs: Floats, ahead: Floats, lengths: Floats) -> Longs:
    """Each job's machine. `lengths` are the jobs' own times, which slots do not shorten."""
    prices, bound = priced(costs, ahead)
    bound = max(bound, float(lengths.min(axis=1).max()))
    costs = np.where(lengths <= bound, costs, np.inf)
    loads, chosen = ahead.copy(), np.zeros(len(costs), np.int64)
    bills = costs * prices
    for job in np.argsort(-bills.min(axis=1), kind="stable").tolist():
        past = np.maximum(loads + costs[job] - bound, 0.0)
        machine = chosen[job] = (bills[job] + _WALL * past * prices.max()).argmin()
        loads[machine] += costs[job, machine]
    for _ in range(len(costs) // 4 + 8):
        if not _relieve(costs, chosen, loads, prices):
            break
    return chosen


def _relieve(costs: Floats, chosen: Longs, loads: Floats, prices: Floats) -> bool:
    """Make the move or the swap that wastes least, of those that bring the last end forward."""
    last = chosen[loads[chosen].argmax()]
    own = np.flatnonzero(chosen == last)
    own = own[:: len(own) // 64 + 1]
    # A move is a swap with a job that costs nothing, and there is one on each machine.
    homes = np.concatenate([chosen, np.arange(len(loads))])
    nothing = np.zeros(len(loads))
    leaves = np.concatenate([costs[np.arange(len(costs)), chosen], nothing])
    here = np.concatenate([costs[:, last], nothing]) - costs[own, last][:, None]
    there = costs[own][:, homes] - leaves
    gain = np.minimum(-here, loads[last] - loads[homes] - there)
    waste = here * prices[last] + there * prices[homes]
    helps = (gain > 1e-6 * loads[last]) & (homes != last)
    if not helps.any():
        return False
    rates = np.where(helps, waste, np.inf) / np.where(helps, gain, 1.0)
    row, other = divmod(int(rates.argmin()), len(homes))
    loads[last] += here[row, other]
    loads[homes[other]] += there[row, other]
    chosen[own[row]] = homes[other]
    if other < len(costs):
        chosen[other] = last
    return True


def _sum(rows: Floats) -> Floats:
    """Down the first axis, in order."""
    return np.add.accumulate(rows, axis=0)[-1]  # type: ignore[no-any-return]
