"""Job classes. Like jobs share one, which alone says whether they may run on a machine."""

import hashlib
from typing import Literal
from weakref import WeakValueDictionary

from ....amounts import ONE, Way, read_needs
from .job import QueueJob
from .machine import QueueMachine, Shape
from .room import APART, demand_of

# Why a machine could not run a job, even with nothing else to do.
Misfit = Literal["not named", "kind", "resources", "inputs"]
# What a class needs, to within a factor of two. There are few of these, however many classes.
Size = tuple[tuple[str, int], ...]
_SHAPES_KEPT, _CLASSES_KEPT = 1024, 64


class JobClass:
    def __init__(
        self,
        names: tuple[str, ...],
        kind: str,
        ways: tuple[Way, ...],
        least_memory: int,
        has_inputs: bool,
    ) -> None:
        self.names = names  # those in the jobs' `costs`, in order. With none, any machine will do.
        self.kind, self.ways = kind, ways
        self.least_memory, self.has_inputs = least_memory, has_inputs
        # The learner tells each way of running apart, as if it were a kind.
        self.kinds = [f"{kind}\0{n}" for n in range(len(ways))] if len(ways) > 1 else [kind]
        self.is_plain = not ways and not has_inputs
        self.size: Size = tuple((name, n.bit_length()) for way in ways for name, n in way)
        # These stand for the names and for the whole class, and are quick to sort.
        self.names_key = _digest(names) if names else b""
        self.key = _digest((self.names_key, kind, ways, least_memory, has_inputs))
        self.buckets: dict[str | None, tuple[int, list[tuple[str, str, int]]]] = {}  # See Machines.
        self._named, self._is_free = frozenset(names), self.is_plain and not names
        self._misfits: dict[str, Misfit | None] = {}

    def fits(self, machine: QueueMachine) -> bool:
        return (self._is_free and machine.shape.kinds is None) or self.misfit(machine) is None

    def misfit(self, machine: QueueMachine) -> Misfit | None:
        if (named := self._named) and machine.name not in named and machine.group not in named:
            return "not named"
        if self.is_plain and machine.shape.kinds is None:
            return None
        return self.misfit_of(machine.shape)

    def misfit_of(self, shape: Shape) -> Misfit | None:
        if shape.key not in self._misfits:
            if len(self._misfits) >= _SHAPES_KEPT:
                self._misfits.clear()
            self._misfits[shape.key] = self._work_out(shape)
        return self._misfits[shape.key]

    def _work_out(self, shape: Shape) -> Misfit | None:
        if shape.kinds is not None and self.kind not in shape.kinds:
            return "kind"
        memory = max(self.least_memory, ONE)
        if self.ways and not any(demand_of(way, 0, shape.has, memory) for way in self.ways):
            return "resources"
        return "inputs" if self.has_inputs and not shape.reads_inputs else None


class JobClasses:
    def __init__(self) -> None:
        self._known: WeakValueDictionary[object, JobClass] = WeakValueDictionary()
        self._latest: dict[object, JobClass] = {}  # These outlive their last jobs.

    def of(self, job: QueueJob) -> JobClass:
        """Raises `InputError` for bad `needs`."""
        event = job.event
        ways = read_needs(event.needs) if event.needs else ()
        if job.is_suspect:
            ways = tuple(((APART, ONE), *way) for way in ways or [()])
        names = tuple(sorted(job.costs)) if job.costs else ()
        key = names, event.kind or "", ways, job.least_memory, job.has_inputs
        if (found := self._latest.get(key)) is None:
            if len(self._latest) >= _CLASSES_KEPT:
                self._latest.clear()
            found = self._known.get(key) or JobClass(*key)
            self._latest[key] = self._known[key] = found
        return found


def _digest(value: object) -> bytes:
    return hashlib.blake2b(ascii(value).encode(), digest_size=16).digest()
