"""A decoder's complaint about an event, in words that name the field and the fix."""

import re
from typing import Any

import msgspec
from msgspec import Struct

from .. import limits
from ..events import Name, Rejection
from ..text import quoted
from .nesting import is_msgpack

_COST = "a number from 0 to 1e18"
_SECONDS = "a number of seconds, 0 or more"
_NAME = f"a string of 1 to {limits.NAME_CHARS} characters"
_EXPECTED = {
    "type": '"job", "done", "machine", "cancel", "pause", "resume", "heartbeat", "leave" or "tick"',
    "id": f"an integer, or a string of 1 to {limits.ID_CHARS:,} characters",
    "cost": _COST,
    "costs": "a map from one or more machines or groups to their costs",
    "options": "a list of one or more maps, each from one or more machines to their costs",
    "pool": _NAME,
    "name": _NAME,
    "group": _NAME,
    "speed": "a number from 1e-9 to 1e18",
    "state": '"active", "draining" or "removed"',
    "topic": "a string of at most 249 characters",
    "kind": _NAME,
    "priority": "a whole number that fits in 32 bits",
    "affinity": f"a string of 1 to {limits.ID_CHARS:,} characters",
    "delay": _SECONDS,
    "expires": _SECONDS,
    "timeout": "a number of seconds above 0",
    "needs": "a map from resources to amounts, or a list of one or more such maps",
    "has": "a map from resources to amounts",
    "kinds": f"a list of up to {limits.KINDS:,} kinds",
    "zone": _NAME,
    "replicas": f"a whole number from 1 to {limits.REPLICAS}",
    "max_attempts": f"a whole number from 1 to {limits.ATTEMPTS:,}",
    "after": f"a list of up to {limits.PARENTS:,} ids",
    "batch": _NAME,
    "owner": _NAME,
    "uses": f"a list of up to {limits.USES} names of limits",
    "retry_of": "a job's offset, which is a whole number",
    "job_offset": "a job's offset, which is a whole number",
    "seq": "an assignment's seq, which is a whole number",
    "seconds": _SECONDS,
    "error": "a string",
    "retry": "true or false",
    "slots": f"a whole number from 1 to {limits.SLOTS:,}",
    "instance": _NAME,
    "holding": "a list of assignments' seqs",
    "unstarted": "a list of assignments' seqs",
}


class _Loose(Struct):
    pool: Any = "default"
    costs: Any = None
    options: Any = None


def invalid(value: bytes, parse: Any, problem: str) -> Rejection:
    try:
        loose = parse(value, type=_Loose)
    except (ValueError, TypeError, msgspec.MsgspecError):
        loose = _Loose()
    message = (problem.endswith("[...]`") and _bad_cost(loose)) or _explain(problem)
    named = isinstance(loose.pool, str) and 0 < len(loose.pool) <= limits.NAME_CHARS
    return Rejection("invalid", message, loose.pool if named else "default")


class _Addressed(Struct):
    pool: Name = "default"


def pool_named_in(value: bytes) -> str:
    """For an event that is refused unread: a queue pool must hear of a `done` that is too large."""
    form: Any = msgspec.msgpack if is_msgpack(value) else msgspec.json
    try:
        return str(form.decode(value, type=_Addressed).pool)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return "default"


def no_cost(pool: str) -> Rejection:
    return Rejection(
        "invalid",
        'A job needs exactly one of "cost", "costs" and "options", unless its pool has '
        'load = "queue".',
        pool,
    )


def _explain(problem: str) -> str:
    if missing := re.search(r"missing required field `(\w+)`", problem):
        return f'"{missing[1]}" is missing. Give {_EXPECTED[missing[1]]}.'
    if (at := re.search(r"`\$\.(\w+)[^`]*`$", problem)) and at[1] in _EXPECTED:
        return f'"{at[1]}" must be {_EXPECTED[at[1]]}.'
    return problem[:200]


def _bad_cost(prices: _Loose) -> str | None:
    """Name the machine whose cost is wrong, which the decoder's own message does not."""
    options = prices.options if isinstance(prices.options, list) else []
    for field, costs in [("costs", prices.costs), *(("options", option) for option in options)]:
        for name, cost in costs.items() if isinstance(costs, dict) else ():
            if type(cost) not in (int, float) or not 0 <= cost <= limits.MAX_COST:
                return (
                    f'"{field}" gives {quoted(cost)} for {quoted(name)}. Give {_COST}, '
                    "or leave the machine out if the job cannot run there."
                )
    return None
