"""What a job takes of a machine, and whether the machine has room for that now."""

from collections.abc import Mapping, Sequence

from msgspec import Struct

from ....amounts import AUTO, GPU, GPU_MEMORY, ONE, Way
from .bounded import add_to

# Each machine has one of these, and a job that may have killed a machine needs it.
APART = " apart"


class Demand(Struct, frozen=True, array_like=True, gc=False):
    """One way to run a job on one machine. A job that needs only a slot has None instead."""

    option: int
    granted: Way  # as the job is told
    amounts: Way  # as the machine counts it, where a card's memory is a share of the card


def demand_of(way: Way, option: int, has: Mapping[str, int], memory: int) -> Demand | None:
    """None if the machine would not hold it even when empty. `memory` is granted for "auto"."""
    granted = {name: memory if amount == AUTO else amount for name, amount in way}
    if any(amount > has.get(name, 0) for name, amount in granted.items()):
        return None
    amounts = dict(granted)
    if (card_memory := amounts.pop(GPU_MEMORY, 0)) and GPU not in amounts:
        if GPU not in has:
            return None
        amounts[GPU] = -(-card_memory * ONE // has[GPU_MEMORY])
    granted.pop(APART, None)
    return Demand(option, tuple(granted.items()), tuple(amounts.items()))


class Room:
    """A machine's free slots and resources.

    The slots are those of its newest process. The resources are shared with the processes that it
    replaced, whose jobs are still running on the same cards and in the same memory.
    """

    __slots__ = ("cards", "has", "slots", "used")

    def __init__(self) -> None:
        self.slots = 0
        self.has: Mapping[str, int] = {}
        self.used: dict[str, int] = {}
        self.cards: dict[int, int] = {}  # the used share of each, by its index

    def holds(self, demand: Demand | None) -> bool:
        if self.slots <= 0 or demand is None:
            return self.slots > 0
        return all(
            self.used.get(name, 0) + amount <= self.has.get(name, 0)
            and (name != GPU or self.cards_for(demand))
            for name, amount in demand.amounts
        )

    def may_hold(self, way: Way) -> bool:
        """A quick test, which passes all that `holds` would."""
        has, used = self.has, self.used
        return all(used.get(name, 0) + amount <= has.get(name, 0) for name, amount in way)

    def cards_for(self, demand: Demand | None) -> tuple[int, ...]:
        """A fraction goes on the fullest card that has room for it, to leave others whole."""
        if not (amount := _cards_in(demand)):
            return ()
        share, count = min(amount, ONE), max(amount // ONE, 1)
        cards = range(self.has.get(GPU, 0) // ONE)
        free = [card for card in cards if self.cards.get(card, 0) + share <= ONE]
        free.sort(key=lambda card: -self.cards.get(card, 0))
        return tuple(free[:count]) if len(free) >= count else ()

    def count(self, demand: Demand | None, cards: Sequence[int], sign: int) -> None:
        """Take what a job uses besides its slot or, with a sign of -1, give it back."""
        for name, amount in demand.amounts if demand else ():
            add_to(self.used, name, sign * amount)
        for card in cards:
            add_to(self.cards, card, sign * min(_cards_in(demand), ONE))

    def copy(self) -> "Room":
        room = Room()
        room.slots, room.has = self.slots, self.has
        room.used, room.cards = dict(self.used), dict(self.cards)
        return room


def _cards_in(demand: Demand | None) -> int:
    return next((amount for name, amount in demand.amounts if name == GPU), 0) if demand else 0
