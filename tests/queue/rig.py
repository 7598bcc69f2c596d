"""A queue pool driven by records, which is saved and restored after every event."""

import json

import msgspec

from glbstream import codec
from glbstream.codec.stored import Stored
from glbstream.engine.effects import Effects, Envelope, Inputs
from glbstream.engine.pool import PoolCore
from glbstream.events import Assignment, Order, Rejection, Result
from glbstream.settings import PoolSettings
from glbstream.settings.topic_names import Topics

from .check import check

TOPICS = Topics("glb")


def new_pool(**settings):
    pool = PoolCore("default", PoolSettings.parse({"load": "queue"} | settings), TOPICS)
    pool.start(Effects())
    return pool


def apply(pool, records, times, is_ticked=False, is_checked=True):
    inputs = Inputs.of(
        [codec.decode(record.value) for record in records],
        [record.offset for record in records],
        times,
        is_ticked,
    )
    inputs.envelope, effects = records.__getitem__, Effects()
    pool.apply(inputs, range(len(records)), effects)
    if is_checked:
        check(pool)
    return effects


def saved(pool, records):
    """The store's records, after a save."""
    return {key: data for key, data in (records | pool.save()).items() if data is not None}


def restored(records):
    return PoolCore.restore("default", Stored(records.items()), TOPICS)


class Rig:
    """With `is_ticked`, times are records' timestamps, as on Kafka."""

    def __init__(self, is_ticked=False, **settings):
        self.pool = new_pool(**{"lead": 0} | settings)
        self.is_ticked, self.now, self.offset = is_ticked, 0.0, 0
        self.outputs, self.notices, self.records = [], [], {}

    def send(self, type="job", headers=(), packed=False, skew=0.0, **fields):
        event = {"type": type} | fields
        value = msgspec.msgpack.encode(event) if packed else json.dumps(event).encode()
        record = Envelope(self.offset, b"default", value, list(headers))
        self.offset += 1
        effects = apply(self.pool, [record], [self.now + skew], self.is_ticked)
        self._commit(effects)
        return effects.bodies()

    def configure(self, **changes):
        effects = Effects()
        self.pool.configure(self.pool.wanted.replace(**changes), self.pool.rules, effects)
        assert not effects.outputs
        self._commit(effects)

    def _commit(self, effects):
        self.outputs += effects.outputs
        self.notices += [notice.event for _, notice in effects.notices]
        self.records = saved(self.pool, self.records)
        self.pool = restored(self.records)

    def start(self, name, instance="1", holding=None, **fields):
        return self.send("machine", name=name, **fields) + self.beat(name, instance, holding)

    def beat(self, name, instance="1", holding=None, **fields):
        return self.send("heartbeat", name=name, instance=instance, holding=holding, **fields)

    def done(self, assignment, **fields):
        return self.send("done", id=assignment.id, seq=assignment.seq, **fields)

    def advance(self, seconds, beating=()):
        """A tick each second, before which these machines beat. Returns what comes out."""
        bodies = []
        for _ in range(seconds):
            self.now += 1
            for machine in beating:
                bodies += self.beat(*([machine] if isinstance(machine, str) else machine))
            bodies += self.send("tick")
        return bodies

    def bodies(self, kind):
        return only(kind, [output.body for output in self.outputs])

    @property
    def view(self):
        return self.pool.queue.view

    @property
    def states(self):
        return {machine.name: machine.state for machine in self.view.machines()}

    assignments = property(lambda self: self.bodies(Assignment))
    results = property(lambda self: self.bodies(Result))
    orders = property(lambda self: self.bodies(Order))
    rejections = property(lambda self: self.bodies(Rejection))


def only(kind, bodies):
    return [body for body in bodies if isinstance(body, kind)]


def placed(bodies):
    return [(a.id, a.machine, a.attempt) for a in only(Assignment, bodies)]


def told(bodies):
    return [(order.type, order.machine, order.instance) for order in only(Order, bodies)]


def ended(bodies):
    return [(result.id, result.status, result.attempts) for result in only(Result, bodies)]
