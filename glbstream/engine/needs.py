"""A job with `needs` or `replicas`, in a total or open pool whose machines declare `has`.

Each way of running it on each machine is one of the paper's options. That loads the machine by the
job's cost, if it has one, and each of the machine's resources by the share that the job takes.
Room and zones only strike options out, and the policy chooses among the rest, a replica at a time.
"""

import dataclasses
from typing import NamedTuple, cast

import msgspec
import numpy as np
from msgspec.structs import replace

from .. import amounts, limits
from ..codec.decoding import lacks_cost
from ..codec.error_messages import no_cost
from ..codec.wire_types import UNCHECKED_TYPES
from ..errors import InputError
from ..events import Assignment, Event, Job, Rejection
from ..kernel.choice import TERM
from ..kernel.offers import NO_GROUPS, TARGET, Offers, scale
from ..kernel.room import Ask, Mask
from ..numeric.arrays import Floats, Ints, Longs
from ..policies.base import Batch
from ..text import quoted
from . import roster
from .balancer import parts
from .common import Common
from .effects import Inputs, Output
from .journal import Offered, OpenedAndEnded

# The pool ignores these, whatever they hold.
_UNREAD = dict.fromkeys(
    set(Job.__struct_fields__) - {"id", "cost", "costs", "options", "pool", "needs", "replicas"}
)
_SPARE_BYTES = 12_000  # Any job's record leaves this much for what its assignment adds.


class Request(NamedTuple):
    job: Job
    ways: tuple[amounts.Way, ...]


class _Options(NamedTuple):
    """Every way to run a job on every machine that is large enough, whether it has room or not."""

    ways: Longs
    machines: Longs
    fits: Mask
    widths: Longs
    terms: Ints  # These two are as in `Offers`, and have `widths` entries for each option.
    load: Floats

    def offers(self, unit: Floats, only: Mask | None = None) -> Offers:
        terms, load = self.terms, self.load
        if only is not None:
            kept = only.repeat(self.widths)
            terms, load = terms.compress(kept, axis=0), load.compress(kept)
        return Offers(np.array([0, len(load)], np.int64), terms, load, unit)


def request_in(event: Event | Rejection, pool: Common) -> Request | Rejection | None:
    """None for an event that asks for nothing here, and is to be taken as any other."""
    if not isinstance(event, Job) or (event.needs is None and event.replicas is None):
        return None
    job = pool.checked(replace(event, **_UNREAD)) if type(event) in UNCHECKED_TYPES else event
    if not isinstance(job, Job):
        return job if isinstance(job, Rejection) else None
    try:
        ways = amounts.read_needs(job.needs or {})
    except InputError as error:
        return Rejection("invalid", str(error))
    if not any(ways) and (job.replicas is None or (job.options and job.replicas == 1)):
        return None
    if job.options:
        fix = 'Give "cost" or "costs" beside them, or neither.'
        return Rejection("invalid", f'"needs" and "replicas" do not go with "options". {fix}')
    if any((amounts.MEMORY, amounts.AUTO) in way for way in ways):
        return Rejection("invalid", 'Only a queue pool learns "memory": "auto". Give an amount.')
    return no_cost(job.pool) if lacks_cost(job) and not all(ways) else Request(job, ways)


def place(pool: Common, request: Request, inputs: Inputs, at: int, now: float) -> Rejection | None:
    """Assign all of a job's replicas, or none. `at` is its place among the inputs."""
    job, asks = request.job, list(map(Ask.of, request.ways))
    allowed = _costs(pool, job)
    if isinstance(allowed, Rejection):
        return allowed
    found = [_options(pool, way, ask, allowed) for way, ask in enumerate(asks)]
    zones, replicas = pool.room.zones, job.replicas or 1
    spreads = [np.count_nonzero(np.bincount(zones[own.machines[own.fits]])) for own in found]
    options = (
        found[0] if len(found) == 1 else _Options(*map(np.concatenate, zip(*found, strict=True)))
    )
    if max(spreads) < replicas:
        return _no_room(pool, request, options, int(max(spreads)))
    if rejection := _too_large(pool, request, options, inputs, at):
        return rejection

    usable = options.fits & (np.array(spreads) >= replicas)[options.ways]
    sent = cast(Job, inputs.events.event(at))
    way, machines, made = _choose(pool, sent, replicas, options, usable, now)
    claims, devices = [], {}
    for machine in machines:
        taken, cards = pool.room.take(asks[way], pool.fleet.index[machine])
        claims += taken
        if cards:
            part = pool.fleet.names[pool.fleet.parts[machine][amounts.GPU]]
            devices[part if replicas > 1 else amounts.GPU] = cards
    if claims and pool.settings.load == "open":
        pool.claims.add(job.id, made.seq, now, claims)

    made = replace(
        made,
        offset=inputs.offsets[at],
        payload=inputs.events.payloads[at],
        machine=machines[0] if replicas == 1 else None,
        machines=machines if job.replicas else None,
        option=way if isinstance(job.needs, list) else None,
        needs=amounts.plain(request.ways[way]) or None,
        devices=devices or None,
    )
    to = pool.destinations(machines)
    pool.effects.outputs.append(Output(made, to, at, inputs.events.packed[at]))
    pool.recent.seq_of[job.id] = made.seq
    pool.recent.record(made.seq, [job.id], pool.settings.dedupe)
    pool.counts.jobs += 1
    pool.counts.limited += 1
    return None


def _choose(
    pool: Common, job: Job, replicas: int, options: _Options, usable: Mask, now: float
) -> tuple[int, list[str], Assignment]:
    """Let the policy choose. Returns the way, the machines, and the loads as an assignment."""
    fleet, counts, unit = pool.fleet, pool.counts, np.empty(1)
    every, most = options.offers(unit), pool.settings.max_job_load or 0.0
    counts.largest, oversize = scale(every, fleet.speed, NO_GROUPS, counts.largest, most)
    counts.oversize += oversize
    zones, machines, loads = pool.room.zones[options.machines], [], dict[str, float]()
    offered = Batch([job.id], lambda _: job, [now], every, NO_GROUPS, fleet, counts.jobs)
    for left in reversed(range(replicas)):
        offered = dataclasses.replace(offered, is_partial=left > 0)
        batch = dataclasses.replace(offered, offers=options.offers(unit, usable))
        work, [(_, epoch, phase)] = pool.balancer.assign(batch)
        pool.effects.notices += [(pool.name, notice) for notice in work.notices]
        (own,) = parts(work, [0])
        loads.update(zip(map(fleet.names.__getitem__, own[::2]), own[1::2], strict=True))
        machines.append(fleet.names[own[0]])
        ends = (options.widths * usable).cumsum()
        chosen = ends.searchsorted(work.choices.picks[0, TERM], side="right")
        usable = usable & (zones != zones[chosen]) & (options.ways == options.ways[chosen])
        if pool.keeps_journal:
            # What is struck out depends on our own choices, and a lower bound must not.
            pool.record(Offered(offered))
    if pool.keeps_journal and pool.settings.load == "open":
        pool.record(
            OpenedAndEnded(offered, [fleet.index[machines[0]]], [loads[machines[0]]], [], 0)
        )
    made = Assignment(job.id, pool.name, counts.jobs, 0, loads, epoch, phase=phase)
    return int(options.ways[chosen]), machines, made


def _costs(pool: Common, job: Job) -> tuple[Longs, Floats] | Rejection:
    """The active machines that the job may run on, and its cost on each."""
    fleet, unknown = pool.fleet, []
    machines = fleet.whole_machines()
    costs = np.full(len(machines), np.nan if job.costs else job.cost or 0.0)
    if job.costs:
        by_index, (numbers, groups) = np.full(len(fleet), np.nan), fleet.groups()
        for name, cost in job.costs.items():
            if group := numbers.get(name):
                by_index[groups.members[groups.starts[group] : groups.starts[group + 1]]] = cost
            elif not fleet.is_machine(name):
                unknown.append(name)
        for name in job.costs.keys() & fleet.active_index.keys():  # These beat their groups.
            by_index[fleet.index[name]] = job.costs[name]
        machines = np.flatnonzero(~np.isnan(by_index))
        costs = by_index[machines]
    if unknown:
        pool.counts.unknown_names += len(unknown)
        pool.note_once("unknown machine", names=unknown[:5])
    if not len(machines):
        return roster.no_machine(tuple(unknown), named=job.cost is None)
    return machines, costs


def _options(pool: Common, way: int, ask: Ask, allowed: tuple[Longs, Floats]) -> _Options:
    room, machines = pool.room, pool.room.large_enough(ask, allowed[0])
    if not len(machines):
        none = np.zeros(0, np.int64)
        return _Options(none, none, none > 0, none, np.zeros((0, 2), np.int32), np.zeros(0))
    own = room.parts(ask, machines)
    if own.min(initial=0) < 0:
        # A resource becomes one of the paper's machines when a job could first use it.
        lacking = machines[(own < 0).any(axis=1)].tolist()
        if not all(pool.roster.add_parts(index, ask.resources) for index in lacking):
            pool.note_once("machines are left unused", why=roster.FULL_OF_PARTS)
        own = room.parts(ask, machines)
        machines, own = machines[complete := (own >= 0).all(axis=1)], own[complete]
    width = 1 + own.shape[1]
    terms = np.full((len(machines), width, 2), width, np.int32)
    terms[:, 0, TARGET], terms[:, 1:, TARGET] = machines, own
    load = np.empty((len(machines), width))
    load[:, 0] = allowed[1][allowed[0].searchsorted(machines)]
    load[:, 1:] = room.shares(ask, machines)
    ways, widths = np.full(len(machines), way), np.full(len(machines), width)
    fits = room.fits(ask, machines, own)
    return _Options(ways, machines, fits, widths, terms.reshape(-1, 2), load.ravel())


def _no_room(pool: Common, request: Request, options: _Options, spread: int) -> Rejection:
    wanted = " or ".join(
        ", ".join(f"{quoted(name)} {amounts.written(name, amount)}" for name, amount in way[:6])
        or "no resources"
        for way in request.ways[:3]
    )
    if not len(options.machines):
        cause = 'No active machine that it may use has that much in its "has", even when empty.'
    elif not spread:
        cause = "Every machine that is large enough is too full."
    else:
        cause = (
            f"Each of its {request.job.replicas} replicas needs a machine and a zone of its own, "
            f"and there is room for {spread}."
        )
    is_full = len(pool.fleet) + limits.RESOURCES > limits.MACHINES
    fix = roster.FULL_OF_PARTS if is_full else "Add machines, or ask for less."
    return Rejection("no_room", f"The job needs {wanted}. {cause} {fix}")


def _too_large(
    pool: Common, request: Request, options: _Options, inputs: Inputs, at: int
) -> Rejection | None:
    """An assignment names each part that it loads, so it may be far larger than its job."""
    names, cards = int(options.widths.max()) + 3, max(Ask.of(way).cards for way in request.ways)
    growth = (request.job.replicas or 1) * (names * (pool.room.longest_name + 32) + 4 * cards)
    if growth <= _SPARE_BYTES:
        return None
    if inputs.envelope:
        growth += len(msgspec.msgpack.encode(inputs.envelope(at)))
    if growth <= limits.EVENT_BYTES:
        return None
    return Rejection(
        "too_large",
        f"Its assignment might have {growth:,} bytes, and the limit is {limits.EVENT_BYTES:,}. "
        "Ask for fewer replicas or resources, or send a smaller payload.",
    )
