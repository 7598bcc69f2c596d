"""Which partition of the work topic carries a machine's orders, although the topic may grow.

A machine listens where its name falls among the partitions that it found at its start. Ours end
their instance's name with that count. For any other, each count that there has been is possible.
"""

import re

from .outputs import home

_MARK = ".of-"
_MARKED = re.compile(rf".*{re.escape(_MARK)}([1-9][0-9]{{0,5}})", re.DOTALL)


def marked(instance: str, partitions: int) -> str:
    return f"{instance}{_MARK}{partitions}"


def listened_to(machine: str, found: int, now: int) -> int:
    """For one that `found` so many partitions. There are fewer only if the topic was made anew."""
    return home(machine, min(found, now))


def count_in(instance: str) -> int | None:
    """The partitions that an instance says it found."""
    found = _MARKED.fullmatch(instance)
    return int(found[1]) if found else None
