"""Users' text, made safe to show."""

import difflib
from collections.abc import Iterable


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer a terminal or forge a line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(value: object, width: int = 60) -> str:
    """A value as an error message shows it: on one line, and cut short if it is long."""
    text = value if isinstance(value, str) else repr(value)
    text = printable(text[:width]) + "…" * (len(text) > width)
    return f'"{text}"' if isinstance(value, str) else text


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or all of them if none is near."""
    known = list(known)
    if near := difflib.get_close_matches(word, known, n=1):
        return f"Did you mean {quoted(near[0])}?"
    return f"Use one of: {', '.join(known)}."
