"""Runs a user's own policy, which an installed package offers in the group `glbstream.policies`."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import EntryPoint
from typing import Any, Protocol

import numpy as np

from ..codec import checked, decoded
from ..codec.stored import pack, unpack
from ..errors import InputError
from ..events import Job
from ..kernel.fleet import Fleet
from ..kernel.ledger import LEVEL, Ledger
from ..kernel.offers import TARGET, WIDTH
from ..kernel.order import RISE, Rule
from ..settings import PoolSettings
from ..text import quoted
from .base import Policy, Work
from .cost_blind import redeem

POLICY_FAILED = "policy failed, greedy chose"


class CustomPolicy(Protocol):
    """A user's policy. Its class is called with no arguments, once for each pool.

    It must be deterministic. If it remembers anything between jobs, it also has `save()`, which
    returns that as plain data (as MessagePack holds it), and `restore(data)`.
    """

    def choose(
        self, job: Job, options: Sequence[Mapping[str, float]], loads: Mapping[str, float]
    ) -> int:
        """The index of one of `options`, each of which gives the load that it puts on machines.

        `loads` has each active machine's load so far: the open load, where jobs finish.
        """


class Plugin(Policy):
    def __init__(self, name: str, entry: EntryPoint | None, settings: PoolSettings) -> None:
        super().__init__(settings)
        self._name = name
        self._state: bytes | None = None
        self._custom: Any = None
        # Stored state may name a policy that is gone. That is no fault until it must decide.
        if entry is not None:
            try:
                self._custom = entry.load()()
            except Exception as error:
                raise InputError(
                    f"The policy {quoted(name)} ({entry.value}) failed to load: {error!r}."
                ) from error

    def step(self, work: Work) -> None:
        if self._custom is None:
            raise InputError(f"The policy {quoted(self._name)} is not installed. Install it.")
        job, fleet, options = work.batch.job(work.done), work.batch.fleet, _options(work)
        try:
            index = operator.index(
                self._custom.choose(_in_python_values(job), options, _Loads(fleet, work.ledger))
            )
            if not 0 <= index < len(options):
                raise IndexError(f"it chose {index} of {len(options)} options")
        except Exception as error:  # One odd job must not stop a pool.
            work.note(POLICY_FAILED, policy=self._name, error=repr(error)[:200])
            work.assign(Rule(RISE, self.working_p(fleet.active)), until=work.seq + 1)
        else:
            redeem(work, np.array([index], np.int64))

    def save(self) -> dict[str, Any]:
        if hasattr(self._custom, "save"):
            try:
                self._state = pack(self._custom.save())
                unpack(self._state)  # What cannot be read back must not be committed.
            except Exception as error:
                raise InputError(
                    f"The policy {quoted(self._name)} cannot be saved: {error!r}. Its save() must "
                    "return what MessagePack holds, with strings or numbers as keys."
                ) from error
        return super().save() | {"custom": self._state}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._state = state["custom"]
        if self._state is not None and hasattr(self._custom, "restore"):
            self._custom.restore(unpack(self._state))


def _options(work: Work) -> list[dict[str, float]]:
    """The next job's choices, numbered as `redeem` numbers them."""
    offers, groups, names = work.batch.offers, work.batch.groups, work.batch.fleet.names
    span = slice(offers.starts[work.done], offers.starts[work.done + 1])
    terms, loads = offers.terms[span].tolist(), offers.load[span].tolist()
    options, at = [], 0
    while at < len(terms):
        target, stop = terms[at][TARGET], at + terms[at][WIDTH]
        if target >= 0:
            options.append({names[terms[i][TARGET]]: loads[i] for i in range(at, stop)})
        else:
            members = groups.members[groups.starts[~target] : groups.starts[~target + 1]]
            options += [{names[i]: float(loads[at] / groups.speed[i])} for i in members]
        at = stop
    return options


class _Loads(Mapping[str, float]):
    """A view, so that a decision does not cost the size of the fleet."""

    def __init__(self, fleet: Fleet, ledger: Ledger) -> None:
        self._fleet, self._table = fleet, ledger.table

    def __getitem__(self, name: str) -> float:
        machine = self._fleet.index[name]
        if not self._fleet.is_active(machine):
            raise KeyError(name)
        return float(self._table[machine, LEVEL])

    def __iter__(self) -> Iterator[str]:
        return (self._fleet.names[i] for i in self._fleet.active_machines())

    def __len__(self) -> int:
        return self._fleet.active


def _in_python_values(job: Job) -> Job:
    read, _ = checked(job)
    return decoded(read if isinstance(read, Job) else job)
