"""Telling a broken kind from a broken machine, and learning where a kind fails.

A kind is failing in a place, which is a group or a machine in none, once three of its jobs in a row
have failed there. While another place could run it, the pool then sends it there only as a trial,
one job at a time and twice as seldom after each. If it fails everywhere, the kind is broken, and no
machine is blamed.
"""

from collections.abc import Iterator, Sequence

from msgspec import Struct, field

from ....codec.stored import Changes, Stored
from ...learning.recent import Entry, Recent
from ..model.job import QueueJob
from ..model.machine import QueueMachine
from ..model.machines import Machines

IN_A_ROW = 3
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 600.0
_KINDS, _PLACES = 1024, 256
# A job that has failed looks this many times slower on that machine, and on the rest of its group.
_SAME_MACHINE, _SAME_GROUP = 8.0, 5.0
FAILED = ("failed", "timed out", "lost")


class _Streak(Struct):
    """A kind's failures in one place, since its last success there."""

    jobs: int = 0
    machines: list[str] = []  # up to two
    trials: int = 0  # It is failing there if this is above 0...
    until: float = 0.0  # ...and is not tried again before this.


class _Kind(Entry):
    has_succeeded: bool = False
    failures: int = 0  # anywhere, since its last success
    machines: list[str] = field(default_factory=list)  # up to two of those where they were
    places: dict[str, _Streak] = field(default_factory=dict)


class Failures:
    def __init__(self, machines: Machines) -> None:
        self._machines = machines
        self._kinds = Recent(_Kind, _KINDS, "queue-failures")
        self._steps = 0

    def candidates(self, job: QueueJob, now: float, every: bool = False) -> Sequence[QueueMachine]:
        """The machines that could run a job, less those where its kind is failing."""
        able = self._machines.able(job, every)
        kind = self._kinds.get(job.job_class.kind)
        if not kind or not kind.places or all(_is_failing(kind, machine) for machine in able):
            return able
        return [machine for machine in able if not _is_shunned(kind, job, machine, now)]

    def should_avoid(self, job: QueueJob, machine: QueueMachine, now: float) -> bool:
        kind = self._kinds.get(job.job_class.kind)
        if not kind or not kind.places or not _is_shunned(kind, job, machine, now):
            return False
        return not all(_is_failing(kind, other) for other in self._machines.able(job))

    def penalty(self, job: QueueJob, machine: QueueMachine) -> float:
        factor = 1.0
        for attempt in job.past:
            if attempt.outcome in FAILED:
                other = self._machines.open_named.get(attempt.machine)
                if other is machine:
                    factor *= _SAME_MACHINE
                elif other and other.place == machine.place:
                    factor *= _SAME_GROUP
        return factor

    def started(self, job: QueueJob, machine: QueueMachine, now: float) -> None:
        kind = self._kinds.get(job.job_class.kind)
        if kind and kind.places and _is_failing(kind, machine):
            streak = self._use(job).places[machine.place]
            if now >= streak.until:
                streak.until = now + pause_after(streak.trials)
                streak.trials += 1

    def succeeded(self, job: QueueJob, machine: QueueMachine) -> None:
        kind = self._kinds.get(job.job_class.kind)
        if not kind or kind.failures or not kind.has_succeeded or machine.place in kind.places:
            kind = self._use(job)
            kind.has_succeeded, kind.failures, kind.machines = True, 0, []
            kind.places.pop(machine.place, None)

    def failed(self, job: QueueJob, machine: QueueMachine, now: float) -> bool:
        """Count the failure that ends `job.past`. Returns whether the machine is to blame."""
        kind = self._use(job)
        kind.failures += 1
        _note(kind.machines, machine.name)
        earlier = [attempt.machine for attempt in job.past[:-1] if attempt.outcome in FAILED]
        if len(kind.places) >= _PLACES and machine.place not in kind.places:
            del kind.places[next(iter(kind.places))]
        streak = kind.places.setdefault(machine.place, _Streak())
        peers = self._machines.open_in.get(machine.group or "", [machine])
        # One bad job must not condemn a place, nor one bad machine its group.
        if not any(self._place_of(name) == machine.place for name in earlier):
            streak.jobs += 1
        _note(streak.machines, machine.name)
        if not streak.trials and streak.jobs >= IN_A_ROW and len(streak.machines) >= len(peers[:2]):
            streak.trials, streak.until = 1, now + pause_after(0)
        is_alone = kind.machines == [machine.name] and set(earlier) <= {machine.name}
        return kind.has_succeeded and is_alone

    @property
    def kinds_seen(self) -> int:
        return len(self._kinds)

    def failing(self) -> Iterator[tuple[str, list[str], bool]]:
        """Each kind that is failing somewhere, with the places, and whether it is broken."""
        for name, kind in sorted(self._kinds.items()):
            places = sorted(place for place, streak in kind.places.items() if streak.trials)
            is_broken = kind.failures >= 2 * IN_A_ROW and len(kind.machines) > 1
            if places or is_broken:
                yield name, places, is_broken

    def _place_of(self, name: str) -> str:
        machine = self._machines.open_named.get(name)
        return machine.place if machine else name

    def _use(self, job: QueueJob) -> _Kind:
        self._steps += 1
        return self._kinds.use(job.job_class.kind, self._steps)

    def save(self, changes: Changes) -> int:
        self._kinds.save(changes)
        return self._steps

    def restore(self, steps: int, stored: Stored) -> None:
        self._steps = steps
        self._kinds.restore(stored)


def pause_after(earlier: int) -> float:
    """The length of a machine's rest, or of the wait for a trial, after so many others."""
    return min(_FIRST_PAUSE * (1 << min(earlier, 16)), _LONGEST_PAUSE)


def _is_failing(kind: _Kind, machine: QueueMachine) -> bool:
    return machine.place in kind.places and kind.places[machine.place].trials > 0


def _is_shunned(kind: _Kind, job: QueueJob, machine: QueueMachine, now: float) -> bool:
    """A trial is made with a job that has all its attempts left."""
    if not _is_failing(kind, machine):
        return False
    return now < kind.places[machine.place].until or (job.attempts > 0 and kind.has_succeeded)


def _note(names: list[str], name: str) -> None:
    if len(names) < 2 and name not in names:
        names.append(name)
