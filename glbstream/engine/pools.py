"""The pools of one log: each event goes to the pool that it names."""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

from .. import limits
from ..codec.stored import Stored
from ..events import Rejection
from ..rules import FIRST_RULES, RULES
from ..settings import PoolSettings, settings_of
from ..settings.topic_names import Topics
from .common import unknown_pool
from .effects import Effects, Inputs, Output
from .pool import PoolCore, fault_in

_NO_EFFECTS = Effects()
_cause = attrgetter("cause")


class Pools(dict[str, PoolCore]):
    """A pool comes to be with its first event. `on_start` sees it before it has any machine."""

    def __init__(
        self,
        settings: Mapping[str, PoolSettings],
        topics: Topics,
        on_start: Callable[[PoolCore], object] | None = None,
    ) -> None:
        self.settings, self.rules = settings, RULES
        # The most machines with resources in a total or open pool. A job there weighs each one.
        self.widest = 0
        self._topics = topics
        self._on_start = on_start

    def apply(self, inputs: Inputs, shares: Mapping[str, Sequence[int]] | None = None) -> Effects:
        """Apply the events: all of them, or the places that `shares` gives for each pool."""
        effects = Effects()
        shares = inputs.events.shares if shares is None else shares
        if not shares.keys() <= self.keys():
            shares = self._open_for(inputs, shares, effects)
        for name, places in shares.items():
            if isinstance(pool := self._found(name), PoolCore):
                pool.apply(inputs, places, effects)
                pool.effects = _NO_EFFECTS  # A pool that falls quiet must not keep a batch alive.
                if pool.fleet.with_resources > self.widest and not pool.queue:
                    self.widest = pool.fleet.with_resources
                continue
            for place in places:
                event, settings = inputs.events.event(place), settings_of(self.settings, name)
                fault = event if isinstance(event, Rejection) else None
                self._reject(
                    (settings and fault_in(event, settings)) or fault or pool, place, effects
                )
        effects.outputs.sort(key=_cause)
        return effects

    @property
    def are_queues(self) -> bool:
        """Whether every pool that there is, or that an event could open, is a queue pool."""
        loads = {settings.load for settings in self.settings.values()}
        return loads == {"queue"} and all(pool.queue for pool in self.values())

    def open(self, name: str, effects: Effects) -> PoolCore:
        """Start a pool that the settings allow."""
        settings = settings_of(self.settings, name)
        assert settings
        pool = self[name] = PoolCore(name, settings, self._topics, self.rules)
        if self._on_start:
            self._on_start(pool)
        pool.start(effects)
        return pool

    def configure(self, settings: Mapping[str, PoolSettings], rules: int = RULES) -> Effects:
        """Take new settings. A pool that they leave out keeps its state, and refuses events.

        A queue pool refuses only new jobs, and sees those that it has to their ends.
        """
        self.settings, self.rules, effects = settings, rules, Effects()
        for name, pool in self.items():
            if (own := settings_of(settings, name)) is not None:
                pool.configure(own, rules, effects)
        return effects

    def restore(self, stored: Mapping[str, Stored]) -> None:
        for name, records in stored.items():
            self[name] = PoolCore.restore(name, records, self._topics)

    def _open_for(
        self, inputs: Inputs, shares: Mapping[str, Sequence[int]], effects: Effects
    ) -> dict[str, Sequence[int]]:
        """Start the pools that are new, in the order of the log. Returns what is left to apply.

        Under a template, a name takes a pool's place only with an event that it can use.
        """
        left, new = dict(shares), []
        for name, places in shares.items():
            if name in self or (settings := settings_of(self.settings, name)) is None:
                continue
            refused = 0
            while refused < len(places) and not self._is_listed(name) and self.rules > FIRST_RULES:
                if not (fault := fault_in(inputs.events.event(places[refused]), settings)):
                    break
                self._reject(fault, places[refused], effects)
                refused += 1
            left[name] = places[refused:]
            new += [name] * bool(left[name])
        for name in sorted(new, key=lambda name: left[name][0]):
            if len(self) < limits.POOLS or (self._is_listed(name) and self.rules > FIRST_RULES):
                self.open(name, effects)
        return left

    def _is_listed(self, name: str) -> bool:
        return name == "default" or name in self.settings

    def _found(self, name: str) -> PoolCore | Rejection:
        is_left_out = settings_of(self.settings, name) is None
        if (pool := self.get(name)) and pool.queue:
            pool.is_left_out = is_left_out
        elif is_left_out:
            return unknown_pool(name)
        return self.get(name) or Rejection(
            "pool_full",
            f'There are {limits.POOLS:,} pools, which is the limit. Name one in "pool".',
        )

    def _reject(self, rejection: Rejection, place: int, effects: Effects) -> None:
        effects.outputs.append(Output(rejection, (self._topics.dead_letters,), place))
