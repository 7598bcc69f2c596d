"""A queue pool's machines, arranged so that a few good ones for a job are found at once.

In a small fleet every machine is a candidate. A large one is kept in buckets, each with the open
machines of one group, one shape and about one speed, and the least busy first.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from ....codec.paged import Pages
from .bounded import add_to, window
from .classes import JobClass
from .job import QueueJob
from .machine import INPUTS_PROTOCOL, MACHINE_STATES, QueueMachine, Shape

SMALL_FLEET = 32  # open machines
_FRONT_FOR_A_SLOT, _SHORTEST_FRONT, _LONGEST_FRONT = 16, 64, 4096
_BUCKETS_SEEN = 16
_MACHINES_SEEN = 6  # over all the buckets that are seen, but at least one in each

_Label = tuple[str, str, int]  # a bucket's group, its shape and its class of speed
_Entry = tuple[bool, float, float, int]  # is full, its work for each slot, minus its speed, index
_index = attrgetter("index")


class Machines(list[QueueMachine]):
    """By index. Call `review` after a change to a machine's state, and `count_room` to its jobs."""

    def __init__(self, pages: Pages) -> None:
        self.pages = pages
        self.open: list[QueueMachine] = []  # by index
        self.open_named: dict[str, QueueMachine] = {}
        self.open_in: dict[str, list[QueueMachine]] = {}  # by group, and then by index
        self.total: dict[str, int] = {}  # what the open machines have of each resource
        self.total_slots = 0
        self.front_size = _SHORTEST_FRONT  # the jobs of one line that are planned
        self.moved: set[QueueMachine] = set()  # whose work has changed since they were sorted
        self._with_kinds = 0  # open machines that run only some
        self._idle: list[int] = []
        self._buckets: dict[_Label, list[_Entry]] = {}
        self._labels: list[_Label] = []  # in order
        self._labels_changed = 0  # times
        self._entries: dict[int, tuple[_Label, _Entry]] = {}

    def review(self, machine: QueueMachine) -> None:
        """Work out its state."""
        state, share = next(
            (state, share) for state, share, test in MACHINE_STATES if test(machine)
        )
        member, process = machine.member, machine.process
        reads_inputs = not (process and process.instance) or process.protocol >= INPUTS_PROTOCOL
        slots = int(min(member.slots, share or math.inf))
        if (bool(share), slots, (member, reads_inputs)) != (
            machine.is_open,
            machine.slots,
            machine.shaped_from,
        ):
            self._close(machine)
            machine.name, machine.group, machine.speed = member.name, member.group, member.speed
            machine.slots, machine.shaped_from = slots, (member, reads_inputs)
            machine.shape = Shape.of(member, reads_inputs)
            machine.room.has = machine.shape.has
            if share:
                self._open(machine)
        machine.state = state
        self.count_room(machine)

    def count_room(self, machine: QueueMachine) -> None:
        if machine.is_open and (own := machine.process):
            # A job that hangs on must not take the one slot of a machine that is on trial.
            usable = machine.member.slots - len(own.written_off)
            usable = machine.slots if machine.slots < usable else usable
            machine.room.slots = usable - len(own.running) - len(own.held)
        else:
            machine.room.slots = 0
        self.moved.add(machine)

    def _open(self, machine: QueueMachine) -> None:
        machine.is_open, self.open_named[machine.name] = True, machine
        insort(self.open, machine, key=_index)
        if machine.group:
            insort(self.open_in.setdefault(machine.group, []), machine, key=_index)
        self._count(machine, 1)

    def _close(self, machine: QueueMachine) -> None:
        if not machine.is_open:
            return
        machine.is_open = False
        del self.open_named[machine.name]
        del self.open[bisect_left(self.open, machine.index, key=_index)]
        if machine.group:
            peers = self.open_in[machine.group]
            del peers[bisect_left(peers, machine.index, key=_index)]
            if not peers:
                del self.open_in[machine.group]
        self._count(machine, -1)

    def _count(self, machine: QueueMachine, sign: int) -> None:
        self.total_slots += sign * machine.slots
        size = _FRONT_FOR_A_SLOT * self.total_slots
        self.front_size = min(max(size, _SHORTEST_FRONT), _LONGEST_FRONT)
        if machine.shape.kinds is not None:
            self._with_kinds += sign
        for name, amount in machine.shape.has.items():
            add_to(self.total, name, sign * amount)

    def able(self, job: QueueJob, every: bool = False) -> Sequence[QueueMachine]:
        """Open machines that may run a job: all of them, or in a large fleet the likeliest."""
        job_class, every = job.job_class, every or len(self.open) <= SMALL_FLEET
        names = job_class.names
        if not names:
            found = self.open if every else self._likeliest(None, job)
        else:
            found = list(filter(None, map(self.open_named.get, names)))
            if self.open_in and (groups := [name for name in names if name in self.open_in]):
                for group in groups:
                    found += self.open_in[group] if every else self._likeliest(group, job)
                found = list(dict.fromkeys(found))
        if job_class.is_plain and not self._with_kinds:
            return found
        return list(filter(job_class.fits, found))

    def idle(self) -> Sequence[int]:
        """The indexes of the open machines that have a free slot, in order."""
        if len(self.open) <= SMALL_FLEET:
            return [machine.index for machine in self.open if machine.room.slots > 0]
        self._sort()
        return self._idle

    def _likeliest(self, group: str | None, job: QueueJob) -> list[QueueMachine]:
        """The least busy of each bucket, and one more in turn, so that each is seen at times."""
        if self.moved:
            self._sort()
        if not (labels := self._labels_for(job.job_class, group)):
            return []
        seen = window(labels, job.number * _BUCKETS_SEEN, _BUCKETS_SEEN)
        each = max(1, _MACHINES_SEEN // len(seen)) if group is None else 2
        each += len(job.past)
        found = [self[entry[3]] for label in seen for entry in self._buckets[label][:each]]
        if group is None and len(seen) < len(labels) and self._idle:
            found.append(self[self._idle[job.number % len(self._idle)]])
        peers = self.open if group is None else self.open_in[group]
        found.append(peers[job.number % len(peers)])
        return found

    def _labels_for(self, job_class: JobClass, group: str | None) -> list[_Label]:
        """The buckets whose machines can run a class. It keeps the answer until they change."""
        when, labels = job_class.buckets.get(group, (-1, []))
        if when != self._labels_changed:
            labels = self._labels
            if group is not None:
                labels = labels[
                    bisect_left(labels, (group,)) : bisect_left(labels, (group + "\0",))
                ]
            if self._with_kinds or not job_class.is_plain:
                shapes = (self[self._buckets[label][0][3]].shape for label in labels)
                pairs = zip(labels, map(job_class.misfit_of, shapes), strict=True)
                labels = [label for label, misfit in pairs if not misfit]
            job_class.buckets[group] = self._labels_changed, labels
        return labels

    def _sort(self) -> None:
        emptied = []
        for machine in self.moved:
            index, process = machine.index, machine.process
            if (old := self._entries.pop(index, None)) is not None:
                label, entry = old
                _remove(self._buckets[label], entry)
                if not entry[0]:
                    _remove(self._idle, index)
                emptied.append(label)
            if process and machine.is_open:
                speed = machine.speed
                label = machine.group or "", machine.shape.key, math.frexp(speed * speed)[1]
                work = (machine.planned + process.work) / machine.slots
                entry = machine.room.slots <= 0, work, -speed, index
                self._entries[index] = label, entry
                if label not in self._buckets:
                    self._buckets[label] = []
                    insort(self._labels, label)
                    self._labels_changed += 1
                insort(self._buckets[label], entry)
                if not entry[0]:
                    insort(self._idle, index)
        self.moved.clear()
        for label in emptied:
            if self._buckets.get(label) == []:
                del self._buckets[label]
                _remove(self._labels, label)
                self._labels_changed += 1


def _remove(ordered: list[Any], item: object) -> None:
    del ordered[bisect_left(ordered, item)]  # type: ignore[call-overload]
