"""Opening the log that a command names."""

import functools
import os
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path
from typing import Protocol, runtime_checkable

from .. import limits
from ..errors import InputError
from ..events import Assignment, Done, Heartbeat, Job
from ..settings import PoolSettings
from ..text import printable
from ..traces import Entry, Needs, ReadOptions, read
from ..traces.reading import Unclear
from .advice import advice
from .terminal import warn

_TO_SEND = Needs(cost=False, command="submit")


@runtime_checkable
class LiveLog(Protocol):
    """What a jobs topic knows besides its events."""

    def settings(self) -> dict[str, PoolSettings] | None:
        """Its pools' settings as the dispatcher last had them, if those can be read."""

    def assignments(self) -> Iterator[Assignment]:
        """Those of the jobs that have been read."""


@dataclass
class Contents:
    """What one whole pass over a log found."""

    entries: int = 0
    jobs: int = 0
    costless: int = 0
    reports: int = 0  # `done` events
    heartbeats: int = 0
    # While every job names just one machine or group, those names.
    pinned_to: set[str] | None = field(default_factory=set)

    def add(self, job: Job) -> None:
        self.jobs += 1
        if job.cost is None and not job.costs and not job.options:
            self.costless += 1
        if self.pinned_to is not None:
            if job.costs and len(job.costs) == 1 and len(self.pinned_to) <= limits.MACHINES:
                self.pinned_to.update(job.costs)
            else:
                self.pinned_to = None


class Source:
    """A path, "-" for standard input, or kafka://HOST:PORT/TOPIC.

    Unless `needs` says otherwise, its jobs may lack a cost, as those of a queue pool may. After
    its first pass it says what it understood.
    """

    def __init__(
        self,
        where: str,
        options: ReadOptions,
        config: Path | None = None,
        progress: Callable[[float], None] | None = None,
        needs: Needs = _TO_SEND,
        flags: Sequence[str] = (),
    ) -> None:
        self.name = "standard input" if where == "-" else printable(where)
        self.is_topic = where.startswith("kafka://")
        self.is_file = where != "-" and not self.is_topic and os.path.isfile(where)
        self._where, self._options, self._config, self._progress = where, options, config, progress
        self.needs, self._flags = needs, flags  # Advice repeats the flags.
        self._said: set[str] = set()
        self._understood: tuple[str, str] | None = None
        self.contents: Contents | None = None

    def read(self) -> Iterator[Entry]:
        """The entries. Only a regular file is sure to give the same ones again."""
        return self._entries() if self.contents else self._surveyed(self._entries())

    def _entries(self) -> Iterator[Entry]:
        if not self.is_topic:
            try:
                return read(
                    self._where,
                    self._options,
                    self._warn_once,
                    self._progress,
                    needs=self.needs,
                    explain=self._explain,
                )
            except Unclear as error:
                raise InputError(f"{error}{advice(error, self.is_file, self._flags)}") from None
        self._explain("a Kafka topic", "with the costs that the events give")
        return iter(self._topic)

    @functools.cached_property
    def _topic(self) -> Iterable[Entry]:
        for entry in entry_points(group="glbstream.sources", name="kafka"):
            topic: Iterable[Entry] = entry.load()(self._where, self._config, self._warn_once)
            return topic
        raise InputError("Kafka sources are not installed. Install glbstream again.")

    @property
    def live(self) -> LiveLog | None:
        return self._topic if self.is_topic and isinstance(self._topic, LiveLog) else None

    def assignments(self) -> Iterator[Assignment]:
        """What was published for the jobs that have been read. Only a topic has any."""
        return self.live.assignments() if self.live else iter(())

    def _explain(self, form: str, costs: str) -> None:
        self._understood = form, costs

    def _surveyed(self, entries: Iterator[Entry]) -> Iterator[Entry]:
        found = Contents()
        for found.entries, entry in enumerate(entries, 1):
            if isinstance(entry[0], Job):
                found.add(entry[0])
            else:
                found.reports += isinstance(entry[0], Done)
                found.heartbeats += isinstance(entry[0], Heartbeat)
            yield entry
        self.contents = found
        if self._understood and found.jobs:
            form, costs = self._understood
            if found.costless == found.jobs and "no costs" not in costs:
                costs = "with no costs"
            elif 0 < found.costless < found.jobs:
                costs += f" ({found.costless:,} give none)"
            warn(
                f"Read {self.name} as {form}: {found.jobs:,} job{'s' * (found.jobs != 1)}, {costs}."
            )

    def rereadable(self) -> Callable[[], Iterator[Entry]]:
        """As `read`, with the same entries each time. Finish one pass before starting the next."""
        return self.read if self.is_file else _Spool(self.read).read

    def place(self, line: int) -> str:
        return f"{self.name} {'offset' if self.is_topic else 'line'} {line}"

    def _warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message)


class _Spool:
    """Copies entries to a private temporary file as they are first read."""

    def __init__(self, read: Callable[[], Iterator[Entry]]) -> None:
        self._read = read
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._batches: int | None = None
        weakref.finalize(self, self._file.close)

    def read(self) -> Iterator[Entry]:
        from ..offline.replay import batches

        if self._batches is None:
            self._batches = 0
            for batch in batches(self._read()):
                pickle.dump(batch, self._file)
                self._batches += 1
                yield from batch
        else:
            self._file.seek(0)
            for _ in range(self._batches):
                yield from pickle.load(self._file)
