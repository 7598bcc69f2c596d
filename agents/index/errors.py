"""Counting like errors as one."""

from collections import Counter

from glbstream.status import error_pattern


def merged(counts: Counter[str | None]) -> Counter[str | None]:
    """The commonest error of each group stands for it."""
    found, examples = Counter[str | None](), dict[str | None, str | None]()
    for error, count in counts.most_common():
        found[examples.setdefault(error and error_pattern(error), error)] += count
    return found
