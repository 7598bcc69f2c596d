"""Planning by a `policy` other than `auto`, which weighs every machine that may run the job.

The policy's ledger is told each machine's planned and running work, in estimated seconds. A job
with several ways to run is offered in the quickest that each machine has.
"""

from operator import attrgetter

import numpy as np

from ....kernel.choice import MACHINE
from ....kernel.ledger import LEVEL, OPEN, OPEN_JOBS, TOTAL
from ....kernel.offers import NO_GROUPS, Offers
from ....policies.base import Batch
from ..model.job import QueueJob
from ..model.machine import QueueMachine
from ..planning.planner import Choice
from ..state import QueueState


def choose_by_policy(state: QueueState, job: QueueJob) -> Choice | None:
    if not (candidates := state.failures.candidates(job, state.clock.now, every=True)):
        return None
    pool, seconds = state.pool, attrgetter("seconds")
    choices = {m.index: min(state.planner.choices(job, m), key=seconds) for m in candidates}
    indexes = list(choices)
    loads = np.array(
        [own.seconds * state.failures.penalty(job, own.machine) for own in choices.values()]
    )
    terms = np.ones((len(indexes), 2), np.int32)
    terms[:, 0] = indexes
    unit = np.array([pool.settings.max_job_load or loads.max()])
    offers = Offers(np.array([0, len(indexes)], np.int64), terms, loads, unit)
    number, state.counts.chosen = state.counts.chosen, state.counts.chosen + 1
    batch = Batch([job.id], lambda _: job.event, [0.0], offers, NO_GROUPS, pool.fleet, number)

    table = pool.balancer.ledger.table
    totals = table[:, TOTAL].copy()
    table[indexes, LEVEL] = table[indexes, OPEN] = [m.open_seconds for m in candidates]
    table[indexes, OPEN_JOBS] = [_open_jobs(machine) for machine in candidates]
    work, _ = pool.balancer.assign(batch)
    # The queue keeps the books, since the job may yet move or fail.
    pool.balancer.open.pop(job.id)
    table[:, TOTAL], table[:, LEVEL], table[:, OPEN : OPEN_JOBS + 1] = totals, 0, 0
    pool.effects.notices += [(pool.name, notice) for notice in work.notices]
    return choices[work.choices.picks.item(0, MACHINE)]


def _open_jobs(machine: QueueMachine) -> int:
    return len(machine.plan) + sum(len(p.running) + len(p.held) for p in machine.processes())
