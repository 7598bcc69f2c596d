"""When the machines in a pool's own log were there, as machine events that a simulation obeys."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence

from msgspec import UNSET
from msgspec.structs import replace

from ...events import Heartbeat, Leave, Machine
from ...settings import PoolSettings
from ...traces import Entry

Spells = dict[str, list[list[float]]]  # for each machine, each time that it came and went


def spells_in(entries: Sequence[Entry], timeout: float) -> Spells:
    """From the heartbeats and leavings in a log whose entries all have times."""
    spells: Spells = {}
    newest: dict[str, str | None] = {}  # each machine's instance, or None once that has left
    seen: set[tuple[str, str]] = set()
    for event, _, time in entries:
        if not isinstance(event, Heartbeat | Leave) or time is None:
            continue
        own = spells.setdefault(event.name, [])
        was_there = bool(newest.get(event.name)) and time - own[-1][1] <= timeout
        if (event.name, event.instance) not in seen:
            seen.add((event.name, event.instance))
            newest[event.name] = event.instance
        if newest[event.name] == event.instance:
            if was_there:
                own[-1][1] = time
            else:
                own.append([time, time])
            if isinstance(event, Leave):
                newest[event.name] = None
    end = max((time for _, _, time in entries if time is not None), default=0.0)
    first = min((own[0][0] for own in spells.values()), default=0.0)
    for name, own in spells.items():
        if newest[name] and end - own[-1][1] <= timeout:
            own[-1][1] = math.inf
        # Machines that start together, or that ran before the log did, are first heard in turn.
        if own[0][0] - first <= timeout / 6:
            own[0][0] = first
    return spells


def machine_entries(
    declared: Iterable[Entry],
    spells: Spells,
    absent: Collection[str],
    settings: PoolSettings,
    pool: str,
) -> Iterator[Entry]:
    """The log's machine events in order of time, with each machine draining while it is away.

    Those that are `absent` never come. Entries with no time are for before the first job.
    """
    states: dict[str, str] = {machine.name: machine.state for machine in settings.machines}
    is_away = dict.fromkeys([*spells, *absent], True)
    changes: list[tuple[float, Machine | str, bool]] = []
    met = set(states)
    for event, _, time in declared:
        assert isinstance(event, Machine)
        is_early = time is None or (event.name in spells and event.name not in met)
        changes.append((-math.inf if is_early or time is None else time, event, False))
        met.add(event.name)
    changes += [(-math.inf, name, True) for name in is_away]
    for name, own in spells.items():
        changes += [
            (time, name, away)
            for spell in own
            for time, away in zip(spell, (False, True), strict=True)
        ]
    for time, what, away in sorted(changes, key=lambda change: change[0]):
        if isinstance(what, Machine):
            event, before = what, states.get(what.name, "removed")
            kept = "active" if before == "removed" else before
            states[what.name] = kept if what.state is UNSET else what.state
        else:
            event, is_away[what] = Machine(what, pool=pool), away
            if states.get(what) != "active" or time == math.inf:
                continue
        state = states[event.name]
        if state == "active" and is_away.get(event.name):
            state = "draining"
        yield Entry(replace(event, state=state), 0, None if time == -math.inf else time)
