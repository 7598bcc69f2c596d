"""How the monitor gets the queue pools that it could not replay, since they ran under older rules.

It takes them from the dispatcher's changelog: once, at the change of rules, and every so often
for as long as the dispatcher is of the older release.
"""

import math
import time
from operator import attrgetter

from glbstream.codec.stored import Changes, Stored, pack
from glbstream.diagnostics.scorecard import Scorecard, Scorecards
from glbstream.rules import QUEUE_RULES

from ..log.protocol import Log
from ..partition.checkpoint import Checkpoint, change_of_rules, first_checkpoint
from ..partition.driver import Driver
from ..partition.store import Store
from .followers import Leader

_REFRESH_SECONDS = 5.0
_RESTS = 5  # times as long as the changelog took to read, before it is read again


class Takeover:
    def __init__(self, replica: Driver, cards: Scorecards, leader: Leader) -> None:
        self.checkpoint: Checkpoint | None = None  # which the replay must stop at
        self._replica, self._cards, self._leader = replica, cards, leader
        self._refresh_at = -math.inf

    @property
    def is_due(self) -> bool:
        """Whether to look for a checkpoint now."""
        return bool(self._replica.skipped and not self.checkpoint) and (
            time.monotonic() >= self._refresh_at or change_of_rules(self._leader.eras) is not None
        )

    async def prepare(self, log: Log, partition: int, position: int) -> None:
        """If it is time, find the first of the dispatcher's commits that we have not passed."""
        if not self.is_due:
            return
        began, eras = time.monotonic(), self._leader.eras
        change = change_of_rules(eras)
        offset = max(position, change.offset if change else self._leader.position)
        passed = [self._replica.era, *(era for era in eras if era.rules < QUEUE_RULES)]
        last = max(filter(None, passed), key=attrgetter("place"))
        self.checkpoint = await first_checkpoint(log, partition, offset, last)
        now = time.monotonic()
        self._refresh_at = now + max(_REFRESH_SECONDS, _RESTS * (now - began))

    def complete(self, store: Store) -> None:
        """Put the checkpoint's pools in place of the skipped ones, in memory and in the table."""
        assert self.checkpoint
        stored, self.checkpoint = self.checkpoint.pools, None
        replica, cards = self._replica, self._cards
        scores: dict[str, Changes] = {name: {} for name in replica.skipped}  # their deletions
        changes = {name: stored.get(name, Stored()).records() for name in replica.skipped}
        for owner, kind, number in store.names():
            if owner in changes:
                (scores if kind.startswith("score.") else changes)[owner].setdefault((kind, number))
        while changes:  # No reference may be left, since restoring frees records as it goes.
            store.write(*changes.popitem())
        for name in replica.take_over(stored):
            card, pool = cards.pop(name, None), replica.pools.get(name)
            if card and pool and card.pool.queue and pool.queue:
                card.follow(pool)
            else:
                store.write(name, scores[name])
                card = Scorecard(pool) if pool else None
            if card:
                cards[name] = card

    def save(self) -> Changes:
        skipped = self._replica.skipped
        return {("skipped", 0): pack(sorted(skipped)) if skipped else None}

    def restore(self, own: Stored) -> None:
        for _, names in own.pages("skipped"):
            self._replica.skipped = set(names)
