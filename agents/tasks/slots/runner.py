"""The processes of one machine. There are never more of them than it has slots."""

import os
import threading
from collections.abc import Mapping
from typing import Self

import msgspec

from glbstream.errors import GlbstreamError
from glbstream.events import Assignment

from ...client.serving.failures import AttemptError
from ...client.serving.instance import Attempt, Instance
from ...client.serving.processes import Processes
from ...client.serving.reports import Raised
from ...client.serving.slots import Runner
from .process import SlotProcess

_CARDS = "CUDA_VISIBLE_DEVICES"


class ProcessRunner(Runner):
    """A context manager. It starts a process for each slot or each core, and others when needed."""

    def __init__(
        self, processes: Processes, place: str, flags: Mapping[str, str], slots: int
    ) -> None:
        self._processes, self._slots = processes, slots
        self._arguments = place, msgspec.json.encode(flags).decode()
        self._idle: list[SlotProcess] = []  # the longest idle first
        self._busy, self._lock = 0, threading.Lock()

    def __enter__(self) -> Self:
        try:
            for _ in range(min(self._slots, os.cpu_count() or 1)):
                self._idle.append(SlotProcess(self._processes, self._arguments, {}))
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
        try:
            process = self._take(attempt.assignment)
            process.run(attempt, instance)
            if not process.is_usable:
                ended, process = process, None
                instance.take_back()
                ended.close()
                if not instance.is_stopping:  # Its successor starts while the slot is idle.
                    process = SlotProcess(self._processes, self._arguments, ended.variables)
        except OSError as error:
            why = AttemptError(f"The machine could not start a slot's process: {error}.")
            instance.report(attempt, Raised(why), None)
        with self._lock:
            self._busy -= 1
            self._idle += [process] if process else []
        return instance.following()

    def _take(self, job: Assignment) -> SlotProcess:
        """A process cannot change its cards, and an idle one keeps its memory on them.

        So a job gets a process that has its cards, and those that would be in its way are ended.
        """
        variables = self._variables(job)
        cards, is_shared = _cards(variables), (job.needs or {}).get("gpu", 0) < 1
        with self._lock:
            self._busy += 1
            unwanted = [own for own in self._idle if not own.is_usable]
            idle = [own for own in self._idle if own not in unwanted]
            alike = [own for own in idle if own.variables == variables]
            process = max(reversed(alike), key=lambda own: own.is_ready, default=None)
            idle = [own for own in idle if own is not process]
            unwanted += [
                own
                for own in idle
                if cards & _cards(own.variables) and not (is_shared and own in alike)
            ]
            idle = [own for own in idle if own not in unwanted]
            surplus = max(len(idle) + self._busy - self._slots, 0)
            unwanted, self._idle = unwanted + idle[:surplus], idle[surplus:]
        for own in unwanted:
            own.close()
        return process or SlotProcess(self._processes, self._arguments, variables)

    def _variables(self, job: Assignment) -> dict[str, str]:
        cards = (job.devices or {}).get("gpu")
        return {_CARDS: ",".join(map(str, cards))} if cards else {}


def _cards(variables: Mapping[str, str]) -> set[str]:
    return set(filter(None, variables.get(_CARDS, "").split(",")))
