"""Users' text, made safe to show."""

import difflib
import re
from collections.abc import Iterable

# What can steer a terminal or turn a line around, apart from tabs and line breaks.
_STEERING = re.compile(
    "[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]"
)


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer a terminal or forge a line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def harmless(text: str) -> str:
    """For a format that quotes its own tabs and line breaks: spell out only what could steer."""
    return _STEERING.sub(lambda found: printable(found[0]), text)


def harmless_json(data: bytes) -> bytes:
    """The same JSON, with an escape for each character that could steer a terminal."""
    if data.isascii() and b"\x7f" not in data:  # JSON itself escapes the rest of ASCII's.
        return data
    text = data.decode(errors="surrogateescape")
    text = _STEERING.sub(lambda found: f"\\u{ord(found[0]):04x}", text)
    return text.encode(errors="surrogateescape")


def abridged(text: str, width: int) -> str:
    """At most `width` characters. The middle goes, since an error's cause is often at its end."""
    if len(text) <= width:
        return text
    start = width // 3
    return f"{text[:start]}…{text[len(text) - (width - start - 1) :]}"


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
