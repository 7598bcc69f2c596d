"""The policies, by name. Naming one does not import it, so that settings load without numba."""

import functools
import importlib
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..settings import PoolSettings
    from .base import Policy

BUILT_IN = {
    "auto": "auto:Auto",
    "greedy": "greedy:Greedy",
    "greedy-restart": "greedy_restart:GreedyRestart",
    "smooth-greedy": "smooth_greedy:SmoothGreedy",
    "simultaneous": "simultaneous:Simultaneous",
    "expert": "expert:Expert",
    "earliest-finish": "usual:EarliestFinish",
    "least-loaded": "usual:LeastLoaded",
    "cheapest": "usual:Cheapest",
    "two-choices": "blind:TwoChoices",
    "round-robin": "blind:RoundRobin",
    "random": "blind:Random",
    "hash": "blind:Hash",
}
RESETTING = frozenset({"greedy-restart", "smooth-greedy", "simultaneous", "expert"})


@functools.cache
def _plugins() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="glbstream.policies")}


def names() -> list[str]:
    """The built-in policies, then those that installed packages add."""
    return list(dict.fromkeys([*BUILT_IN, *_plugins()]))


def exists(name: str) -> bool:
    return name in BUILT_IN or name in _plugins()


def create(name: str, settings: "PoolSettings") -> "Policy":
    if name in BUILT_IN:
        module, _, kind = BUILT_IN[name].partition(":")
        policy: Policy = getattr(importlib.import_module(f".{module}", __name__), kind)(settings)
        return policy
    from .plugin import Plugin

    return Plugin(name, _plugins().get(name), settings)
