"""How much to grant a job that needs `"memory": "auto"`: a margin over its kind's largest peak."""

from ....amounts import MEMORY, ONE
from ....codec.stored import Changes, Stored
from ...learning.recent import Entry, Recent
from ..model.job import QueueJob
from ..model.machine import QueueMachine
from ..model.room import APART

_MARGIN = 1.2
_DOUBT = 0.5  # over the number of peaks, is added to that, since a few say little of the largest
_SPAN = 512  # A peak counts for between one and two times so many of its kind's jobs.
_KINDS = 1024


class _Kind(Entry):
    jobs: int = 0  # in this span
    peak: float = 0.0  # the largest in this span, in bytes...
    earlier: float = 0.0  # ...and in the one before


class Memory:
    def __init__(self) -> None:
        self._kinds = Recent(_Kind, _KINDS, "queue-memory")
        self._steps = 0

    def grant(self, job: QueueJob, option: int, machine: QueueMachine) -> int:
        """Until its kind has run, a job gets the machine's memory for one core, or one slot.

        One that has run out gets at least the share that it takes of the machine in other ways,
        since doubling a tiny grant would take many runs.
        """
        has, slots = machine.shape.has, machine.member.slots
        memory = has.get(MEMORY, 0) // ONE
        amount = share = memory // min(slots, has.get("cpu", 0) // ONE or slots)
        if kind := self._kinds.get(job.job_class.kinds[option]):
            margin = _MARGIN if kind.earlier else _MARGIN + _DOUBT / kind.jobs
            amount = int(margin * max(kind.peak, kind.earlier))
        if job.least_memory:
            others = (pair for pair in job.job_class.ways[option] if pair[0] != APART)
            amount = max(amount, share, *(memory * n // has.get(name, n) for name, n in others))
        return max(min(amount, memory) * ONE, job.least_memory, ONE)

    def finished(self, job: QueueJob, option: int, peak: float) -> None:
        self._steps += 1
        kind = self._kinds.use(job.job_class.kinds[option], self._steps)
        if kind.jobs == _SPAN:
            kind.jobs, kind.peak, kind.earlier = 0, 0.0, kind.peak
        kind.jobs, kind.peak = kind.jobs + 1, max(kind.peak, peak)

    def save(self, changes: Changes) -> int:
        self._kinds.save(changes)
        return self._steps

    def restore(self, steps: int, stored: Stored) -> None:
        self._steps = steps
        self._kinds.restore(stored)


def after_running_out(granted: int, peak: float | None, largest: int) -> int:
    """The next grant. `largest` is the most that any machine has."""
    return min(max(2 * granted, int(_MARGIN * (peak or 0.0)) * ONE), largest)
