"""Counting ids exactly, in constant memory."""

import sqlite3
import weakref

from ...errors import GlbstreamError
from ...text import quoted
from ..reading import Reading


class Repeats:
    """How often each key has been added. SQLite moves to a temporary file as the keys grow."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._db.close)
        self._db.execute("CREATE TABLE repeats (key TEXT PRIMARY KEY, n INTEGER) WITHOUT ROWID")

    def add(self, key: str) -> int:
        """Count a key, and return its count."""
        try:
            if self._db.execute("INSERT OR IGNORE INTO repeats VALUES (?, 1)", (key,)).rowcount:
                return 1
            self._db.execute("UPDATE repeats SET n = n + 1 WHERE key = ?", (key,))
            [(count,)] = self._db.execute("SELECT n FROM repeats WHERE key = ?", (key,))
            return int(count)
        except sqlite3.OperationalError as error:
            raise GlbstreamError(
                f"The job ids cannot be kept in a temporary file: {error}. "
                "Set TMPDIR to a folder with free space."
            ) from None


def distinct(job_id: str, count: int, reading: Reading) -> str:
    """An id for the `count`th use of `job_id`, which a pool will not take for a duplicate."""
    if count == 1:
        return job_id
    example = f"{quoted(f'{job_id}#{count}')} is the second {quoted(job_id)}"
    reading.warn(f"Job ids repeat, as for reruns. Each run is a job: {example}.", about="repeats")
    return f"{job_id}#{count}"
