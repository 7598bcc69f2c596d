"""The settings that a partition's dispatcher used, and from which offset.

They are kept for ever in the dispatcher's table, so that the monitor and `verify` can follow it.
"""

import msgspec
from msgspec import Struct

from glbstream.engine.state import Changes, Stored, pack
from glbstream.settings import PoolSettings


class Era(Struct, frozen=True):
    offset: int
    turn: int  # settings can change more than once at one offset
    fresh: bool  # whether the dispatcher began here with no state
    pools: dict[str, PoolSettings]

    @property
    def place(self) -> tuple[int, int]:
        return self.offset, self.turn

    def followed_by(self, offset: int, pools: dict[str, PoolSettings]) -> "Era":
        return Era(offset, self.turn + 1 if offset == self.offset else 0, False, pools)

    def record(self, number: int) -> Changes:
        return {("era", number): pack(msgspec.to_builtins(self))}


def eras_in(stored: Stored) -> list[Era]:
    return [msgspec.convert(page, Era) for _, page in stored.pages("era")]
