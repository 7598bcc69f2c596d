"""The settings and the rules that a partition's dispatcher used, and from which offset.

They are kept for ever in the dispatcher's table, so that the monitor and `verify` can follow it.
"""

import time

import msgspec
from msgspec import Struct

from glbstream.codec.stored import Changes, Stored, pack
from glbstream.errors import NewerFormatError
from glbstream.rules import FIRST_RULES, RULES
from glbstream.settings import PoolSettings, policy_names


class Era(Struct, frozen=True):
    offset: int
    turn: int  # orders the eras that begin at one offset
    fresh: bool  # whether the dispatcher began here with no state
    pools: dict[str, PoolSettings]
    rules: int = FIRST_RULES

    @property
    def place(self) -> tuple[int, int]:
        return self.offset, self.turn

    @classmethod
    def after(cls, last: "Era | None", offset: int, pools: dict[str, PoolSettings]) -> "Era":
        if last is None:  # Eras that were lost may have had turns here, and the monitor knows them.
            return cls(offset, time.time_ns(), True, pools, RULES)
        return cls(offset, last.turn + 1 if offset == last.offset else 0, False, pools, RULES)

    @property
    def has_queue(self) -> bool:
        return any(pool.load == "queue" for pool in self.pools.values())

    @property
    def missing_policies(self) -> set[str]:
        """Users' policies that it names, and that are no longer installed."""
        named = {name for pool in self.pools.values() for name in (pool.policy, *pool.shadows)}
        return {name for name in named if not policy_names.exists(name)}

    def record(self, number: int) -> Changes:
        return {("era", number): pack(msgspec.to_builtins(self))}


def eras_in(stored: Stored) -> list[Era]:
    pages = [page for _, page in stored.pages("era")]
    if (rules := max((page.get("rules", FIRST_RULES) for page in pages), default=0)) > RULES:
        raise NewerFormatError(
            f"The stored state was made under version {rules} of the rules, and this release "
            f"knows up to {RULES}. Run the newer release that wrote it."
        )
    return [msgspec.convert(page, Era) for page in pages]
