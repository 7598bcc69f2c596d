"""When a machine should have room for a job that needs resources, and who may pass it meanwhile.

The first job of a machine's plan reserves that machine. Another job starts there before it only if
it should end in time, or uses what the first will leave. Jobs that have passed it are not waited
for when that time is worked out, so wrong estimates cannot put it off again and again. But one
that hangs must not idle the whole machine, so a delay that is small beside the wait is allowed.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..model.job import UNITS, Attempt, QueueJob
from ..model.machine import QueueMachine
from ..model.machines import Machines
from ..model.room import APART, Demand, Room

# A running job is taken to have at least this share left of the time that it has run.
OVERRUN = 0.7
_MEMORYLESS = 1.5  # the noise at which a running job is no nearer its end than a new one
_RUNNING_SEEN = 256
_SMALL_DELAY = 0.05  # of the time that a job has waited, and is still to wait
_GUESS = 30.0  # seconds, for a job whose kind has never run


class Reservation(NamedTuple):
    seconds: float  # until the job should start
    left: Room  # beside it, then
    harmless: float  # the seconds by which it may be put off

    def allows(self, demand: Demand | None, seconds: float | None) -> bool:
        """`seconds` is None while it would be a guess."""
        if seconds is None:
            return self.harmless >= _GUESS or self.left.holds(demand)
        return seconds <= max(self.seconds, self.harmless) or self.left.holds(demand)


def seconds_left(attempt: Attempt, now: float, noise: float) -> float:
    return left_of(attempt.estimate, 0.0 if attempt.start is None else now - attempt.start, noise)


def left_of(estimate: float, ran: float, noise: float) -> float:
    """The noisier the times, the less a job's age says that it is near its end."""
    left = estimate - ran * (1 - noise / _MEMORYLESS if noise < 2 * _MEMORYLESS else -1.0)
    return left if left > OVERRUN * ran else OVERRUN * ran


def wait_for(
    machine: QueueMachine, demand: Demand, planned_share: float, now: float, noise: float
) -> float:
    """The seconds until there should be room, behind a share of the plan in the scarcest resource.

    Where there is room now, the tightest fit has the least.
    """
    room, use = machine.room, machine.planned_use
    planned = max((use.get(name, 0) / room.has[name] for name, _ in demand.amounts), default=0.0)
    wait = planned_share * max(planned, machine.planned / machine.slots) / UNITS
    if room.holds(demand):
        return wait + 1e-9 * sum(
            (room.has[name] - room.used.get(name, 0)) / amount for name, amount in demand.amounts
        )
    return wait + max(_room_for(machine, demand, now, noise, room.copy()), 1e-6)


def reserve(
    machine: QueueMachine, job: QueueJob, demand: Demand | None, now: float, noise: float
) -> Reservation:
    left, without_passers = machine.room.copy(), machine.room.copy()
    harmless = _SMALL_DELAY * min(_room_for(machine, demand, now, noise, left), now - job.since)
    left.slots -= 1
    left.count(demand, left.cards_for(demand), 1)
    for attempt in _running(machine):
        if attempt.start is not None and attempt.start > job.since:
            _count(machine, without_passers, attempt, -1)
    seconds = _room_for(machine, demand, now, noise, without_passers, job.since)
    return Reservation(seconds, left, harmless)


def width(machines: Machines, demand: Demand | None) -> float:
    """A job's share of the fleet's scarcest resource, over that of a job that needs only a slot."""
    if demand is None:
        return 1.0
    total = machines.total
    shares = (n / total[name] for name, n in demand.amounts if name != APART and name in total)
    return max(1.0, machines.total_slots * max(shares, default=0.0))


def _room_for(
    machine: QueueMachine,
    demand: Demand | None,
    now: float,
    noise: float,
    room: Room,
    started_by: float = float("inf"),
) -> float:
    """Take running jobs out of `room` as they should end, until it holds a demand. Returns when."""
    attempts = [own for own in _running(machine) if own.start is None or own.start <= started_by]
    seconds = 0.0
    for attempt in sorted(attempts, key=lambda own: seconds_left(own, now, noise)):
        if room.holds(demand):
            break
        seconds = seconds_left(attempt, now, noise)
        _count(machine, room, attempt, -1)
    if room.holds(demand) or not machine.process or not machine.process.written_off:
        return seconds
    return max(seconds, 1.0 + now - machine.process.blocked)  # That may run on for any time.


def _running(machine: QueueMachine) -> Iterator[Attempt]:
    for process in machine.processes():
        for job in islice(process.running.values(), _RUNNING_SEEN):
            assert job.attempt
            yield job.attempt


def _count(machine: QueueMachine, room: Room, attempt: Attempt, sign: int) -> None:
    room.count(attempt.demand, attempt.cards, sign)
    if machine.process and attempt.instance == machine.process.instance:
        room.slots -= sign
