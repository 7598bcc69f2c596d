"""Counting what a live pool must be told, or must learn: its number of jobs, and its machines."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from ..engine.effects import Inputs
from ..engine.pool import PoolCore
from ..engine.pools import Pools
from ..events import Machine, Rejection
from ..settings import TEMPLATE, MachineSettings, PoolSettings, settings_of
from ..settings.topic_names import Topics
from ..traces import Entry
from .replay import batches

Rereadable = Callable[[], Iterable[Entry]]  # each call reads it from the start


class Count(NamedTuple):
    """What was counted for a pool. None is for what was set, or declared in the log."""

    horizon: int | None
    machines: int | None


def counting_pass(
    log: Rereadable,
    settings: Mapping[str, PoolSettings],
    topics: Topics,
    live: Collection[str] = (),
) -> tuple[dict[str, PoolSettings], dict[str, Count]]:
    """The settings with their gaps filled, but for the `live` entries, and what filled them."""
    filled, counts = dict(settings), {}
    pools, declared, homeless = _rehearse(log, settings, topics)
    names = [name for name in pools if (name if name in settings else TEMPLATE) not in live]
    learnt = set()
    for name in names:
        own = filled[name] = settings.get(name) or settings[TEMPLATE]
        if not own.machines and name not in declared and len(pools[name].fleet):
            machines = tuple(map(MachineSettings, pools[name].fleet.names))
            filled[name] = replace(own, machines=machines)
            learnt.add(name)
    if learnt & homeless:  # A `cost` job that came before any name now has machines to run on.
        pools = _rehearse(log, filled, topics)[0]
    for name in names:
        own, jobs = filled[name], pools[name].counts.jobs
        horizon = jobs if own.horizon is None and own.load != "queue" else None
        if horizon:
            filled[name] = replace(own, horizon=horizon)
        if jobs and (horizon or name in learnt):
            counts[name] = Count(horizon, len(own.machines) if name in learnt else None)
    return filled, counts


def _rehearse(
    log: Rereadable, settings: Mapping[str, PoolSettings], topics: Topics
) -> tuple[Pools, set[str], set[str]]:
    """Run the log, since only a pool can tell which jobs it accepts. Any policy will do.

    Also returns the pools for which the log declares machines, and those that lacked one for a job.
    """

    def start(pool: PoolCore) -> None:
        own = settings_of(settings, pool.name)  # A queue's jobs must not take room for good.
        pool.is_deciding = own is not None and own.load != "queue"

    pools = Pools({name: _plain(own) for name, own in settings.items()}, topics, start)
    unplaced, is_queue = Counter[str](), all(own.load == "queue" for own in settings.values())
    declared, homeless, offset = set(), set(), 0
    for batch in batches(log()):
        events, _, times = zip(*batch, strict=True)
        if is_queue:  # A job with needs would teach a total pool no machine's name.
            events = tuple(replace(e, needs=None) if getattr(e, "needs", 0) else e for e in events)
        offsets = range(offset, offset := offset + len(batch))
        declared |= {event.pool for event in events if isinstance(event, Machine)}
        for output in pools.apply(Inputs.of(events, offsets, times)).outputs:
            if type(output.body) is Rejection and output.body.reason == "no_machine":
                homeless.add(events[output.cause].pool)
            elif type(output.body) is Rejection and output.body.reason == "no_room":
                unplaced[events[output.cause].pool] += 1
    for name, jobs in unplaced.items():  # Another policy might find room for them.
        pools[name].counts.jobs += jobs
    return pools, declared, homeless


def _plain(settings: PoolSettings) -> PoolSettings:
    """A queue pool would learn no machine from the jobs, and would hold them all."""
    load = "total" if settings.load == "queue" else settings.load
    return replace(settings, policy="cheapest", load=load)
