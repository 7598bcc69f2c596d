"""The waiting jobs.

One owner's jobs of one class stand in a line. Only the front of a line is planned, each job on one
machine, and the rest come forward as those start. So a deep backlog costs little for each job, and
is planned with what has been learned by then.

A machine's plan says what it will run. The fronts that name it say what else it could run.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from sortedcontainers import SortedList

from ..model.bounded import add_to, window
from ..model.classes import JobClass, Size
from ..model.job import NOWHERE, UNITS, QueueJob, Turn
from ..model.machine import QueueMachine
from ..model.machines import Machines
from .shares import Owner, Shares

_LISTS_SEEN = 4  # for each of a machine's name, its group and its kinds
_SIZES_SEEN, _LINES_SEEN = 32, 2  # and so many lines of each size
K = TypeVar("K")
N = TypeVar("N")
LineKey = tuple[str, bytes]  # an owner and a class


@dataclass(slots=True, eq=False)
class Line:
    job_class: JobClass
    owner: Owner
    front: list[Turn] = field(default_factory=list)  # in order
    rest: SortedList | None = None  # None while there is none
    cost: int = 0  # of all its jobs, each where it costs least, in units


class Waiting:
    def __init__(self, machines: Machines, shares: Shares) -> None:
        self.jobs: dict[int, QueueJob] = {}  # by number, the longest waiting first
        self.lines: dict[LineKey, Line] = {}
        self.stranded = SortedList()  # the first turn of each line that has no front
        self.shortened: dict[Line, None] = {}  # by the event in hand, with a rest to come forward
        self._machines, self._shares = machines, shares
        self._fronts: dict[bytes, list[Turn]] = {}  # of all the lines with one set of names
        self._fronts_naming: dict[str, list[bytes]] = {}  # in order
        self._lines_of_kind: dict[str, list[LineKey]] = {}  # in order
        self._lines_of_size: dict[tuple[str, Size], list[LineKey]] = {}  # by owner too; in order
        self._sizes: dict[str, list[Size]] = {}  # each owner's, in order

    def line_for(self, job: QueueJob) -> Line | None:
        """The line that a job would join."""
        return self.lines.get((job.owner, job.job_class.key))

    def job_at(self, turn: Turn) -> QueueJob:
        return self.jobs[turn[3]]

    def add(self, job: QueueJob) -> None:
        """Put a job in its line, and in the plan of its `machine` if it has one."""
        self.jobs[job.number] = job
        key = job.owner, job.job_class.key
        line = job.line = self.lines.get(key) or self._open(key, job.job_class)
        line.cost += int((job.cost if job.costs is None else least_cost(job)) * UNITS)
        line.owner.waiting += 1
        if line.owner.waiting == 1:
            self._shares.order.add((line.owner.service, job.owner))
        self.put(job)

    def remove(self, job: QueueJob) -> None:
        line = job.line
        self.lift(job)
        line.cost -= int((job.cost if job.costs is None else least_cost(job)) * UNITS)
        line.owner.waiting -= 1
        if not line.owner.waiting:
            self._shares.order.remove((line.owner.service, job.owner))
        del self.jobs[job.number]
        if line.rest is not None:
            self.shortened[line] = None
        elif not line.front:
            self._close((job.owner, job.job_class.key))

    def _open(self, key: LineKey, job_class: JobClass) -> Line:
        owner, size = key[0], job_class.size
        line = self.lines[key] = Line(job_class, self._shares.owners[owner])
        insort(self._lines_of_kind.setdefault(job_class.kind, []), key)
        if (owner, size) not in self._lines_of_size:
            insort(self._sizes.setdefault(owner, []), size)
        insort(self._lines_of_size.setdefault((owner, size), []), key)
        return line

    def _close(self, key: LineKey) -> None:
        job_class = self.lines.pop(key).job_class
        owner, size = key[0], job_class.size
        _discard(self._lines_of_kind, job_class.kind, key)
        _discard(self._lines_of_size, (owner, size), key)
        if (owner, size) not in self._lines_of_size:
            _discard(self._sizes, owner, size)

    def put(self, job: QueueJob) -> None:
        line, turn = job.line, job.turn
        if not line.front and line.rest is not None:
            self.stranded.remove(line.rest[0])
        if job.machine == NOWHERE:
            if line.rest is None:
                line.rest = SortedList()
            line.rest.add(turn)
            if not line.front:
                self.stranded.add(line.rest[0])
            return
        key = line.job_class.names_key
        if (fronts := self._fronts.get(key)) is None:
            fronts = self._fronts[key] = []
            for name in line.job_class.names:
                insort(self._fronts_naming.setdefault(name, []), key)
        machine = self._machines[job.machine]
        for turns in (line.front, fronts, machine.plan):
            if turns and turn < turns[-1]:
                insort(turns, turn)
            else:
                turns.append(turn)
        self._count_work(job, machine, int(job.seconds * UNITS))

    def lift(self, job: QueueJob) -> None:
        """Take a job out of its plan, in order to `put` it in another."""
        line, turn = job.line, job.turn
        if job.machine == NOWHERE:
            assert line.rest is not None
            if not line.front:
                self.stranded.remove(line.rest[0])
            line.rest.remove(turn)
            line.rest = line.rest or None
        else:
            key, machine = line.job_class.names_key, self._machines[job.machine]
            fronts = self._fronts[key]
            for turns in (line.front, fronts, machine.plan):
                del turns[0 if turns[0] is turn else bisect_left(turns, turn)]
            if key and not fronts:
                del self._fronts[key]
                for name in line.job_class.names:
                    _discard(self._fronts_naming, name, key)
            self._count_work(job, machine, -int(job.seconds * UNITS))
        if not line.front and line.rest is not None:
            self.stranded.add(line.rest[0])

    def _count_work(self, job: QueueJob, machine: QueueMachine, units: int) -> None:
        machine.planned += units
        add_to(job.line.owner.planned, machine.index, units)
        if job.demand:
            for name, amount in job.demand.amounts:
                add_to(machine.planned_use, name, units * amount)
        self._machines.moved.add(machine)

    def lists_for(self, machine: QueueMachine, owner: str, draw: int) -> list["Stretch"]:
        """A few stretches of an owner's planned jobs, which a machine is likely to be able to run.

        `draw` varies which.
        """
        draw *= _LISTS_SEEN
        if machine.member.kinds:
            found = []
            kinds = [kind for kind in machine.member.kinds if kind in self._lines_of_kind]
            for kind in window(kinds, draw, _LISTS_SEEN):
                keys = self._lines_of_kind[kind]
                own = range(bisect_left(keys, (owner,)), bisect_left(keys, (owner + "\0",)))
                for at in window(own, draw, _LISTS_SEEN):
                    front = self.lines[keys[at]].front
                    found.append((front, 0, len(front)))
            return found
        found = [self.stretch_of(self._fronts[b""], owner)] if b"" in self._fronts else []
        for name in (machine.name, machine.group or "") if self._fronts_naming else ():
            for key in window(self._fronts_naming.get(name, ()), draw, _LISTS_SEEN):
                found.append(self.stretch_of(self._fronts[key], owner))
        return found

    def stretch_of(self, turns: list[Turn], owner: str) -> "Stretch":
        if len(self._shares.owners) == 1:
            return turns, 0, len(turns)
        return turns, bisect_left(turns, (owner,)), bisect_left(turns, (owner + "\0",))

    def sample(self, machine: QueueMachine, owner: str, draw: int, size: int) -> list[QueueJob]:
        """About `size` jobs that a machine may run: each stretch's first, and one by `draw`.

        Those may all be too wide for its room, so as many again are the first of their lines.
        """
        stretches = [each for each in self.lists_for(machine, owner, draw) if each[1] < each[2]]
        found: list[Turn] = []
        for turns, start, stop in stretches:
            first = min(start + max(1, size // len(stretches)), stop)
            found += turns[start:first]
            if first < stop:
                found.append(turns[first + draw % (stop - first)])
        if (sizes := self._sizes.get(owner)) and sizes[-1]:
            found = list({*found, *sorted(self._firsts_for(machine, owner, draw))[:size]})
        jobs = map(self.job_at, sorted(found))
        return [job for job in jobs if job.job_class.fits(machine)]

    def _firsts_for(self, machine: QueueMachine, owner: str, draw: int) -> Iterator[Turn]:
        """The first job of a few lines of each size, where the machine may have room for it."""
        for size in window(self._sizes[owner], draw * _SIZES_SEEN, _SIZES_SEEN):
            for key in window(self._lines_of_size[owner, size], draw * _LINES_SEEN, _LINES_SEEN):
                line = self.lines[key]
                ways = line.job_class.ways
                has_room = not ways or any(map(machine.room.may_hold, ways))
                if has_room and line.front and line.job_class.fits(machine):
                    yield line.front[0]


# Some sorted turns, and where a part of them starts and stops.
Stretch = tuple[list[Turn], int, int]


def least_cost(job: QueueJob) -> float:
    return job.cost if job.costs is None else min(job.costs.values())


def _discard(lists: dict[N, list[K]], name: N, key: K) -> None:
    keys = lists[name]
    del keys[bisect_left(keys, key)]  # type: ignore[call-overload]
    if not keys:
        del lists[name]
