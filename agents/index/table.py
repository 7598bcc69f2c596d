"""One partition's jobs in a SQLite file, which several processes may share.

Each call opens a connection of its own, so a fork carries none, and the file may be deleted at any
time. The calls block.
"""

import contextlib
import sqlite3
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from glbstream.events import JobId
from glbstream.status import JobStatus, Progress

from ..log.columns import Record
from ..log.notes import ProgressNote, Spans, StatusPage
from ..telemetry.logger import logger
from .selector import ENDED, UNENDED, Selector

# `page` is the offset of the record that last listed a job. `moves` has those of the pages that
# listed it for having moved. `id` has no type, since 7 and "7" differ.
_SCHEMA = """
CREATE TABLE IF NOT EXISTS jobs (
    offset INTEGER PRIMARY KEY, id, pool TEXT, state TEXT, kind TEXT, owner TEXT, batch TEXT,
    machine TEXT, error TEXT, why TEXT, changed REAL, page INTEGER, status BLOB, moves TEXT,
    UNIQUE (id, pool)
);
CREATE INDEX IF NOT EXISTS by_state ON jobs (state);
CREATE TABLE IF NOT EXISTS spans (page INTEGER PRIMARY KEY, spans BLOB);
CREATE TABLE IF NOT EXISTS progress (
    offset INTEGER PRIMARY KEY, id, seq INTEGER, fraction REAL, text TEXT
);
CREATE TABLE IF NOT EXISTS marks (topic TEXT PRIMARY KEY, mark BLOB);
"""
_PUT = """
INSERT OR REPLACE INTO jobs VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13,
    substr(coalesce((SELECT moves FROM jobs WHERE id = ?2 AND pool = ?3), '') || ?14, -2000))
"""
_PUT_PROGRESS = """
INSERT INTO progress VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
SET id = excluded.id, seq = excluded.seq, fraction = excluded.fraction, text = excluded.text
WHERE excluded.seq >= seq
"""
_LIST = """
SELECT status, seq, fraction, text FROM (
    SELECT offset, id, status FROM jobs WHERE {} AND offset < ? ORDER BY offset DESC LIMIT ?
) LEFT JOIN progress USING (offset, id) ORDER BY offset DESC
"""
_IDS_AT_ONCE = 500
_LOCK_SECONDS = 60.0
LAST = 2**63 - 1
_decode_page = msgspec.json.Decoder(StatusPage[Raw]).decode
_decode_status = msgspec.json.Decoder(JobStatus).decode
_decode_progress = msgspec.json.Decoder(ProgressNote).decode


class Mark(msgspec.Struct):
    """How far one topic has been read."""

    first: int = 0  # the first offset that the topic held, when we last looked
    next: int = 0
    last: tuple[int, int] | None = None  # The last record's offset and sum show a topic made anew.
    call: int | None = None  # where the latest roll call began
    is_whole: bool = False  # whether a roll call has been read from its beginning to its end
    position: int = 0  # in the jobs topic, as far as the statuses go


class Stretch(NamedTuple):
    """All of a topic's records from `start` up to `stop`."""

    start: int
    stop: int
    records: Sequence[Record]


def sum_of(record: Record) -> tuple[int, int]:
    return record.offset, zlib.crc32(record.value or b"", (record.timestamp or 0) % 2**32)


class Table:
    def __init__(self, path: Path) -> None:
        self.path = path

    def mark(self, topic: str) -> Mark:
        with self._opened() as db:
            return _mark(db, topic)

    def add(self, topic: str, first: int, stretch: Stretch) -> Mark:
        """Take what is new in a stretch of "status" or "progress", if it joins what is here."""
        with self._opened(writes=True) as db:
            mark = _mark(db, topic)
            if not stretch.start <= max(mark.next, first) <= stretch.stop:
                return mark
            for record in (record for record in stretch.records if record.offset >= mark.next):
                try:
                    _add_page(db, record, mark) if topic == "status" else _add_progress(db, record)
                except (msgspec.MsgspecError, ValueError, OverflowError, RecursionError) as error:
                    logger.once("a record cannot be read", topic, topic=topic, why=str(error))
                mark.last = sum_of(record)
            if topic == "status" and first > mark.first:
                _forget_before(db, first)
            mark.first, mark.next = first, stretch.stop
            db.execute("REPLACE INTO marks VALUES (?, ?)", (topic, msgspec.json.encode(mark)))
            return mark

    def clear(self, topic: str) -> None:
        with self._opened(writes=True) as db:
            for name in ("jobs", "spans") if topic == "status" else ("progress",):
                db.execute(f"DELETE FROM {name}")
            db.execute("DELETE FROM marks WHERE topic = ?", (topic,))

    def jobs(self, selector: Selector, limit: int, before: int = LAST) -> list[JobStatus]:
        """The newest first, of those whose offsets are below `before`."""
        with self._opened() as db:
            found = [
                _status(*row)
                for where, values in _tests(selector)
                for row in db.execute(_LIST.format(where), [*values, before, limit])
            ]
        return sorted(found, key=lambda job: job.offset or 0, reverse=True)[:limit]

    def groups(self, selector: Selector, field: str) -> Counter[str | None]:
        counts = Counter[str | None]()
        with self._opened() as db:
            for where, values in _tests(selector):
                query = f"SELECT {field}, count(*) FROM jobs WHERE {where} GROUP BY {field}"
                counts.update(dict(db.execute(query, values).fetchall()))
        return counts

    def spans(self, pool: str, job_id: JobId) -> list[Spans]:
        """Where the jobs with an id moved, in order."""
        with self._opened() as db:
            query = "SELECT moves FROM jobs WHERE id = ? AND pool = ?"
            (moves,) = db.execute(query, (_stored(job_id), pool)).fetchone() or ("",)
            pages = ", ".join(moves.split(",")[1:])
            rows = db.execute(f"SELECT spans FROM spans WHERE page IN ({pages}) ORDER BY page")
            return [msgspec.json.decode(spans, type=Spans) for (spans,) in rows]

    @contextlib.contextmanager
    def _opened(self, writes: bool = False) -> Iterator[sqlite3.Connection]:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        connection = sqlite3.connect(self.path, _LOCK_SECONDS, isolation_level=None)
        with contextlib.closing(connection) as db:
            db.executescript(f"PRAGMA synchronous = NORMAL; PRAGMA cache_size = -65536; {_SCHEMA}")
            db.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield db
            db.execute("COMMIT")


def _mark(db: sqlite3.Connection, topic: str) -> Mark:
    row = db.execute("SELECT mark FROM marks WHERE topic = ?", (topic,)).fetchone()
    return msgspec.json.decode(row[0], type=Mark) if row else Mark()


def _add_page(db: sqlite3.Connection, record: Record, mark: Mark) -> None:
    page, at = _decode_page(record.value or b""), record.offset
    if page.begins:
        mark.call = at
    if page.spans:
        db.execute("REPLACE INTO spans VALUES (?, ?)", (at, msgspec.json.encode(page.spans)))
    move = f",{at}" if page.spans else ""
    db.executemany(_PUT, [_row(bytes(raw), at, move) for raw in page.jobs])
    if page.ends and mark.call is not None:
        db.execute(f"DELETE FROM jobs WHERE state IN {UNENDED} AND page < ?", (mark.call,))
        mark.is_whole = True
    if page.position is not None:
        mark.position = page.position


def _row(data: bytes, page: int, move: str) -> tuple[Any, ...]:
    job = _decode_status(data)
    last = job.attempts[-1] if job.attempts else None
    changed = job.ended or (last and (last.ended or last.started)) or job.submitted
    names = job.pool, job.state, job.kind, job.owner, job.batch, job.machine, job.error, job.why
    return job.offset, _stored(job.id), *names, changed, page, data, move


def _add_progress(db: sqlite3.Connection, record: Record) -> None:
    note = _decode_progress(record.value or b"")
    fraction = min(max(note.fraction, 0.0), 1.0)
    db.execute(_PUT_PROGRESS, (note.offset, _stored(note.id), note.seq, fraction, note.text))


def _forget_before(db: sqlite3.Connection, page: int) -> None:
    """Keep what an index that was made now would have."""
    db.execute(f"DELETE FROM jobs WHERE state IN {ENDED} AND page < ?", (page,))
    db.execute("DELETE FROM spans WHERE page < ?", (page,))
    db.execute("DELETE FROM progress WHERE offset < (SELECT min(offset) FROM jobs)")


def _stored(job_id: JobId) -> JobId | bytes:
    is_too_large = type(job_id) is int and not -LAST <= job_id <= LAST
    return str(job_id).encode() if is_too_large else job_id


def _tests(selector: Selector) -> Iterator[tuple[str, list[object]]]:
    """Queries that together find the jobs. Each can use one index, in its order."""
    if selector.ids is None:
        for state in selector.state or (None,):
            yield (replace(selector, state=(state,)) if state else selector).where()
        return
    where, values = selector.where()
    for start in range(0, len(selector.ids), _IDS_AT_ONCE):
        ids = list(map(_stored, selector.ids[start : start + _IDS_AT_ONCE]))
        by_id = f"offset IN (SELECT offset FROM jobs WHERE id IN ({', '.join('?' * len(ids))}))"
        yield f"{by_id} AND {where}", [*ids, *values]


def _status(data: bytes, seq: int | None, fraction: float, text: str) -> JobStatus:
    """Progress counts only if it is the latest attempt's."""
    job = _decode_status(data)
    is_latest = job.attempts and job.attempts[-1].seq == seq
    return replace(job, progress=Progress(fraction, text)) if is_latest else job
