"""A pool: a deterministic state machine over an ordered log of events."""

from collections.abc import Sequence
from typing import Self, cast

import msgspec
from msgspec.structs import asdict, replace

from ..codec.stored import FORMAT, Changes, Stored, add_pages, pack
from ..events import Event, Job, Machine, Rejection
from ..kernel.ledger import TOTAL
from ..rules import RULES
from ..settings import PoolSettings
from ..settings.policy_names import RESETTING
from ..settings.topic_names import Topics
from . import migration, roster
from .common import Common, Counts, Mode
from .effects import Effects, Inputs
from .journal import Configured
from .placer import Placer, placer_fault
from .queue.queue import Queue
from .queue.steps.intake import queue_fault


class PoolCore(Common):
    def __init__(
        self, name: str, settings: PoolSettings, topics: Topics, rules: int = RULES
    ) -> None:
        """A pool with no machines yet: follow this with `start`."""
        super().__init__(name, _in_force(settings, settings.load), topics, rules)
        self.wanted = settings  # Its `load` may have to wait.
        self.mode = self._new_mode()
        self._settings_saved = False
        self._left_behind: Changes = {}  # deletes the records of a former mode

    def start(self, effects: Effects) -> None:
        self._begin(effects)
        self._change_machines(roster.machine_events(None, self.settings, self.fleet))

    def apply(self, inputs: Inputs, places: Sequence[int], effects: Effects) -> None:
        """Take the events at these places, and add what comes of them to `effects`."""
        self._begin(effects)
        taken = 0
        # A change of load is made straight after the event that allows it.
        while self.wanted.load != self.settings.load and taken < len(places):
            self.mode.apply(inputs, places[taken : (taken := taken + 1)])
            if not self.mode.unended:
                self._take_settings()
        if taken < len(places):
            self.mode.apply(inputs, places[taken:])

    def configure(self, settings: PoolSettings, rules: int, effects: Effects) -> None:
        """Take new settings and rules. Machines, loads and unended jobs stay."""
        if (settings, rules) != (self.wanted, self.rules):
            self._begin(effects)
            self.wanted, self.rules, self._settings_saved = settings, rules, False
            self._take_settings()

    @property
    def queue(self) -> Queue | None:
        return self.mode if isinstance(self.mode, Queue) else None

    @property
    def now(self) -> float:
        return self.queue.view.now if self.queue else cast(Placer, self.mode).now

    def standing(self, with_open_jobs: bool) -> Configured:
        """How the pool stands, for a reader of its journal that begins or begins again here."""
        open_jobs = list(self.balancer.open) if with_open_jobs else []
        table = self.balancer.ledger.table.copy()
        return Configured(self.settings, self.counts.jobs, self.now, table, open_jobs)

    @property
    def threshold(self) -> float | None:
        """The norm past which the policy switches, if it does."""
        units = self.balancer.policy.threshold(self.fleet.active)
        return units and units * (self.settings.max_job_load or self.counts.largest)

    @property
    def loads(self) -> dict[str, float]:
        return dict(
            zip(self.fleet.names, self.balancer.ledger.table[:, TOTAL].tolist(), strict=True)
        )

    @property
    def open_loads(self) -> dict[str, float]:
        if self.queue:
            return {machine.name: machine.work for machine in self.queue.view.machines()}
        return dict(zip(self.fleet.names, self.balancer.ledger.open_loads.tolist(), strict=True))

    def _begin(self, effects: Effects) -> None:
        self.effects = effects
        effects.changed[self.name] = self

    def _new_mode(self) -> Mode:
        return Queue(self) if self.settings.load == "queue" else Placer(self)

    def _take_settings(self) -> None:
        old, load = self.settings, self.wanted.load
        changes_mode = (load == "queue") != (old.load == "queue")
        if changes_mode and self.mode.unended:
            self.note("the change of load waits", to=load, unended_jobs=self.mode.unended)
            load, changes_mode = old.load, False
        new = self.settings = _in_force(self.wanted, load)
        if new == old:
            return
        self._settings_saved = False
        self.balancer.configure(new.policy, new, self.rules)
        if changes_mode:
            self.roster.remove_parts()
            self._left_behind = self._left_behind | self.mode.deletions()
            self.mode = self._new_mode()
        else:
            self.mode.configured(old)
        if self.keeps_journal:
            self.record(self.standing(with_open_jobs=new.load == "open" != old.load))
        changed = {
            key: "changed" if key == "machines" else f"{getattr(old, key)} -> {getattr(new, key)}"
            for key in new.__struct_fields__
            if getattr(old, key) != getattr(new, key)
        }
        self.note("settings changed", epoch=self.balancer.policy.epoch, **changed)
        self._change_machines(roster.machine_events(old, new, self.fleet))

    def _change_machines(self, events: list[Machine]) -> None:
        for event in events:
            if rejection := self.declare(event):
                self.note("machine refused", name=event.name, why=rejection.message)

    def save(self) -> Changes:
        """The records that may have changed since the last call."""
        changes = self._left_behind  # They are kept if a user's policy or payload fails to save.
        policy = self.balancer.save(changes)
        if not self._settings_saved:
            changes["settings", 0] = pack(msgspec.to_builtins(self.wanted))
            self._settings_saved = True
        self.fleet.save(changes)
        self.room.save(changes)
        self.claims.save(changes)
        add_pages(changes, "ids", self.recent.unsaved_pages())
        head = {
            "format": FORMAT,
            "rules": self.rules,
            "load": self.settings.load,
            "learning": self.roster.is_learning,
            "counts": asdict(self.counts),
            "policy": policy,
            "mode": self.mode.save(changes),
        }
        changes["head", 0], self._left_behind = pack(head), {}
        return changes

    @classmethod
    def restore(cls, name: str, stored: Stored, topics: Topics) -> Self:
        head, wanted = migration.head(stored), msgspec.convert(stored.one("settings"), PoolSettings)
        pool = cls(name, _in_force(wanted, head["load"]), topics, head["rules"])
        pool.wanted, pool._settings_saved = wanted, True
        pool.roster.is_learning = head["learning"]
        pool.counts = Counts(**head["counts"])
        pool.fleet.restore(migration.machines(page) for _, page in stored.pages("machines"))
        pool.room.restore(stored)
        pool.claims.restore(stored)
        pool.recent.restore(stored.pages("ids"), pool.counts.jobs)
        pool.balancer.restore(head["policy"], stored, pool.fleet)
        pool.mode.restore(head["mode"], stored)
        return pool


def fault_in(event: Event | Rejection, settings: PoolSettings) -> Rejection | None:
    """Why no pool with these settings could use an event, whatever its state."""
    if isinstance(event, Rejection):
        return event
    if settings.load == "queue":
        return queue_fault(event, settings)
    if isinstance(event, Job) and event.needs and any(own.has for own in settings.machines):
        return None
    return placer_fault(event)


def _in_force(settings: PoolSettings, load: str) -> PoolSettings:
    """The settings with a `load` that may be the former one. A queue pool has no shadows."""
    shadows = () if load == "queue" else settings.shadows
    policy = settings.policy if load == "total" or settings.policy not in RESETTING else "greedy"
    return replace(settings, load=load, shadows=shadows, policy=policy)
