"""The processes of one machine. There are never more of them than it has slots."""

import threading
from collections.abc import Mapping
from typing import Self

import msgspec

from glbstream.amounts import GPU, read_has
from glbstream.errors import GlbstreamError
from glbstream.events import Assignment, Machine

from ...client.serving.failures import AttemptError
from ...client.serving.host.cards import visible_to
from ...client.serving.instance import Attempt, Instance
from ...client.serving.processes import Processes
from ...client.serving.reports import Raised
from ...client.serving.slots import Runner
from .process import SlotProcess

_STARTED_AT_ONCE = 8  # There may be many slots that are never all used.


class ProcessRunner(Runner):
    """A context manager. It starts the first few processes, and the others when they are needed."""

    def __init__(
        self, processes: Processes, place: str, flags: Mapping[str, str], machine: Machine
    ) -> None:
        self._processes, self._slots = processes, machine.slots or 1
        self._has_cards = bool(read_has(machine.has or {}).get(GPU))
        self._arguments = place, msgspec.json.encode(flags).decode()
        self._idle: list[SlotProcess] = []  # the longest idle first
        self._busy, self._lock = 0, threading.Lock()

    def __enter__(self) -> Self:
        try:
            for _ in range(min(self._slots, _STARTED_AT_ONCE)):
                self._idle.append(SlotProcess(self._processes, self._arguments, None))
            for process in self._idle:
                process.await_start()
                if not process.is_ready:
                    raise GlbstreamError(
                        f"A slot's process {process.ending} as it imported {self._arguments[0]}."
                    )
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for process in idle:
            process.hang_up()
        for process in idle:
            process.close()

    def run(self, attempt: Attempt, instance: Instance) -> Attempt | None:
        process = None
        with self._lock:
            self._busy += 1
        try:
            process = self._take(attempt.assignment)
            process.run(attempt, instance)
            if not process.is_usable:
                ended, process = process, None
                instance.take_back()
                ended.close()
                if not instance.is_stopping:  # Its successor starts while the slot is idle.
                    process = SlotProcess(self._processes, self._arguments, ended.cards)
        except (OSError, AttemptError) as error:
            why = AttemptError(f"The machine could not start a slot's process. {error}")
            instance.report(attempt, Raised(why), None)
        with self._lock:
            self._busy -= 1
            self._idle += [process] if process else []
        return instance.following()

    def _take(self, job: Assignment) -> SlotProcess:
        """A process cannot change its cards, and an idle one keeps its memory on them.

        So a job gets a process that has its cards, and those that would be in its way are ended.
        """
        cards = visible_to(job)
        if not (cards or self._has_cards):
            cards = None
        is_shared = (job.needs or {}).get(GPU, 0) < 1
        with self._lock:
            unwanted = [own for own in self._idle if not own.is_usable]
            alike = [own for own in self._idle if own.cards == cards and own not in unwanted]
            fit = [own for own in alike if not own.has_outgrown(job)]
            process = max(reversed(fit), key=lambda own: own.is_ready, default=None)
            if alike and not fit:
                unwanted.append(alike[0])
            idle: list[SlotProcess] = []
            for own in self._idle:
                if own is not process and own not in unwanted:
                    is_in_way = _overlap(own.cards, cards) and not (is_shared and own in alike)
                    (unwanted if is_in_way else idle).append(own)
            surplus = max(len(idle) + self._busy - self._slots, 0)
            unwanted, self._idle = unwanted + idle[:surplus], idle[surplus:]
        for own in unwanted:
            own.close()
        return process or SlotProcess(self._processes, self._arguments, cards)


def _overlap(cards: str | None, others: str | None) -> bool:
    return bool(cards and others and set(cards.split(",")) & set(others.split(",")))
