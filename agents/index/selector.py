"""Which jobs are meant. Listing, retrying and cancelling all take the same selector."""

import math
import re
import time
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, Self, TypedDict, Unpack, get_args
from uuid import UUID

from msgspec import Struct

from glbstream.errors import InputError
from glbstream.events import JobId
from glbstream.status import State
from glbstream.text import quoted, suggestion

STATES = get_args(State)[1:]
UNENDED, ENDED = STATES[:3], STATES[3:]
GROUPS = ("error", "state", "kind", "owner", "batch", "machine", "pool", "why")
_NAMES = ("pool", "kind", "owner", "batch", "machine")
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_ERROR_CHARS = 10_000


class Conditions(TypedDict, total=False):
    pool: str | None
    state: str | Iterable[str] | None
    kind: str | None
    owner: str | None
    batch: str | None
    machine: str | None
    since: str | float | datetime | timedelta | None
    error: str | None


class Selector(Struct, frozen=True):
    """A job must meet every condition that is given.

    `since` is the earliest time of its last change. `error` is a part of its error, in either
    case, where * stands for any text.
    """

    ids: tuple[JobId, ...] | None = None
    pool: str | None = None
    state: tuple[str, ...] = ()
    kind: str | None = None
    owner: str | None = None
    batch: str | None = None
    machine: str | None = None
    since: float | None = None
    error: str | None = None

    @classmethod
    def of(
        cls, ids: JobId | Iterable[JobId] | None = None, **conditions: Unpack[Conditions]
    ) -> Self:
        """From a user's values. Raises `InputError`."""
        given: dict[str, Any] = {k: v for k, v in conditions.items() if v is not None}
        for name, value in given.items():
            if name not in (known := Conditions.__annotations__):
                raise InputError(f"Jobs have no {quoted(name)}. {suggestion(name, known)}")
            # An empty one is more likely an unset variable than a wish for every job.
            if name in (*_NAMES, "error") and not (_is_text(value) and len(value) < _ERROR_CHARS):
                raise InputError(f"{name} must be some text, not {quoted(value)}.")
        if "state" in given:
            given["state"] = _states(given["state"])
        if "since" in given:
            given["since"] = _moment(given["since"])
        return cls(None if ids is None else _ids(ids), **given)

    @property
    def is_everything(self) -> bool:
        """Whether it names at most a pool."""
        return self == Selector(pool=self.pool)

    def flags(self) -> list[str]:
        """The same conditions as a command's arguments, without the ids."""
        since = None if self.since is None else datetime.fromtimestamp(self.since, UTC).isoformat()
        pairs = [("state", state) for state in self.state]
        pairs += [(name, getattr(self, name)) for name in (*_NAMES, "error")]
        given = [(name, value) for name, value in [*pairs, ("since", since)] if value is not None]
        return [word for name, value in given for word in (f"--{name}", value)]

    def where(self) -> tuple[str, list[object]]:
        """As SQL with its values, without the ids."""
        tests = {f"{name} = ?": getattr(self, name) for name in _NAMES}
        tests["changed >= ?"] = self.since
        if self.error is not None:
            pattern = re.sub(r"[\\%_]", r"\\\g<0>", self.error).replace("*", "%")
            tests[r"error LIKE ? ESCAPE '\'"] = f"%{pattern}%"
        used = {test: value for test, value in tests.items() if value is not None}
        states = [f"state IN ({', '.join('?' * len(self.state))})"] if self.state else []
        return " AND ".join([*used, *states]) or "1", [*used.values(), *self.state]


def _is_text(value: object) -> bool:
    return isinstance(value, str) and value != "" and not re.search("[\ud800-\udfff]", value)


def _ids(given: JobId | Iterable[JobId]) -> tuple[JobId, ...]:
    is_one = isinstance(given, str | bytes) or not isinstance(given, Iterable)
    ids: list[Any] = [given] if is_one else list(given)  # type: ignore[arg-type]
    ids = [str(own) if isinstance(own, UUID) else own for own in ids]
    if wrong := [own for own in ids if type(own) is not int and not _is_text(own)]:
        raise InputError(f"A job's id is some text or a whole number, not {quoted(wrong[0])}.")
    return tuple(dict.fromkeys(ids))


def _states(given: Any) -> tuple[str, ...]:
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    states = [word for own in ([given] if is_one else given) for word in str(own).split(",")]
    for state in states or [""]:
        if state not in STATES:
            raise InputError(f"No job is in the state {quoted(state)}. {suggestion(state, STATES)}")
    return tuple(dict.fromkeys(states))


def _moment(given: object) -> float:
    """A time with no zone is local."""
    try:
        if isinstance(given, str) and (ago := re.fullmatch(r"(\d+\.?\d*) ?([smhd])", given)):
            given = timedelta(seconds=float(ago[1]) * _UNITS[ago[2]])
        elif isinstance(given, str):
            given = datetime.fromisoformat(given)
        if isinstance(given, timedelta):
            return max(time.time() - given.total_seconds(), 0.0)
        if isinstance(given, datetime):
            return max(given.timestamp(), 0.0)
        if isinstance(given, int | float) and math.isfinite(given):
            return datetime.fromtimestamp(given, UTC).timestamp()
    except (ValueError, OverflowError, OSError):
        pass
    raise InputError(
        f"since cannot be {quoted(given)}. Give a time ago, such as 90s, 15m, 2h or 7d, or a date "
        "and time, such as 2026-03-01T14:30."
    )
