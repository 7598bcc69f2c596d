"""Proves a queue pool's indexes, by working each out again from the jobs and the machines."""

import math
from collections import Counter

from glbstream.amounts import ONE
from glbstream.engine.queue.model import clock
from glbstream.engine.queue.model.job import BLOCKED, HELD, NOWHERE, RUNNING, UNITS, WAITING
from glbstream.engine.queue.state import SPAN


def check(pool):
    if pool.queue is None:
        return
    state = pool.queue.state
    jobs = list(state.jobs.values())
    assert {job.number: job for job in jobs} == state.numbered
    assert {job.state for job in jobs} <= {BLOCKED, WAITING, HELD, RUNNING}
    assert state.bytes == sum(job.size for job in jobs)
    assert list(state.spans) == sorted({job.number // SPAN for job in jobs})
    assert state.past_seqs == {attempt.seq for job in jobs for attempt in job.past}
    assert +state.blocked == Counter(job.block.reason for job in jobs if job.state == BLOCKED)
    assert not state.waiting.shortened
    for part in (_waiting, _machines, _owners, _batches, _limits, _graph, _timers):
        part(state, jobs)


def _waiting(state, jobs):
    waiting = [job for job in jobs if job.state == WAITING]
    assert state.waiting.jobs == {job.number: job for job in waiting}
    lines = {}
    for job in sorted(waiting, key=lambda job: job.turn):
        assert job.turn == (job.owner, -job.event.priority, job.rank, job.number)
        front, rest = lines.setdefault((job.owner, job.job_class.key), ([], []))
        (rest if job.machine == NOWHERE else front).append(job.turn)
    assert lines == {k: (own.front, list(own.rest or ())) for k, own in state.waiting.lines.items()}
    assert list(state.waiting.stranded) == sorted(r[0] for f, r in lines.values() if not f)
    for turn in state.waiting.stranded if not state.chores.stranded.passes else ():
        assert not state.machines.able(state.waiting.job_at(turn), every=True)


def _machines(state, jobs):
    for machine in state.machines:
        planned = [job for job in jobs if job.state == WAITING and job.machine == machine.index]
        assert list(machine.plan) == sorted(job.turn for job in planned)
        assert machine.planned == sum(int(job.seconds * UNITS) for job in planned)
        assert machine.is_open or not planned or machine.index in state.closed
        used, cards = Counter(), Counter()
        for process in machine.processes():
            for held in (False, True):
                own = [
                    job.attempt.seq
                    for job in jobs
                    if job.state == (HELD if held else RUNNING)
                    and (job.attempt.machine, job.attempt.instance)
                    == (machine.name, process.instance)
                ]
                assert list(process.held if held else process.running) == sorted(own)
            attempts = [job.attempt for job in process.jobs()]
            assert process.work == sum(int(attempt.estimate * UNITS) for attempt in attempts)
            assert not process.held or process.stall or process is not machine.process
            for each in (*attempts, *process.written_off.values()):
                amounts = dict(each.demand.amounts if each.demand else ())
                used.update(amounts)
                cards.update(dict.fromkeys(each.cards, min(amounts.get("gpu", 0), ONE)))
        assert (machine.room.used, machine.room.cards) == (used, cards)
        if machine.is_open:
            usable = min(machine.slots, machine.member.slots - len(machine.process.written_off))
            assert machine.room.slots == usable - len(machine.process.jobs())
    assert state.machines.open == [machine for machine in state.machines if machine.is_open]
    assert state.machines.total_slots == sum(machine.slots for machine in state.machines.open)


def _owners(state, jobs):
    owners = state.shares.owners
    assert {name: own.unended for name, own in owners.items()} == Counter(j.owner for j in jobs)
    waiting = {job.owner for job in jobs if job.state == WAITING}
    assert list(state.shares.order) == sorted((owners[name].service, name) for name in waiting)


def _batches(state, jobs):
    batches = state.batches
    assert batches.named.keys() == {job.event.batch for job in jobs} - {None}
    for name, batch in batches.named.items():
        own = [job for job in jobs if job.event.batch == name]
        assert list(batch.numbers) == sorted(job.number for job in own)
        assert +batch.states == Counter(job.state for job in own)
        assert (batch.record in batches.under_review) == bool(batch.stages)


def _limits(state, jobs):
    waiting, running, blocked = Counter(), Counter(), Counter()
    for job in jobs:
        if job.state != BLOCKED:
            (waiting if job.state == WAITING else running).update(job.event.uses or ())
        elif job.block.reason == "limit":
            blocked[job.block.limit] += 1
    for process in (own for machine in state.machines for own in machine.processes()):
        for entry in () if process.is_lost else process.written_off.values():
            running.update(entry.uses)
    assert state.limiter.limits.keys() >= (waiting + running + blocked).keys()
    for name, limit in state.limiter.limits.items():
        counts = limit.waiting, limit.running, len(limit.blocked)
        assert counts == (waiting[name], running[name], blocked[name])
        assert any(counts) or limit.cooling


def _graph(state, jobs):
    children = Counter(node for job in jobs for node in set(job.parents))
    assert all(node.unended == count for node, count in children.items())
    assert set(state.graph.awaited.values()) == {node for node in children if not node.ending}
    for job in jobs:
        assert bool(job.pending) == (job.state == BLOCKED and job.block.reason == "after")
        assert job.pending >= len({node for node in job.parents if not node.ending})


def _timers(state, jobs):
    deadlines, uncovered, delays = {}, set(), {}
    for job in jobs:
        timeout = job.attempt.timeout if job.attempt else None
        for purpose, countdown in [(clock.EXPIRY, job.expiry), (clock.TIMEOUT, timeout)]:
            if countdown and countdown.due == math.inf:
                uncovered.add((purpose, job.number))
            elif countdown and (purpose == clock.TIMEOUT or job.state in (BLOCKED, WAITING)):
                deadlines[purpose, job.number] = countdown.due
        if job.state == BLOCKED and job.block.reason == "delay":
            delays[clock.DELAY, job.number] = job.not_before

    def of_jobs(keys):
        return {key: x for key, x in keys.items() if key[0] <= clock.TIMEOUT}

    timers = state.timers
    assert (of_jobs(timers.deadlines.times), of_jobs(timers.wakings.times)) == (deadlines, delays)
    assert of_jobs(timers.uncovered).keys() == uncovered
    offsets = [countdown.offset for countdown in timers.uncovered.values()]
    assert offsets == sorted(offsets)
