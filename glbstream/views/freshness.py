"""How old a pool's figures are, and why."""

from collections.abc import Sequence

from msgspec import Struct

from .health import duration
from .wording import counted

STOPPED_AFTER = 5.0  # seconds for which an agent has had records, and passed none
_FAR_BEHIND = 10_000  # records
_QUIET = 5.0  # seconds


class Lag(Struct):
    """The records of one partition that each agent has yet to pass."""

    partition: int
    dispatcher: int
    monitor: int


class Freshness(Struct, frozen=True):
    is_stale: bool  # whether the pool may have changed since
    text: str  # empty if the figures are of this moment


def freshness(
    age: float | None, lag: Lag, is_stopped: bool, problems: Sequence[str] = ()
) -> Freshness:
    """`age` is the seconds since the monitor last saw the pool change, if that is known."""
    old = "may be old" if age is None else f"are {duration(max(age, 1))} old"
    agent, records = "monitor", lag.monitor
    if 2 * lag.dispatcher > lag.monitor:  # The monitor never passes the dispatcher.
        agent, records = "dispatcher", lag.dispatcher
    if problems:
        return Freshness(True, f"These figures {old}. {' '.join(problems)}")
    if is_stopped:
        waiting = f"{counted(records, 'record')} {'waits' if records == 1 else 'wait'} for it"
        return Freshness(True, f"These figures {old}. The {agent} has stopped, and {waiting}.")
    if lag.monitor >= _FAR_BEHIND:
        behind = f"{lag.monitor:,} records behind the log, since the {agent} lags"
        return Freshness(True, f"These figures are {behind}.")
    if age is not None and age >= _QUIET:
        return Freshness(False, f"These figures {old}, as the pool has had no event since.")
    return Freshness(False, "")
