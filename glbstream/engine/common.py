"""What a pool has and does whatever its `load`, and what it asks of the part that differs."""

from collections.abc import Sequence
from typing import Any, Protocol, cast

from msgspec import UNSET, Struct
from msgspec.structs import replace

from .. import codec
from ..codec.stored import Changes, Stored
from ..codec.wire_types import UNCHECKED_TYPES
from ..events import Event, JobId, Machine, Notice, Rejection
from ..kernel.fleet import Fleet, Member
from ..kernel.room import Room
from ..rules import FIRST_RULES, RESOURCE_RULES
from ..settings import PoolSettings
from ..settings.topic_names import Topics, delivery_topic
from ..text import quoted
from .balancer import Balancer
from .effects import Effects, Envelope, Inputs, Output
from .journal import Fact, MachineChanged
from .open_jobs import OpenJobs
from .recent_ids import RecentIds
from .roster import Roster


class Mode(Protocol):
    """How a pool treats its jobs: it places each at once, or it queues them."""

    @property
    def unended(self) -> int:
        """How many jobs it still looks after."""

    def apply(self, inputs: Inputs, places: Sequence[int]) -> None:
        """Take the events at these places, and add what comes of them to the pool's `effects`."""

    def settle(self) -> None:
        """Finish what it has put off, because the fleet is about to change."""

    def is_idle(self, index: int) -> bool:
        """Whether a removed machine can be forgotten."""

    def machine_changed(self, index: int, is_new: bool) -> None:
        """A change of settings may call this too, and has no event to be an output's cause."""

    def configured(self, old: PoolSettings) -> None: ...

    def save(self, changes: Changes) -> dict[str, Any]:
        """Add its pages to `changes`. Returns the rest, for the pool's head record."""

    def restore(self, head: dict[str, Any], stored: Stored) -> None: ...

    def deletions(self) -> Changes:
        """What removes its pages from the store, when it is replaced with no job unended."""


class Counts(Struct):
    jobs: int = 0  # assignments, and so the next seq
    rejected: int = 0
    ignored_done: int = 0  # `done` and `cancel` events for jobs that were not open
    timed_out: int = 0
    unknown_names: int = 0
    oversize: int = 0  # jobs that offered a load above `max_job_load`
    limited: int = 0  # jobs that a total or open pool placed by their `needs` or `replicas`
    largest: float = 0.0  # the largest load offered
    ignored_fields: dict[str, int] = {}  # how often each field had a value that was of no use


class Common:
    mode: Mode

    def __init__(self, name: str, settings: PoolSettings, topics: Topics, rules: int) -> None:
        self.name, self.settings, self.topics, self.rules = name, settings, topics, rules
        self.fleet = Fleet()
        self.balancer = Balancer(settings.policy, settings, rules)
        # What a total or open pool has placed stays where it is through a change of `load`.
        self.room = Room(self.fleet)
        self.claims = OpenJobs("claims")  # on that room, by open jobs
        self.counts = Counts()
        self.recent = RecentIds()
        self.keeps_journal = False  # A dispatcher has no use for one, and does not pay for it.
        self.lists_moves = False  # whether its journal lists each move of a queued job
        self.is_left_out = False  # of the settings, while it has jobs to see to their ends
        # A simulation turns this off. The pool then only admits its jobs, and the reader of its
        # journal takes them, and each change of the fleet, to the balancer.
        self.is_deciding = True
        self.effects = Effects()  # of the call that is under way
        self._noted: dict[str, object] = {}  # the list of notices that each event was last put in
        self.roster = Roster(
            self.fleet,
            self._put,
            lambda index: self.mode.is_idle(index),
            lambda member: topics.refusal(self.topic_of(member)),
        )

    @property
    def now(self) -> float:
        """The time on the pool's clock."""
        raise NotImplementedError

    def record(self, fact: Fact) -> None:
        """Add to the journal. Ask `keeps_journal` before making the fact."""
        self.effects.journal.setdefault(self.name, []).append(fact)

    def duplicate(self, job_id: JobId, seq: int, is_unended: bool) -> Rejection | None:
        """Why a job cannot be admitted under this id, when the next assignment is `seq`."""
        earlier = self.recent.seq_of.get(job_id)
        if earlier is not None and seq - earlier <= self.settings.dedupe:
            cause = f"was already assigned, as seq {earlier}"
        elif is_unended:
            cause = "is still open"
        else:
            return None
        return Rejection("duplicate", f'"id" {quoted(job_id)} {cause}. Give a new job a new id.')

    def declare(self, event: Machine, spare: int | None = None) -> Rejection | None:
        """Add or change a machine. A new one takes the index `spare`, if that is given."""
        if self.rules < RESOURCE_RULES:
            event = replace(event, has=UNSET, kinds=UNSET, zone=UNSET)
        if type(event) in UNCHECKED_TYPES:
            # Only a queue pool minds bad `slots`, and that has checked the event already.
            if isinstance(read := self.checked(event), Rejection):
                read = self.checked(replace(event, slots=UNSET))
            if not isinstance(read, Machine):
                return cast(Rejection, read)
            event = read
        if self.rules == FIRST_RULES:
            return self.roster.declare(event, marked=False)
        rejection = self.roster.declare(event, marked=True, spare=spare)
        if not rejection and (twin := self.roster.learnt_as_machine(event, self.settings)):
            self.note("a machine's name was a group's", name=twin)
            self.roster.declare(Machine(twin, state="removed"), marked=False)
        return rejection

    def checked(self, event: Event) -> Event | Rejection:
        """An event with all its fields read. Those that it had to ignore are counted."""
        read, ignored = codec.checked(event)
        for name in ignored:
            if name not in self.counts.ignored_fields:
                self.note("a field's value is ignored", field=name)
            self.counts.ignored_fields[name] = self.counts.ignored_fields.get(name, 0) + 1
        return read

    def reject(self, rejection: Rejection, cause: int, envelope: Envelope | None = None) -> None:
        self.counts.rejected += 1
        to = (self.topics.dead_letters,)
        self.effects.outputs.append(Output(rejection, to, cause, envelope=envelope))

    def note(self, event: str, **details: Any) -> None:
        self.effects.notices.append((self.name, Notice(event, details)))

    def note_once(self, event: str, **details: Any) -> None:
        """As `note`, for what may happen to many jobs in a row: the first stands for the rest."""
        if self._noted.get(event) is not self.effects.notices:
            self._noted[event] = self.effects.notices
            self.note(event, **details)

    def topic_of(self, member: Member) -> str | None:
        return delivery_topic(self.settings.deliver, self.name, member.name, member.topic)

    @property
    def delivers(self) -> bool:
        return self.settings.deliver is not None or self.fleet.has_topics

    def destinations(self, machines: Sequence[str]) -> tuple[str, ...]:
        """The topics of an assignment to these machines."""
        fleet = self.fleet
        own = (self.topic_of(fleet.members[fleet.index[name]]) for name in machines)
        return self.topics.assignments, *dict.fromkeys(filter(None, own))

    def _put(self, index: int, member: Member, is_new: bool, joins: bool) -> None:
        self.mode.settle()
        levelled = joins and member.state == "active" and self.counts.jobs
        peers = self.fleet.whole_machines() if levelled else None
        self.fleet.put(index, member)
        self.room.machine_changed(index, is_new)
        if self.keeps_journal:
            self.record(MachineChanged(index, member, is_new, peers, self.counts.jobs, self.now))
        if self.is_deciding:
            self.balancer.machine_changed(self.fleet, index, is_new, peers)
        self.mode.machine_changed(index, is_new)


def unknown_pool(name: str) -> Rejection:
    return Rejection(
        "unknown_pool",
        f'"pool" {quoted(name)} is not in the settings. Add it, or a [pools."*"] template.',
    )
