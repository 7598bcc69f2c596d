"""Runs one partition's pools. The dispatcher publishes what comes out, and the monitor and
`verify` compare that with what was published.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, repeat
from operator import attrgetter, is_
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from glbstream import codec
from glbstream.codec.stored import Changes, Stored
from glbstream.engine.effects import Effects, Forward, Inputs, Output
from glbstream.engine.pools import Pools
from glbstream.events import Notice, Rejection
from glbstream.rules import QUEUE_RULES
from glbstream.settings import settings_of

from ..log.columns import Columns
from ..log.outputs import home
from ..log.protocol import Log
from .eras import Era, eras_in
from .intake import take_in
from .pace import slice_size

if TYPE_CHECKING:
    from glbstream.diagnostics.scorecard import Scorecards

_body, _packed, _cause = attrgetter("body"), attrgetter("packed"), attrgetter("cause")


@dataclass
class Applied:
    """Some records, and the outputs that they led to."""

    records: Columns
    inputs: Inputs
    outputs: list[Output]
    skipped: dict[str, Sequence[int]] = field(default_factory=dict)  # places, by pool

    def of(self, kind: type) -> list[Output]:
        """The outputs whose bodies are of one class."""
        if kind not in self._kinds:
            return []
        if len(self._kinds) == 1:
            return self.outputs
        return list(compress(self.outputs, map(is_, self._kind_of_each, repeat(kind))))

    @cached_property
    def _kind_of_each(self) -> list[type]:
        return list(map(type, map(_body, self.outputs)))

    @cached_property
    def _kinds(self) -> set[type]:
        return set(self._kind_of_each)


def bodies(outputs: Sequence[Output]) -> list[Any]:
    return list(map(_body, outputs))


def values(outputs: Sequence[Output]) -> list[bytes]:
    """Assignments, results or orders, as they are published."""
    return codec.encode_outputs(bodies(outputs), list(map(_packed, outputs)))


class Driver:
    def __init__(self, log: Log, partition: int, cards: "Scorecards | None" = None) -> None:
        """With `cards`, each pool that starts is scored there."""
        self._cards = cards
        self.pools = Pools({}, log.topics, None if cards is None else cards.add)
        self.era: Era | None = None
        # Queue pools that have met older rules. They take no event until `take_over` replaces them.
        self.skipped: set[str] = set()
        self._topics, self._partition, self._partitions = log.topics, partition, log.partitions
        self._unsaved = Effects()  # since the last save, but for the outputs

    def restore(self, pools: Mapping[str, Stored], own: Stored) -> list[Era]:
        """Open a table's pools, and return its eras. `adopt` the last one next."""
        eras = eras_in(own)
        self.pools.restore(pools)
        return eras

    def enter(self, era: Era) -> None:
        if era.fresh:
            self.pools.clear()
            self.skipped.clear()
            if self._cards:
                self._cards.clear()
            self._unsaved = Effects()
        self.adopt(era)
        self._skip(self.pools)

    def adopt(self, era: Era) -> None:
        """Take an era's settings. `greedy` stands in for a policy that has been uninstalled."""
        gone, self.era = era.missing_policies, era
        settings = {
            name: replace(
                pool,
                policy="greedy" if pool.policy in gone else pool.policy,
                shadows=tuple(shadow for shadow in pool.shadows if shadow not in gone),
            )
            for name, pool in era.pools.items()
        }
        self._keep(self.pools.configure(settings, era.rules))

    def apply(self, records: Columns) -> Applied:
        """Apply the events of the pools that live here, and send the others home."""
        applied, shares = self.route(records)
        self._skip(shares)
        if self.skipped:
            applied.skipped = {name: shares.pop(name) for name in self.skipped & shares.keys()}
        effects = self.pools.apply(applied.inputs, shares)
        self._keep(effects)
        strays = applied.outputs
        applied.outputs = (
            sorted(effects.outputs + strays, key=_cause) if strays else effects.outputs
        )
        return applied

    def route(self, records: Columns) -> tuple[Applied, dict[str, Sequence[int]]]:
        """What becomes of the strays, and the places of the events of each pool that lives here."""
        inputs = take_in(records, self.pools.rules, self.pools.are_queues)
        outputs, shares = [], {}
        for pool, places in inputs.events.shares.items():
            if (partition := home(pool, self._partitions)) == self._partition:
                shares[pool] = places
                continue
            for place in places:  # One that is of no use would be of no use at home either.
                event = None if inputs.events.forms[place] else inputs.events.event(place)
                if isinstance(event, Rejection):
                    outputs.append(Output(event, (self._topics.dead_letters,), place))
                else:
                    outputs.append(Output(Forward(partition), (self._topics.jobs,), place))
        return Applied(records, inputs, outputs), shares

    def through(self, records: Columns, stop: int, eras: Sequence[Era]) -> Iterator[Columns]:
        """Past records, all before `stop`, in slices. Each is given under the era that it met."""
        for era in eras:
            if era.offset <= stop and (self.era is None or era.place > self.era.place):
                earlier, records = records.split(era.offset)
                yield from self._slices(earlier)
                self.enter(era)
        yield from self._slices(records)

    def take_over(self, stored: Mapping[str, Stored]) -> set[str]:
        """Replace the skipped pools by the dispatcher's, as they were here. Returns their names."""
        names, self.skipped = self.skipped, set()
        for name in names:
            self.pools.pop(name, None)
            self._unsaved.changed.pop(name, None)
        self.pools.restore({name: stored[name] for name in names if name in stored})
        self._unsaved.changed |= {name: self.pools[name] for name in names if name in stored}
        return names

    def save(self) -> tuple[dict[str, Changes], list[tuple[str, Notice]]]:
        """The changes of state since the last call, and the notices that go with them."""
        unsaved, self._unsaved = self._unsaved, Effects()
        return unsaved.changes(), unsaved.notices

    def _skip(self, names: Iterable[str]) -> None:
        pools = self.pools
        for name in names if pools.rules < QUEUE_RULES else ():
            settings = settings_of(pools.settings, name)
            if (settings and settings.load == "queue") or (name in pools and pools[name].queue):
                self.skipped.add(name)

    def _slices(self, records: Columns) -> Iterator[Columns]:
        size = slice_size(self.pools)
        return (records[at : at + size] for at in range(0, len(records), size))

    def _keep(self, effects: Effects) -> None:
        if self._cards:
            self._cards.read(effects)
        self._unsaved.changed |= effects.changed
        self._unsaved.notices += effects.notices[: _MOST_NOTICES - len(self._unsaved.notices)]


_MOST_NOTICES = 10_000  # between saves; `verify` never saves
