"""A queue pool as stored records. docs/internals/queue-state.md describes them."""

from operator import attrgetter
from typing import Any

import msgspec
from msgspec.structs import asdict

from ... import codec, limits
from ...codec.nesting import is_msgpack
from ...codec.stored import Changes, Stored, pack, unpack
from ...codec.wire_types import JsonJob, MsgpackJob
from ...errors import InputError, StateError
from ...events import Job, RejectedError
from ...text import quoted
from ..effects import Envelope
from .clock import QueueClock
from .job import DELAYED, HELD, RUNNING, UNITS, WAITING, PastAttempt, QueueJob
from .machine import Process, QueueMachine
from .state import QueueCounts, QueueState, Rounds

_PAGE = 8  # consecutive jobs in one record
_JOB_FIELDS = QueueJob.__struct_fields__[QueueJob.__struct_fields__.index("number") :]
_MACHINE_FIELDS = (
    "since",
    "retired",
    "is_forgotten",
    "has_succeeded",
    "failures",
    "rests",
    "rests_until",
)
_PROCESS_FIELDS = (
    *("instance", "heard", "timeout", "told", "is_lost", "has_left"),
    *("newest_held", "written_off", "blocked", "missing"),
)
_row_of = attrgetter(*_JOB_FIELDS)


class Storage:
    def __init__(self, state: QueueState) -> None:
        self._state = state
        self._keys: set[tuple[str, int]] = set()  # of the records that the store has

    def save(self, changes: Changes) -> dict[str, Any]:
        state, own = self._state, Changes()
        for page in {number // _PAGE for number in state.unsaved}:
            own["queue-jobs", page] = self._page(page, own)
        own.update(dict.fromkeys(("queue-event", number) for number in state.large_ended))
        for index in state.machines.unsaved:
            own["queue-machine", index] = pack(_machine_record(state.machines[index]))
        head = {
            "clock": asdict(state.clock),
            "counts": asdict(state.counts),
            "rounds": asdict(state.rounds),
            "learner": state.learner.save(own),
            "planner": state.planner.save(own),
        }
        for unsaved in (state.unsaved, state.large_ended, state.machines.unsaved):
            unsaved.clear()
        for key, data in own.items():
            if data is not None:
                self._keys.add(key)
                changes[key] = data
            elif key in self._keys:
                self._keys.remove(key)
                changes[key] = None
        return head

    def _page(self, page: int, changes: Changes) -> bytes | None:
        """Its jobs' fields as columns. A large event has a record of its own, written once."""
        numbers = range(page * _PAGE, (page + 1) * _PAGE)
        if not (jobs := list(filter(None, map(self._state.numbered.get, numbers)))):
            return None
        columns: dict[str, Any] = dict(
            zip(_JOB_FIELDS, zip(*map(_row_of, jobs), strict=True), strict=True)
        )
        events = columns["event"] = []
        for job in jobs:
            is_small = job.size <= limits.INLINE_JOB_BYTES
            events.append(job.envelope or _bare(job) if is_small else None)
            if not is_small and ("queue-event", job.number) not in self._keys:
                changes["queue-event", job.number] = codec.encode_msgpack(
                    job.envelope or _bare(job)
                )
        return codec.encode_msgpack(columns)

    def deletions(self) -> Changes:
        return dict.fromkeys(self._keys)

    def restore(self, head: dict[str, Any], stored: Stored) -> None:
        state = self._state
        kinds = [kind for kind in stored.kinds if kind.startswith("queue-")]
        self._keys = {(kind, number) for kind in kinds for number in stored.kinds[kind]}
        state.clock, state.counts = QueueClock(**head["clock"]), QueueCounts(**head["counts"])
        state.rounds = Rounds(**head["rounds"])
        records, members = list(stored.pages("queue-machine")), state.pool.fleet.members
        if len(records) != len(members):
            raise StateError("The stored state is incomplete: a queue pool lacks a machine.")
        for index, record in records:
            newest, older = record.pop("process"), record.pop("older")
            machine = QueueMachine(index, members[index], **record)
            machine.process = newest and Process(**newest)
            machine.older = [Process(**process) for process in older]
            state.machines.append(machine)
            for seq in newest["written_off"] if newest else ():
                state.blocked_by.setdefault(seq, set()).add(index)
        large = stored.kinds.get("queue-event", {})
        for _, page in stored.pages("queue-jobs"):
            for event, *row in zip(page["event"], *map(page.get, _JOB_FIELDS), strict=True):
                if event is None and row[0] not in large:
                    raise StateError("The stored state is incomplete: a queue pool lacks a job.")
                job = _job(event or unpack(large[row[0]]), row)
                state.jobs[job.id] = state.numbered[job.number] = job
        for job in sorted(state.jobs.values(), key=_order_of_placing):
            self._place(job)
        for machine in state.machines:
            state.derive(machine)
        state.learner.restore(head["learner"], stored)
        state.planner.restore(head["planner"], stored)

    def _place(self, job: QueueJob) -> None:
        state = self._state
        state.bytes += job.size
        state.past_seqs.update(past.seq for past in job.past)
        if job.state in (WAITING, DELAYED):
            state.deadlines.set(job.number, job.expiry)
        if job.state == WAITING:
            state.waiting.add(job)
        elif job.state == DELAYED:
            state.delayed += 1
            state.wakings.set(job.number, job.due)
        else:
            process = state.machines[job.machine].process_of(job.instance)
            assert process
            (process.held if job.state == HELD else process.running)[job.seq] = job
            process.work += int(job.seconds * UNITS)
            process.lead += int(job.measured * UNITS) if job.state == HELD else 0
            state.deadlines.set(job.number, job.due)


def _order_of_placing(job: QueueJob) -> float:
    return job.seq if job.state in (RUNNING, HELD) else job.since


def _machine_record(machine: QueueMachine) -> dict[str, Any]:
    return _fields(machine, _MACHINE_FIELDS) | {
        "process": machine.process and _fields(machine.process, _PROCESS_FIELDS),
        "older": [_fields(process, _PROCESS_FIELDS) for process in machine.older],
    }


def _fields(holder: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in names}


def _bare(job: QueueJob) -> dict[str, bytes]:
    """A job that did not come in a record."""
    try:
        return {"value": codec.encode(job.event, packed=True)}
    except RejectedError as error:
        raise InputError(
            f"Job {quoted(job.id)} cannot be saved. {error.message} "
            "Give it a payload that MessagePack can hold."
        ) from None


def _job(record: dict[str, Any], row: list[Any]) -> QueueJob:
    value, envelope = record["value"], None
    if "headers" in record:
        headers = [(name, data) for name, data in record["headers"]]
        envelope = Envelope(record["offset"], record["key"], value, headers)
        event = codec.decode(value)
    elif is_msgpack(value):
        event = msgspec.msgpack.decode(value, type=MsgpackJob)
    else:
        event = msgspec.json.decode(value, type=JsonJob)
    if not isinstance(event, Job):
        raise StateError(f"The stored state has a job that cannot be read: {event}.")
    cost = 1.0 if event.cost is None else event.cost
    job = QueueJob(event.id, event, envelope, codec.came_packed(event), cost, event.costs, *row)
    past: Any = job.past
    job.past, job.failed_on = tuple(PastAttempt(**each) for each in past), tuple(job.failed_on)
    return job
