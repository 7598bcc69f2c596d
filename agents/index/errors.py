"""Counting errors that differ only in a number, an id or a file's name as one."""

import re
from collections import Counter
from collections.abc import Mapping

_WORDS = re.compile(r"([\w./-]+)")
_has_digit = re.compile(r"\d").search


def merged(counts: Mapping[str | None, int]) -> Counter[str | None]:
    """A word with a digit in it may differ within a group, and is then shown as *."""
    groups: dict[tuple[str | None, ...], tuple[list[str], int]] = {}
    for error, count in counts.items():
        if error is not None:
            parts = _WORDS.split(error)
            shape = tuple(None if _has_digit(part) else part for part in parts)
            shown, total = groups.get(shape, (parts, 0))
            common = [a if a == b else "*" for a, b in zip(shown, parts, strict=True)]
            groups[shape] = common, total + count
    found = Counter[str | None]({None: counts.get(None, 0)})
    for shown, total in groups.values():
        found["".join(shown)] += total
    return +found
