"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError


@contextlib.contextmanager
def written(path: str, flag: str, *inputs: str | Path | None) -> Iterator[BinaryIO]:
    """A file that takes its name only if the block ends well, or standard output for "-"."""
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    # A pipe or a device cannot be replaced, and has nothing to lose.
    is_special = os.path.exists(path) and not os.path.isfile(path)
    if not is_special and any(_is_same(path, source) for source in inputs if source):
        raise InputError(f"{flag} {path} is also an input, and would be lost. Name another file.")
    target = Path(os.path.realpath(path))
    draft = target.parent / f".glbstream-{secrets.token_hex(6)}.part"
    try:
        file = open(path, "wb") if is_special else open(draft, "xb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{flag}: cannot write {path}: {error.strerror}.") from None
    try:
        with file:
            yield file
        if not is_special:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        if not is_special:
            draft.unlink(missing_ok=True)


def _is_same(path: str, source: str | Path) -> bool:
    try:
        status = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.samestat(os.stat(path), status)
    except (OSError, ValueError, AttributeError):
        return False
