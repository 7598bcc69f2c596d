"""A pool for use in a Python program, with no broker."""

import math
from collections.abc import Mapping
from typing import Any, Self

from msgspec import msgpack
from msgspec.structs import replace

from .. import codec
from ..codec.stored import Changes, Stored, pack, unpack
from ..engine.effects import Effects, Inputs, Output
from ..engine.pool import PoolCore
from ..engine.queue.views.view import QueueView
from ..errors import InputError, StateError
from ..events import Assignment, Done, Event, Job, JobId, Machine, RejectedError, Rejection, Result
from ..rules import RULES
from ..settings import PoolSettings
from ..settings.topic_names import Topics
from ..status import Forecast, JobStatus
from .state import PoolState

_TOPICS = Topics("glb")


class Pool:
    """Assigns jobs to machines, one at a time. The keywords are a pool's settings.

    >>> pool = Pool(policy="simultaneous", horizon=1000, machines=["a", "b"])
    >>> pool.assign(Job("j1", costs={"a": 3, "b": 5})).machine
    'a'

    `time` is in seconds, and matters to `job_timeout` and to a queue pool. An event's `pool`
    field is not read.
    """

    def __init__(self, name: str = "default", **settings: Any) -> None:
        self._core = PoolCore(name, PoolSettings.parse(settings), _TOPICS)
        self._core.start(Effects())
        self._records: Changes = {}
        self._offset = 0
        self._owed: list[Assignment | Result] = []

    def apply(
        self, event: Event | Mapping[str, Any], *, time: float | None = None
    ) -> list[Assignment | Result]:
        """Take any event, and return what it leads to. Raises `RejectedError` if it is refused.

        What came due at the time of a refused event is returned by the next call.
        """
        if isinstance(event, Mapping):
            return self._apply(_event_in(event), time)
        if not isinstance(event, Event):
            raise TypeError(f"apply takes an event or a mapping, not a {type(event).__name__}")
        return self._apply(codec.validate(event), time)

    def assign(self, job: Job, *, time: float | None = None) -> Assignment:
        """Choose where a job runs. Raises `RejectedError` if it cannot be placed."""
        if not isinstance(job, Job):
            raise TypeError(f"assign takes a Job, not a {type(job).__name__}")
        (assignment,) = self._apply_at_once(job, time)
        assert isinstance(assignment, Assignment)
        return assignment

    def done(self, id: JobId, *, time: float | None = None) -> None:
        """Release a job's load, with `load="open"`. A job that is not open changes nothing."""
        self._apply_at_once(Done(id), time)

    def machine(self, name: str, **changes: Any) -> None:
        """Add a machine, or change its `group`, `speed` or `state`."""
        self._apply_at_once(Machine(name, **changes), None)

    @property
    def loads(self) -> Mapping[str, float]:
        """Each machine's total load."""
        return self._core.loads

    @property
    def open_loads(self) -> Mapping[str, float]:
        """Each machine's load from jobs that have not finished, with `load="open"`."""
        return self._core.open_loads

    @property
    def state(self) -> PoolState:
        """The loads, with the policy's phase, threshold, switch and restart."""
        return PoolState.of(self._core)

    def status(self, id: JobId) -> JobStatus:
        """What has become of a queue pool's job. The latest 100,000 that ended are remembered."""
        return self._queue().status(id)

    def forecast(self, batch: str | None = None) -> Forecast | None:
        """When a batch, or all that a queue pool holds, should end. None while that is a guess."""
        return self._queue().forecast(batch)

    def _queue(self) -> QueueView:
        if self._core.queue is None:
            raise InputError('Only a queue pool keeps its jobs. Give it load="queue".')
        return self._core.queue.view

    def save(self) -> bytes:
        """The pool's whole state, which `Pool.restore` opens in this release and all later ones."""
        records = self._records | self._core.save()
        self._records = {key: data for key, data in records.items() if data is not None}
        rows = [[kind, number, data] for (kind, number), data in self._records.items()]
        saved = {"name": self._core.name, "offset": self._offset, "records": rows}
        owed = [[isinstance(body, Result), codec.encode_msgpack(body)] for body in self._owed]
        return pack(saved | {"owed": owed} if owed else saved)

    @classmethod
    def restore(cls, data: bytes) -> Self:
        pool = cls.__new__(cls)
        try:
            saved = unpack(data)
            pool._records = {(kind, number): page for kind, number, page in saved["records"]}
            pool._core = PoolCore.restore(saved["name"], Stored(pool._records.items()), _TOPICS)
            pool._core.configure(pool._core.wanted, RULES, Effects())
            pool._offset = saved["offset"]
            pool._owed = [
                msgpack.decode(body, type=Result if is_result else Assignment)
                for is_result, body in saved.get("owed", ())
            ]
        except (ValueError, TypeError, KeyError) as error:
            raise StateError(f"This is not what Pool.save wrote: {error!r}.") from None
        return pool

    def _apply_at_once(self, event: Event, time: float | None) -> list[Assignment | Result]:
        if self._core.queue:
            raise InputError(
                "In a queue pool any event can start or end others. Use apply, which returns them."
            )
        return self.apply(event, time=time)

    def _apply(self, event: Event | Rejection, time: float | None) -> list[Assignment | Result]:
        if time is not None and not math.isfinite(time := float(time)):
            raise InputError("time must be a finite number of seconds.")
        effects = Effects()
        self._core.apply(Inputs.of([event], [self._offset], [time]), [0], effects)
        self._offset += 1
        self._owed += filter(None, map(_answer, effects.outputs))
        for body in effects.bodies():
            # A failed job has its result, and needs no dead letter too.
            if isinstance(body, Rejection) and body.reason != "failed":
                raise RejectedError(body.reason, body.message)
        answers, self._owed = self._owed, []
        return answers


def _event_in(fields: Mapping[str, Any]) -> Event | Rejection:
    """A result stays the object that it is, whatever encoding its job is kept in."""
    if fields.get("type") != "done":
        return codec.decode(codec.encode(fields, packed=True))
    done = codec.decode(codec.encode({**fields, "result": None}, packed=True))
    return replace(done, result=fields.get("result")) if isinstance(done, Done) else done


def _answer(output: Output) -> Assignment | Result | None:
    """An output in Python values."""
    body = output.body
    if isinstance(body, Assignment):
        inputs = body.inputs and [codec.unwrapped(own, output.packed) for own in body.inputs]
        return replace(body, payload=codec.unwrapped(body.payload, output.packed), inputs=inputs)
    if isinstance(body, Result):
        return replace(body, result=codec.unwrapped(body.result, output.packed))
    return None
