"""A copy of a partition's pools, which follows the dispatcher's settings and so its choices."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

from glbstream.engine.core import Outcome, PoolCore
from glbstream.engine.pools import Pools

from .eras import Era
from .intake import Intake, slices, take_in
from .log import Log, Record


class Replica:
    def __init__(
        self, log: Log, partition: int, on_start: Callable[[PoolCore], object] | None = None
    ) -> None:
        self.pools = Pools({}, log.topics, on_start)
        self.era: Era | None = None
        self._partition, self._partitions = partition, log.partitions

    def enter(self, era: Era) -> None:
        if era.fresh:
            self.pools.clear()
        self.pools.configure(era.pools)
        self.era = era

    def follow(
        self, records: Sequence[Record], stop: int, eras: Sequence[Era]
    ) -> Iterator[tuple[Intake, list[Outcome]]]:
        """Apply records, all before `stop`, under the settings that each one met."""
        for era in eras:
            if era.offset <= stop and (self.era is None or era.place > self.era.place):
                cut = bisect_left(records, era.offset, key=attrgetter("offset"))
                yield from map(self._apply, slices(records[:cut], self.pools))
                records = records[cut:]
                self.enter(era)
        yield from map(self._apply, slices(records, self.pools))

    def _apply(self, records: Sequence[Record]) -> tuple[Intake, list[Outcome]]:
        intake = take_in(records, self._partition, self._partitions)
        outcomes = self.pools.apply(intake.events, intake.offsets, intake.times)
        for _ in self.pools.take_notices():
            pass
        return intake, outcomes
