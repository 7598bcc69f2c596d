"""Tasks in the machine's own process."""

from ..client.serving.slots import Mixed
from .running import Caller


class InThreads(Caller, Mixed):
    """Plain tasks run in threads, and async ones on the machine's event loop."""
