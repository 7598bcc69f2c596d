"""How much to grant a job that needs `"memory": "auto"`."""

from ....amounts import MEMORY, ONE
from ....codec.stored import Changes, Stored
from ...learning.recent import Entry, Recent
from ..model.job import QueueJob
from ..model.machine import QueueMachine

_MARGIN = 1.2  # over the kind's largest peak
_KINDS = 1024


class _Kind(Entry):
    peak: float = 0.0  # the largest, in bytes


class Memory:
    def __init__(self) -> None:
        self._kinds = Recent(_Kind, _KINDS, "queue-memory")
        self._steps = 0

    def grant(self, job: QueueJob, option: int, machine: QueueMachine) -> int:
        """A kind that has not run gets the machine's memory for each core, or for each slot."""
        has = machine.shape.has
        if kind := self._kinds.get(job.job_class.kinds[option]):
            amount = int(_MARGIN * kind.peak) * ONE
        else:
            parts = min(machine.member.slots, has.get("cpu", 0) // ONE or machine.member.slots)
            amount = has.get(MEMORY, 0) // parts // ONE * ONE
        return max(min(amount, has.get(MEMORY, 0)), job.least_memory, ONE)

    def finished(self, job: QueueJob, option: int, peak: float) -> None:
        name = job.job_class.kinds[option]
        if name not in self._kinds or peak > self._kinds[name].peak:
            self._steps += 1
            self._kinds.use(name, self._steps).peak = peak

    def save(self, changes: Changes) -> int:
        self._kinds.save(changes)
        return self._steps

    def restore(self, steps: int, stored: Stored) -> None:
        self._steps = steps
        self._kinds.restore(stored)


def after_running_out(granted: int, peak: float | None, largest: int) -> int:
    """The next grant. `largest` is the most that any machine has."""
    return min(max(2 * granted, int(_MARGIN * (peak or 0.0)) * ONE), largest)
