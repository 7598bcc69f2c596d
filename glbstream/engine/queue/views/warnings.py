"""What is wrong in a queue pool that someone could act on, in sentences."""

import statistics
from collections.abc import Iterator
from itertools import islice

from ....text import quoted
from ..state import QueueState

_SHOWN = 5  # of each sort
_TOO_QUICK, _ENOUGH_SAMPLES, _KINDS_SEEN = 50.0, 8, 16


def warnings(state: QueueState) -> Iterator[str]:
    for sort in (_kinds, _machines, _too_quick, _fields):
        yield from islice(sort(state), _SHOWN)


def _kinds(state: QueueState) -> Iterator[str]:
    for kind, places, is_broken in state.failures.failing():
        jobs = f"Jobs of the kind {quoted(kind)}" if kind else "Jobs with no kind"
        is_everywhere = places and all(m.place in places for m in state.machines.open[:1000])
        if is_everywhere:
            yield f"{jobs} fail on every machine" + (
                ", so the fault is theirs." if is_broken else "."
            )
        elif is_broken and not places:
            yield f"{jobs} have failed on several machines in a row."
        elif places:
            more = f" and {len(places) - 3} more" if len(places) > 3 else ""
            yield f"{jobs} fail on {', '.join(map(quoted, places[:3]))}{more}, and are kept away."


def _machines(state: QueueState) -> Iterator[str]:
    for machine in state.machines:
        if not machine.is_alive or machine.is_forgotten:
            continue
        if machine.is_deaf:
            yield (
                f"Machine {quoted(machine.name)} sends heartbeats, but misses its orders. Check "
                "that it can read the work topic, or restart it."
            )
        if doubt := machine.audit.doubt:
            yield (
                f"Machine {quoted(machine.name)} reports times that are far {doubt} to be seconds, "
                "so the pool goes by its own clock there."
            )


def _too_quick(state: QueueState) -> Iterator[str]:
    """A machine that reports success without doing the work draws nearly all the jobs."""
    model, machines = state.learner.model, state.machines.open[:1000]
    known = [m for m in machines if (own := model.machines.get(m.name)) and own.samples]
    named = set()
    for kind in sorted(model.kinds, key=lambda name: -model.kinds[name].samples)[:_KINDS_SEEN]:
        size = model.kinds[kind].size
        times = {m: model.seconds(kind, size, m.name, m.group, m.speed) for m in known}
        usual = statistics.median_high(times.values()) if len(times) > 1 else 0.0
        for machine, seconds in times.items():
            is_sure = model.machines[machine.name].samples >= _ENOUGH_SAMPLES
            if is_sure and usual > _TOO_QUICK * seconds and machine not in named:
                named.add(machine)
                yield (
                    f"Machine {quoted(machine.name)} finishes jobs {usual / seconds:,.0f} times as "
                    "quickly as the others. Check that it really does the work."
                )


def _fields(state: QueueState) -> Iterator[str]:
    for name, count in sorted(state.pool.counts.ignored_fields.items()):
        events = "1 event" if count == 1 else f"{count:,} events"
        yield f'The field "{name}" was ignored in {events}, as its value could not be used.'
