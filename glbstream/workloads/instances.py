"""The hard instances of Molinaro's paper (arXiv 1610.07639). docs/results/paper.md runs them."""

import itertools
import random
from collections.abc import Callable, Iterator
from typing import Any

from .. import limits
from ..errors import InputError
from ..events import Assignment, Event, Job, Machine

_MOST_BITS = limits.MACHINES.bit_length() - 1


def whole(name: str, value: Any, least: int, most: int = 2**62) -> int:
    """A generator's size as an int, or an error that says which sizes are possible."""
    if not isinstance(value, int | float) or not least <= value <= most or value % 1:
        span = f"from {least:,} to {most:,}" if most < 2**62 else f"from {least:,} up"
        raise InputError(f"{name}: give a whole number {span}, not {value!r}.")
    return int(value)


def machine_names(machines: int) -> list[str]:
    return [f"m{i}" for i in range(whole("machines", machines, 1, limits.MACHINES))]


def example(*, machines: int = 64) -> Iterator[Event]:
    """The paper's Example 1.3: 0.7 on every machine or 1 on one, which traps greedy at large p."""
    names = machine_names(machines)
    jobs = (
        Job(f"j{i}", options=[dict.fromkeys(names, 0.7), {name: 1.0}])
        for i, name in enumerate(names)
    )
    return itertools.chain(map(Machine, names), jobs)


def adversary(*, jobs: int = 2032, p: float = 6, policy: str = "greedy") -> Iterator[Event]:
    """The adversary of the paper's Theorem 1.1, played against a policy on 2^(p+1) machines."""
    from ..api.pool import Pool

    names = machine_names(2 ** (whole("p", p, 2, _MOST_BITS - 1) + 1))
    # The rounds hold m - 1 pairs in all, and each pair gets the same number of jobs: the paper's M.
    pairs = len(names) - 1
    copies = whole("jobs", jobs, pairs) // pairs
    pool = Pool(policy=policy, p=p, horizon=copies * pairs, machines=names, dedupe=0)
    return itertools.chain(map(Machine, names), knockout(names, copies, pool.assign))


def knockout(names: list[str], copies: int, assign: Callable[[Job], Assignment]) -> Iterator[Job]:
    """Pair the machines and send each pair unit jobs. The one that took more goes on to the next
    round, so a policy piles load on the winners, where hindsight gives each job to a loser.
    """
    ids = (f"j{i}" for i in itertools.count())
    while len(names) > 1:
        winners = []
        for pair in zip(names[::2], names[1::2], strict=True):
            first_took = 0
            for job_id in itertools.islice(ids, copies):
                job = Job(job_id, costs=dict.fromkeys(pair, 1.0))
                first_took += assign(job).machine == pair[0]
                yield job
            winners.append(pair[0] if 2 * first_took >= copies else pair[1])
        names = winners


def walsh(*, p: float = 6, seed: int = 0) -> Iterator[Event]:
    """The Walsh instance of the paper's Theorem 1.5: p jobs on 2^p machines, in random order."""
    bits = whole("p", p, 2, _MOST_BITS // 2 * 2)
    if bits % 2:
        raise InputError(f"p: the Walsh instance needs an even p, not {bits}.")
    names, rng = machine_names(2**bits), random.Random(whole("seed", seed, 0))
    offers = []
    for bit in range(bits // 2):
        halves = [
            {name: 1.0 for i, name in enumerate(names) if i >> bit & 1 == side} for side in (1, 0)
        ]
        offers += [[rng.choice(halves)], halves]
    rng.shuffle(offers)
    jobs = (Job(f"j{i}", options=options) for i, options in enumerate(offers))
    return itertools.chain(map(Machine, names), jobs)
