"""Other policies, run on the same jobs with nothing published."""

import msgspec

from ..codec.stored import Changes, Stored, pack
from ..engine.balancer import Balancer
from ..engine.journal import Configured, MachineChanged
from ..kernel.fleet import Fleet
from ..kernel.ledger import COUNT, CREDIT, TOTAL
from ..settings import PoolSettings
from .forgotten_loads import ForgottenLoads
from .published_loads import PublishedLoads


class Shadow:
    def __init__(self, name: str, settings: PoolSettings, since: int, rules: int) -> None:
        self.since = since
        self._prefix = f"score.shadow.{name}."
        self.balancer = Balancer(name, settings, rules, self._prefix)
        self._rest = ForgottenLoads()

    @classmethod
    def taking_over(
        cls, name: str, pool: Configured, rules: int, published: PublishedLoads
    ) -> "Shadow":
        """A shadow that starts from the loads so far, so that its norm covers the same jobs."""
        shadow = cls(name, pool.settings, pool.seq, rules)
        ledger = shadow.balancer.ledger
        for index in range(len(pool.table)):
            ledger.add(index)
        ledger.table[: len(published.loads), TOTAL] = published.loads
        if published.jobs == pool.seq:
            ledger.table[:, [COUNT, CREDIT]] = pool.table[:, [COUNT, CREDIT]]
        ledger.rebase(is_open=pool.settings.load == "open")
        shadow._rest = msgspec.structs.replace(published.rest)
        return shadow

    def norm(self, p: float) -> float:
        return self._rest.norm_with(self.balancer.ledger.table[:, TOTAL], p)

    def machine_changed(self, fleet: Fleet, change: MachineChanged) -> None:
        balancer, index = self.balancer, change.index
        if change.is_new and index < len(balancer.ledger.table):
            self._rest.add(float(balancer.ledger.table[index, TOTAL]), balancer.policy.settings.p)
        balancer.machine_changed(fleet, index, change.is_new, change.peers)

    def configure(self, name: str, settings: PoolSettings, rules: int) -> None:
        if (old := self.balancer.policy.settings.p) != settings.p:
            self._rest.change_p(old, settings.p)
        self.balancer.configure(name, settings, rules)

    def save(self, changes: Changes) -> None:
        policy = self.balancer.save(changes)
        head = {"policy": policy, "since": self.since, "rest": msgspec.to_builtins(self._rest)}
        changes[self._prefix + "head", 0] = pack(head)

    def deletions(self) -> Changes:
        """What removes this shadow from the store. It is of no use afterwards."""
        changes: Changes = {}
        self.save(changes)
        return dict.fromkeys(changes) | self.balancer.open.deletions()

    def restore(self, stored: Stored, fleet: Fleet) -> None:
        head = stored.one(self._prefix + "head")
        self.since, self._rest = head["since"], ForgottenLoads(*head["rest"])
        self.balancer.restore(head["policy"], stored, fleet)
