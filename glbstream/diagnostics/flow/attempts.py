"""The latest attempts, for the dashboard's timeline, and the latest failures."""

from collections import deque
from collections.abc import Sequence
from itertools import islice, starmap
from typing import NamedTuple

from msgspec import Struct, convert, to_builtins

from ...codec.stored import Changes, Stored, pack
from ...events import JobId
from ..figures import Failure

_PAGE, _PAGES = 32, 16
_FAILURES = 10
_ID_CHARS, _ERROR_CHARS = 80, 400


class Span(NamedTuple):
    """The time that an attempt spent on a machine."""

    id: str
    kind: str | None
    machine: str
    start: float
    end: float
    outcome: str


class Stint(Struct, gc=False):
    """A `Span` as it is first noted, with what the window and the busy times need."""

    id: JobId
    machine: str
    index: int
    arrived: float
    start: float
    load: float = 0.0
    end: float = 0.0
    waited: float = 0.0
    outcome: str = "finished"
    kind: str | None = None


class Attempts:
    def __init__(self) -> None:
        self.failures: deque[Failure] = deque(maxlen=_FAILURES)  # the latest first
        self._latest: deque[Span | Stint] = deque(maxlen=_PAGE * _PAGES)
        self._count = self._saved = 0

    @property
    def spans(self) -> list[Span]:
        return list(map(_span, self._latest))

    @property
    def has_forgotten(self) -> bool:
        return self._count > len(self._latest)

    def add(self, rows: Sequence[Stint]) -> None:
        self._latest += rows[-_PAGE * _PAGES :]
        self._count += len(rows)

    def failed(self, stint: Stint, attempt: int, error: str, seq: int | None = None) -> None:
        own, error = _span(stint), shortened(error, _ERROR_CHARS)
        self.failures.appendleft(
            Failure(own.id, own.kind, own.machine, attempt, own.outcome, error, own.end, seq)
        )

    def save(self, changes: Changes) -> int:
        """The pages are a ring, with one to spare for the page that is partly forgotten."""
        first = self._count - len(self._latest)
        if self._saved < self._count:
            for page in range(max(self._saved, first) // _PAGE, -(-self._count // _PAGE)):
                rows = islice(
                    self._latest, max(page * _PAGE - first, 0), (page + 1) * _PAGE - first
                )
                changes["score.attempts", page % (_PAGES + 1)] = pack([page, *map(_span, rows)])
            changes["score.failures", 0] = pack(to_builtins(list(self.failures)))
        self._saved = self._count
        return self._count

    def restore(self, count: int, stored: Stored) -> None:
        self._count = self._saved = count
        for _, *rows in sorted(page for _, page in stored.pages("score.attempts")):
            self._latest += starmap(Span, rows)
        for _, failures in stored.pages("score.failures"):
            self.failures += convert(failures, list[Failure])


def _span(own: Span | Stint) -> Span:
    return Span(shortened(str(own.id)), own.kind, own.machine, own.start, own.end, own.outcome)


def shortened(text: str, most: int = _ID_CHARS) -> str:
    """Both ends are kept, since either may be the one that tells."""
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
