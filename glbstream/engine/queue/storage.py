"""A queue pool as stored records. docs/internals/queue-state.md describes them."""

from operator import attrgetter
from typing import Any

import msgspec
from msgspec import convert, to_builtins

from ... import codec, limits
from ...codec.nesting import is_msgpack
from ...codec.stored import Changes, Stored, unpack
from ...codec.wire_types import JsonJob, MsgpackJob
from ...errors import InputError, StateError
from ...events import Job, RejectedError
from ...text import quoted
from ..effects import Envelope
from . import format_2, transitions
from .model.clock import Countdown, QueueClock
from .model.job import Attempt, Block, QueueJob
from .model.machine import Process, QueueMachine, WrittenOff
from .model.reports import Audit
from .model.room import Demand
from .state import Chores, QueueCounts, QueueState, Search
from .steps.intake import job_of

_JOB_FIELDS = QueueJob.__struct_fields__[QueueJob.__struct_fields__.index("number") :]
_JOB_DEFAULTS = dict(zip(_JOB_FIELDS[::-1], QueueJob.__struct_defaults__[::-1], strict=False))
_MACHINE_FIELDS = (
    "since retired is_forgotten failures failed_kinds is_deaf rests rests_until audit kept_for"
)
_PROCESS_FIELDS = (
    "instance heard protocol timeout welcome told is_lost has_left newest_held written_off "
    "blocked missing stall stall_seq is_declared"
)
# The stored fields that are more than plain values.
_TYPES: dict[str, Any] = {
    "block": Block | None,
    "expiry": Countdown | None,
    "demand": Demand | None,
    "attempt": Attempt | None,
    "past": tuple[Attempt, ...],
    "audit": Audit,
    "welcome": Countdown | None,
    "stall": Countdown | None,
    "written_off": dict[int, WrittenOff],
}
_row_of = attrgetter(*_JOB_FIELDS)


class Storage:
    def __init__(self, state: QueueState) -> None:
        self._state = state
        self._keys: set[tuple[str, int]] = set()  # of the records that the store has

    def save(self, changes: Changes) -> dict[str, Any]:
        state, own = self._state, Changes()
        self._check_events()
        state.job_pages.save(own, self._job_page)
        state.event_pages.save(own, self._event_page)
        state.machines.pages.save(own, lambda rows: _machine_record(state.machines[rows[0]]))
        state.pause_pages.save(own, lambda _: list(state.pauses) or None)
        state.search_pages.save(own, lambda _: _search_record(state.search))
        for part in (state.limiter, state.ended, state.graph, state.batches, state.planner.prices):
            part.save(own)
        head = {
            "clock": to_builtins(state.clock),
            "counts": to_builtins(state.counts),
            "chores": to_builtins(state.chores),
            "learner": state.learner.save(own),
            "shares": state.shares.save(own),
            "failures": state.failures.save(own),
            "memory": state.memory.save(own),
        }
        self._keys.update(own)
        self._keys.difference_update(key for key, data in own.items() if data is None)
        changes.update(own)
        return head

    def _check_events(self) -> None:
        """A job that cannot be saved must be found before any page is taken for saved."""
        state = self._state
        for job in filter(None, map(state.numbered.get, state.job_pages.changed)):
            if type(job.event) is Job:
                _record_of(job)

    def _job_page(self, numbers: range) -> dict[str, Any] | None:
        """Its jobs' fields as columns, less those that hold only their defaults."""
        if not (jobs := list(filter(None, map(self._state.numbered.get, numbers)))):
            return None
        page: dict[str, Any] = {
            name: column
            for name, column in zip(_JOB_FIELDS, zip(*map(_row_of, jobs), strict=True), strict=True)
            if column.count(_JOB_DEFAULTS.get(name)) < len(jobs)
        }
        small = limits.INLINE_JOB_BYTES
        page["record"] = [_record_of(job) if job.size <= small else None for job in jobs]
        return page

    def _event_page(self, numbers: range) -> object:
        """A large job's event has a record of its own, which is written once."""
        job = self._state.numbered.get(numbers[0])
        return job and _record_of(job)

    def deletions(self) -> Changes:
        return dict.fromkeys(self._keys)

    def restore(self, head: dict[str, Any], stored: Stored) -> None:
        state, head = self._state, format_2.head(head)
        kinds = [kind for kind in stored.kinds if kind.startswith("queue-")]
        self._keys = {(kind, number) for kind in kinds for number in stored.kinds[kind]}
        state.clock, state.counts = QueueClock(**head["clock"]), QueueCounts(**head["counts"])
        state.chores = convert(head["chores"], Chores)
        for _, pauses in state.pause_pages.restore(stored):
            state.pauses = dict.fromkeys(map(tuple, pauses))
        for _, search in state.search_pages.restore(stored):
            state.search = convert(search, Search)
        state.shares.restore(head["shares"], stored)
        state.limiter.restore(stored)
        state.ended.restore(stored)
        state.batches.restore(stored)
        self._restore_machines(stored)
        self._restore_jobs(stored)
        state.graph.restore(stored, state.jobs)
        for machine in state.machines:
            state.derive(machine)
        state.timers.put_in_order()
        state.learner.restore(head["learner"], stored)
        state.planner.prices.restore(stored)
        state.failures.restore(head["failures"], stored)
        state.memory.restore(head["memory"], stored)

    def _restore_machines(self, stored: Stored) -> None:
        state = self._state
        records, members = list(state.machines.pages.restore(stored)), state.pool.fleet.members
        if len(records) != len(members):
            raise StateError("The stored state is incomplete: a queue pool lacks a machine.")
        for index, record in records:
            record = format_2.machine(record)
            newest, older = record.pop("process"), record.pop("older")
            machine = QueueMachine(index, members[index], **_typed(record))
            machine.process = newest and Process(**_typed(newest))
            machine.older = [Process(**_typed(process)) for process in older]
            state.machines.append(machine)
            for process in machine.processes():
                for seq, entry in process.written_off.items():
                    state.count_written_off(machine, process, seq, entry, 1)

    def _restore_jobs(self, stored: Stored) -> None:
        """The records of jobs are used up as they are read, so that no payload is held twice."""
        state = self._state
        state.event_pages.restore(stored)
        state.job_pages.restore(stored)
        large, pages = (
            stored.kinds.get(own.kind, {}) for own in (state.event_pages, state.job_pages)
        )
        for page_number in sorted(pages):
            page = format_2.jobs(unpack(pages.pop(page_number)), state.pool.fleet.names)
            for row in zip(*page.values(), strict=True):
                fields = _typed(dict(zip(page, row, strict=True)))
                record, number = fields.pop("record"), fields["number"]
                if record is None and number not in large:
                    raise StateError("The stored state is incomplete: a queue pool lacks a job.")
                job = _job(record or unpack(large.pop(number)), fields)
                job.job_class = state.classes.of(job)
                transitions.add(state, job)
        for job in sorted(state.jobs.values(), key=_order_of_entering):
            transitions.restore(state, job)


def _order_of_entering(job: QueueJob) -> float:
    return job.attempt.seq if job.attempt else job.since


def _typed(fields: dict[str, Any]) -> dict[str, Any]:
    for name in fields.keys() & _TYPES.keys():
        fields[name] = convert(fields[name], _TYPES[name])
    return fields


def _machine_record(machine: QueueMachine) -> dict[str, Any]:
    return _fields(machine, _MACHINE_FIELDS) | {
        "process": machine.process and _fields(machine.process, _PROCESS_FIELDS),
        "older": [_fields(process, _PROCESS_FIELDS) for process in machine.older],
    }


def _fields(holder: object, names: str) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in names.split()}


def _search_record(search: Search | None) -> dict[str, Any] | None:
    if search is None:
        return None
    return {"path": search.path, "seen": sorted(search.seen), "is_found": search.is_found}


def _record_of(job: QueueJob) -> Envelope | dict[str, bytes]:
    try:
        return job.envelope or {"value": codec.encode(job.event, packed=True)}
    except RejectedError as error:
        raise InputError(
            f"Job {quoted(job.id)} cannot be saved. {error.message} "
            "Give it a payload that MessagePack can hold."
        ) from None


def _job(record: dict[str, Any], fields: dict[str, Any]) -> QueueJob:
    value, envelope = record["value"], None
    if "headers" in record:
        headers = [(name, data) for name, data in record["headers"]]
        envelope = Envelope(record["offset"], record["key"], value, headers)
        event = codec.decode(value)
    elif is_msgpack(value):
        event = msgspec.msgpack.decode(value, type=MsgpackJob)
    else:
        event = msgspec.json.decode(value, type=JsonJob)
    if isinstance(event, Job):
        event, _ = codec.checked(format_2.job(event) if fields.get("is_from_format_2") else event)
    if not isinstance(event, Job):
        raise StateError(f"The stored state has a job that cannot be read: {event}.")
    job = job_of(event, envelope, 0, 0, 0, 0.0)
    for name, own in fields.items():
        setattr(job, name, own)
    if job.is_from_format_2 and event.expires is not None:
        job.expiry = Countdown(event.expires, job.offset, job.arrived + event.expires)
    return job
