"""Test your own code against glbstream, with no broker and no sleeps."""

from glbstream import PoolState

from ..log.outputs import DeadLetter
from .harness import Harness
from .served_machine import ServedMachine

__all__ = ["DeadLetter", "Harness", "PoolState", "ServedMachine"]
