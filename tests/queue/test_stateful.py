"""Every event, late and repeated ones too, with crashes between them."""

import json
import random

import pytest

from glbstream.agents.testing import Harness
from glbstream.engine.effects import Envelope
from glbstream.engine.queue.model import machines
from glbstream.events import Rejection

from .rig import apply, new_pool, restored, saved
from .world import World

KINDS_OF_JOBS = [
    f"queue-{kind}" for kind in ("jobs", "event", "parent", "owner", "search", "batch")
]


class Story:
    """A world and a pool that never restarts. It keeps the log and all the outputs."""

    def __init__(self, seed, size):
        self.world, self.is_ticked = World(seed, size), seed % 2 == 0
        self.pool = new_pool(**self.world.settings)
        self.records, self.times, self.outputs, self.now = [], [], [], 0.0

    def send(self, event, after=0.0):
        self.now += after
        record = Envelope(len(self.records), None, json.dumps(event).encode(), [("n", b"1")])
        self.records.append(record)
        self.times.append(self.now)
        self.world.sent(event, record.offset)
        for output in apply(self.pool, [record], [self.now], self.is_ticked).outputs:
            self.world.saw(output.body, record.offset)
            self.outputs.append((record.offset, output.body, output.to, output.envelope))

    def run(self, steps):
        world = self.world
        for name in world.names:
            self.send(world.machine(name))
        for _ in range(steps):
            event = world.next_event()
            pauses = [1, 1, 1, 2, 40] if event == world.tick() else [0, 0, 0.05]
            self.send(event, world.rng.choice(pauses))
        return self

    def finish(self):
        for event in self.world.repairs():
            self.send(event)
        for _ in range(300):
            if not self.world.unended:
                break
            for event in self.world.honest_work():
                self.send(event)
            self.send({"type": "tick"}, 1)
        return self


@pytest.fixture(params=[4, 9], ids=["small fleet", "large fleet"])
def size(request, monkeypatch):
    monkeypatch.setattr(machines, "SMALL_FLEET", 4)
    return request.param


@pytest.mark.parametrize("seed", range(12))
def test_each_job_has_one_result_however_the_log_is_cut(seed, size):
    story = Story(seed, size).run(500).finish()
    assert len(story.world.results) > 20
    assert not story.world.unended
    whole = saved(story.pool, {})
    assert not [kind for kind, _ in whole if kind in KINDS_OF_JOBS]

    rng, pool, records, outputs, at = (
        random.Random(seed),
        new_pool(**story.world.settings),
        {},
        [],
        0,
    )
    while at < len(story.records):
        cut = slice(at, at + rng.choice([1, 2, 7, 40]))
        effects = apply(pool, story.records[cut], story.times[cut], story.is_ticked)
        outputs += [(at + o.cause, o.body, o.to, o.envelope) for o in effects.outputs]
        records, at = saved(pool, records), cut.stop
        pool = restored(records) if rng.random() < 0.7 else pool
    assert outputs == story.outputs
    assert records == whole


@pytest.mark.parametrize("seed", range(1, 16, 2))
def test_no_machine_idles_for_good_beside_a_job_that_it_could_run(seed, size):
    story = Story(seed, size).run(300)
    world, pool = story.world, story.pool
    for event in world.repairs():
        story.send(event)
    pool.configure(
        pool.wanted.replace(machine_timeout=0, job_timeout=None), pool.rules, pool.effects
    )
    world.settings["machine_timeout"] = 0
    for job in range(6):
        story.send({"id": f"last-{job}", "costs": {"m0": 1, "m1": 2, "m2": 30}})
    for _ in range(10):  # Nothing finishes.
        story.send({"type": "tick"}, 1e9)
        for event in world.honest_beats():
            story.send(event)
    tried = {assignment.offset for assignment in world.assignments}
    idle = [
        m.name for m in pool.queue.view.machines() if m.state == "ready" and m.running < m.slots
    ]
    untried = [world.jobs[offset] for offset in world.unended - tried]
    untried = [job for job in untried if not job.keys() & {"needs", "after", "uses"}]
    assert not [(job, name) for job in untried for name in idle if world.may_run(job, name)]


@pytest.mark.parametrize("seed", range(4))
async def test_crashes_of_the_dispatcher_keep_the_promise(seed):
    world, seen = World(seed), {}
    rng = world.rng

    async def fresh(read):
        found = await read()
        new, seen[read] = found[seen.get(read, 0) :], len(found)
        return new

    async def look():
        for letter in await fresh(harness.dead_letters):
            world.saw(Rejection(letter.reason, letter.message), letter.offset)
        for read in (harness.assignments, harness.orders, harness.results):
            for body in await fresh(read):
                world.saw(body)

    async def send(event, crash=None):
        await look()
        await harness.send(event)
        world.sent(event, jobs.end - 1)
        if crash:
            await harness.crash(crash)
            await harness.restart()
        await look()

    settings = {"partitions": 1, "pools": {"default": {"load": "queue"} | world.settings}}
    async with Harness(settings) as harness:
        jobs = harness._log.data["glb.jobs", 0]
        for name in world.names:
            await send(world.machine(name))
        for _ in range(200):
            event = world.next_event()
            if event == world.tick():
                await harness.advance(1)
            await send(event, rng.choice([None] * 15 + ["now", "before_commit", "after_commit"]))
        for event in world.repairs():
            await send(event)
        for _ in range(200):
            if not world.unended:
                break
            for event in world.honest_work():
                await send(event)
            await harness.advance(1)
            await look()
        failed = [
            letter.offset for letter in await harness.dead_letters() if letter.reason == "failed"
        ]
    assert len(world.results) > 20
    assert not world.unended
    assert failed == [
        offset for offset, result in world.results.items() if result.status == "failed"
    ]
