"""A queue pool's run for the sample. It is stopped with jobs and machines in many states."""

import json
import random

import msgspec

from glbstream import Assignment, Pool, Result
from glbstream.agents.testing import Harness
from glbstream.rules import RULES

from .snapshots import stored_by

POOLS = {
    "default": {
        "load": "queue",
        "machine_timeout": 8,
        "job_timeout": 12,
        "lead": 3,
        "shares": {"research": 2},
        "limits": {"payments": {"at_once": 1, "per_second": 0.1}, "customer:*": {"at_once": 1}},
    }
}
SECONDS, STOP = 90, 40
_PACE = {"a": 1.0, "b": 1.2, "c": 3.0, "doomed": 1.0, "broken": 0.5}
_HAS = {"a": {"cpu": 8, "memory": "16GiB", "gpu": 2}, "b": {"cpu": 4, "memory": "8GiB"}}


def _job(number):
    draw = random.Random(number)
    extras = [
        *({}, {"priority": 2}, {"delay": 9}, {"expires": 6}, {"payload": "x" * 600}),
        *({"affinity": f"key {number % 3}"}, {"costs": {"g": 2, "c": 1}, "cost": None}),
        {"costs": {"late": 1}, "cost": None},
        {"needs": [{"gpu": 0.5}, {"cpu": 4}], "priority": 3},
        {"needs": {"memory": "auto"}, "max_attempts": 2, "priority": 3},
        {"after": [number - 2, number + 20], "batch": f"film {number // 20}"},
        {"after": [number - 1], "always": True, "batch": f"film {number // 20}"},
        {"uses": ["payments", f"customer:{number % 2}"], "priority": 3},
        {"owner": "research"},
        {"owner": "web"},
    ]
    extra = extras[(number + 5) % len(extras)]
    return {"id": number, "kind": draw.choice("xy"), "cost": draw.randint(1, 3)} | extra


def _events(second, running):
    """`running` has each attempt by its seq, with the second at which it ends."""
    if second == 1:
        for name in _PACE:
            machine = {"type": "machine", "name": name, "slots": 1 + 3 * (name == "a")}
            yield machine | ({"group": "g", "has": _HAS[name]} if name in _HAS else {})
    if second == 60:
        yield {"type": "machine", "name": "late", "kinds": ["x", "y"], "zone": "east"}
    if second in (20, 55):
        yield {"type": "pause" if second == 20 else "resume", "owner": "web"}
    for name in [*_PACE, *["late"] * (second >= 60)]:
        if name != "doomed" or second < 25:
            instance = "2" if name == "b" and second >= STOP - 1 else "1"
            yield {"type": "heartbeat", "name": name, "instance": instance, "protocol": 2}
    for seq, (end, attempt) in list(running.items()):
        if end <= second and (attempt.machine != "doomed" or second < 25):
            del running[seq]
            how = {"error": "no disk"} if attempt.machine == "broken" else {"result": [seq]}
            yield {"type": "done", "id": attempt.id, "seq": seq, "memory": 2**28 + seq} | how
    yield from map(_job, range(2 * second, 2 * second + 2))
    if second % 10 == 0:
        yield {"type": "cancel", "id": 2 * second - 1}


async def send(harness, time, value):
    await harness.advance(time - harness._log.now)
    await harness.send(value, headers={"traceparent": b"00-1"})


async def answers(harness):
    """Without offsets, since a restart may add a tick."""
    return [
        [[a.seq, a.id, a.attempt, a.loads, a.payload] for a in await harness.assignments()],
        [[r.id, r.status, r.machine, r.attempts, r.result] for r in await harness.results()],
    ]


def pool_answers(pool, events):
    return [msgspec.to_builtins(pool.apply(json.loads(v), time=time)) for time, v in events]


def _start(attempts, running, second):
    for attempt in attempts:
        took = _PACE.get(attempt.machine, 1) * (_job(attempt.id)["cost"] or 2)
        running[attempt.seq] = second + (10 if attempt.needs else took), attempt


async def _record_deployment():
    sent, running, seen = [], {}, 0
    async with Harness({"pools": POOLS}) as harness:
        for second in range(1, SECONDS):
            for event in _events(second, running):
                sent.append((second, json.dumps(event).encode()))
                await send(harness, *sent[-1])
            attempts = await harness.assignments()
            _start(attempts[seen:], running, second)
            seen = len(attempts)
            if second == STOP:
                blocked = (await harness.diagnostics()).flow.blocked
                assert blocked.keys() == {"after", "delay", "limit", "pause"}, blocked
                assert any(attempt.needs for _, attempt in running.values())
                stored, cut = stored_by(harness), len(sent)
        report, answered = await harness.diagnostics(), await answers(harness)
    later = {"later": sent[cut:], "answers": answered, "report": msgspec.to_builtins(report)}
    return stored | later


def _record_pool():
    """Its clock differs from a deployment's, and so do its choices."""
    pool, running, unended, later, then = Pool(**POOLS["default"]), {}, set(), [], []
    for second in range(1, SECONDS):
        for event in _events(second, running):
            outputs = pool.apply(event, time=second)
            _start([own for own in outputs if isinstance(own, Assignment)], running, second)
            if second > STOP:
                later.append((second, json.dumps(event).encode()))
                then.append(msgspec.to_builtins(outputs))
                continue
            if "type" not in event:
                unended.add(event["id"])
            unended -= {own.id for own in outputs if isinstance(own, Result)}
        if second == STOP:
            saved = pool.save()
    return {
        "saved_pool": saved,
        "saved_pool_unended": sorted(unended),
        "saved_pool_later": later,
        "saved_pool_then": then,
    }


async def record_queue():
    return {"pools": POOLS, "rules": RULES} | await _record_deployment() | _record_pool()
