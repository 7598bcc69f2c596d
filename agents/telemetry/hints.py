"""Commands that we suggest. Each carries the flags with which this one found its deployment."""

import shlex
from collections.abc import Sequence

_flags: list[str] = []


def carry(flags: Sequence[str]) -> None:
    _flags[:] = flags


def carried() -> list[str]:
    return list(_flags)


def hint(words: str, pool: str = "default") -> str:
    """A command that can be pasted. Give the `pool` if the command takes one."""
    flags = _flags if pool == "default" else [*_flags, "--pool", pool]
    return f"glbstream {words} {shlex.join(flags)}".rstrip()
