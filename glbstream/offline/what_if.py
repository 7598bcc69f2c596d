"""Changes to try on a log: one more machine, one fewer, or more traffic."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from msgspec import UNSET
from msgspec.structs import replace

from .. import limits
from ..errors import InputError
from ..events import Done, Job, Machine, Rejection
from ..settings import MachineSettings, PoolSettings
from ..text import quoted, suggestion
from ..traces import Entry

_LEAST_TRAFFIC, _MOST_TRAFFIC = 0.01, 100


@dataclass(frozen=True)
class Change:
    added: Mapping[str, str] = field(default_factory=dict)  # each new machine, and what it is like
    removed: tuple[str, ...] = ()
    traffic: float = 1.0

    @classmethod
    def parse(cls, add_machine: Sequence[str], without: Sequence[str], traffic: float) -> Self:
        added: dict[str, str] = {}
        for pair in add_machine:
            new, _, like = pair.partition("=")
            if not (like and 0 < len(new) <= limits.NAME_CHARS) or new in added:
                raise InputError(
                    f"--add-machine {quoted(pair)}: give a new name, and the machine that it is "
                    "like, as in gpu-3=gpu-1."
                )
            added[new] = like
        if not _LEAST_TRAFFIC <= traffic <= _MOST_TRAFFIC:
            raise InputError(
                f"--traffic: give a number from {_LEAST_TRAFFIC} to {_MOST_TRAFFIC}, such as 2."
            )
        return cls(added, tuple(dict.fromkeys(without)), traffic)

    def __bool__(self) -> bool:
        return bool(self.added or self.removed) or self.traffic != 1

    def check(self, fleets: Mapping[str, Collection[str]]) -> None:
        """Refuse a change that does not fit these pools' machines."""
        known = sorted({name for fleet in fleets.values() for name in fleet})
        for flag, names in (("--add-machine", self.added.values()), ("--without", self.removed)):
            for name in names:
                if name not in known:
                    hint = suggestion(name, known) if known else "The log names none."
                    raise InputError(f"{flag}: there is no machine {quoted(name)}. {hint}")
        for name in self.added.keys() & known:
            raise InputError(f"--add-machine: {quoted(name)} is there already. Give a new name.")
        for pool, fleet in fleets.items():
            if fleet and not any(map(self._standing_for, fleet)):
                raise InputError(f"--without leaves pool {quoted(pool)} with no machine.")

    def settings(self, pools: Mapping[str, PoolSettings]) -> dict[str, PoolSettings]:
        return {
            name: replace(
                own,
                machines=tuple(self._machines(own.machines)),
                horizon=own.horizon and max(1, int(own.horizon * self.traffic)),
            )
            for name, own in pools.items()
        }

    def entries(self, entries: Iterable[Entry], is_timed: bool) -> Iterator[Entry]:
        """More traffic makes the same jobs come sooner or, where time plays no part, more often."""
        changed = self._on_new_fleet(entries) if self.added or self.removed else iter(entries)
        if self.traffic == 1:
            return changed
        return self._hastened(changed) if is_timed else self._repeated(changed)

    def _standing_for(self, name: str) -> list[str]:
        """The machines that take one's place: itself unless it is removed, and those like it."""
        twins = [new for new, like in self.added.items() if like == name]
        return twins if name in self.removed else [name, *twins]

    def _machines(self, machines: Iterable[MachineSettings]) -> Iterator[MachineSettings]:
        for machine in machines:
            for name in self._standing_for(machine.name):
                yield machine if name == machine.name else replace(machine, name=name, topic=None)

    def _on_new_fleet(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        for entry in entries:
            event, line, time = entry
            if isinstance(event, Machine):
                for name in self._standing_for(event.name):
                    yield Entry(replace(event, name=name, topic=UNSET), line, time)
            elif isinstance(event, Job) and (event.costs or event.options):
                yield Entry(self._job(event), line, time)
            else:
                yield entry

    def _job(self, job: Job) -> Job | Rejection:
        costs = {
            name: cost
            for old, cost in (job.costs or {}).items()
            for name in self._standing_for(old)
        }
        options = [each for option in job.options or () for each in self._options(option)]
        if not costs and not options:
            why = f"Job {quoted(job.id)} cannot run on the machines that --without leaves."
            return Rejection("no_machine", why, job.pool)
        return replace(job, costs=costs or None, options=options or None)

    def _options(self, option: dict[str, float]) -> list[dict[str, float]]:
        """An option, and a copy for each new machine that could stand in for one of its own."""
        copies = [
            {new if name == like else name: load for name, load in option.items()}
            for new, like in self.added.items()
            if like in option
        ]
        return [each for each in (option, *copies) if each.keys().isdisjoint(self.removed)]

    def _hastened(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        origin = None
        for event, line, time in entries:
            if time is not None:
                origin = time if origin is None else origin
                time = (time - origin) / self.traffic
            yield Entry(event, line, time)

    def _repeated(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        seen: dict[str, int] = {}
        for entry in entries:
            event, line, time = entry
            if isinstance(event, Job):
                count = seen[event.pool] = seen.get(event.pool, 0) + 1
                times = int(count * self.traffic) - int((count - 1) * self.traffic)
            elif isinstance(event, Done):
                times = math.ceil(self.traffic)
            else:
                yield entry
                continue
            for copy in range(times):
                yield (
                    Entry(replace(event, id=f"{event.id!r}~{copy}"), line, time) if copy else entry
                )
