"""Slots that are real processes, given their orders by hand."""

import asyncio
import contextlib
import random
import time
from types import SimpleNamespace

import psutil
import pytest

from glbstream import Assignment, Done, Machine, codec
from glbstream.agents.client.serving.processes import Processes
from glbstream.agents.client.serving.slots import Slots
from glbstream.agents.tasks.slots.runner import ProcessRunner
from glbstream.events import Leave, Order

from ..conftest import ROOT


class Box:
    """A machine. Each job's id is its seq."""

    def __init__(self, runner, slots, directory):
        self.slots = Slots(Machine("m", slots=slots), runner, lambda: None)
        self.instance, self.directory = self.slots.instance, directory
        self.reports, self.unstarted, self._seq = {}, [], 0
        (directory / "runs").touch()

    def order(self, type, **fields):
        value = codec.encode_json(Order(type, "default", "m", self.instance.id, **fields))
        self.instance.obey(SimpleNamespace(key=b"m", value=value, headers=()))

    def run(self, kind, payload=None, **fields):
        seq = self._seq = self._seq + 1
        job = Assignment(seq, "default", seq, seq, {}, 0, kind=kind, payload=payload, **fields)
        self.order("run", assignment=job)
        return seq

    def act(self, *whats):
        return [self.run("act", {"directory": str(self.directory), "what": own}) for own in whats]

    def behind_a_gate(self, *whats):
        """They all wait until the first has ended, and so are sent to the process together."""
        (gate,) = self.act("hold")
        self.until(lambda: gate in self.started())
        seqs = [self.run("act", {"directory": str(self.later()), "what": own}) for own in whats]
        (self.directory / "go").touch()
        return seqs

    def later(self):
        (later := self.directory / "later").mkdir(exist_ok=True)
        with contextlib.suppress(FileExistsError):
            (later / "runs").symlink_to(self.directory / "runs")
        return later

    def started(self):
        return list(map(int, (self.directory / "runs").read_text().split()))

    def until(self, condition):
        give_up_at = time.monotonic() + 60
        while True:
            is_over = condition()
            for event in (codec.decode(row[1]) for row in self.instance.outgoing()):
                if isinstance(event, Done):
                    assert event.seq not in self.reports
                    self.reports[event.seq] = event
                elif isinstance(event, Leave):
                    self.unstarted += event.unstarted
            if is_over:
                return
            assert time.monotonic() < give_up_at
            time.sleep(0.003)

    def result(self, seq):
        self.until(lambda: seq in self.reports)
        assert not self.reports[seq].error
        return codec.unwrapped(self.reports[seq].result, False)

    def settle(self):
        self.until(lambda: not self.instance._busy_slots)

    def errors(self):
        self.settle()
        return {seq: done.error for seq, done in self.reports.items() if done.error}


@pytest.fixture
async def start(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6")
    with contextlib.ExitStack() as closing:

        def start(slots=1, memory=None, **has):
            processes = closing.enter_context(Processes(stop_seconds=0.3, memory=memory))
            runner = ProcessRunner(
                processes, "tests.tasks.slot_app:app", {}, Machine("m", slots=slots, has=has)
            )
            box = Box(closing.enter_context(runner), slots, tmp_path)
            closing.callback(box.slots.close)
            return box

        yield start
    await asyncio.sleep(0)


async def test_a_process_lives_on_through_failures(start):
    box = start()
    first, loop = box.result(box.run("where")), box.result(box.run("loop_id"))
    raised, much, forked = box.act("raise", "much", "fork")
    unknown = box.run("nothing")
    assert box.result(forked) == "[1, 2]"
    assert box.result(box.run("where")) == first
    assert box.result(box.run("loop_id")) == loop
    assert box.result(box.run("where", needs={"cpu": 1})) == first
    notes = "|".join(own.text for own in box.instance.notes.take() if own.seq == raised)
    assert notes.startswith("so far|INFO mine: about to fail\nand printed\nTraceback")
    done = box.reports[raised]
    assert (done.error, done.retry) == ("KeyError: 'no good'", True)
    assert done.traceback.count("File ") == 1
    assert 'no task "nothing"' in box.reports[unknown].error
    assert "Store it elsewhere" in box.reports[much].error
    assert not box.reports[unknown].retry


async def test_a_crash_is_charged_to_the_one_job_that_was_running(start):
    box = start()
    seqs = box.behind_a_gate("", "", "crash", "", "")
    assert list(box.errors()) == [seqs[2]]
    assert "killed by SIGKILL" in box.reports[seqs[2]].error
    assert box.started() == sorted(box.reports) == [1, *seqs]


async def test_stopping_jobs_that_the_process_has_been_sent(start):
    box = start()
    _, held, cancelled, recalled, kept = box.behind_a_gate("", "hold", "", "", "")
    box.until(lambda: held in box.started())
    assert len(box.instance.running) >= 4
    box.order("stop", seq=cancelled, reason="cancelled")
    box.order("stop", seq=recalled, unless_started=True)
    box.order("stop", seq=held, unless_started=True)
    assert not box.instance.running[-1].stopped
    box.order("stop", seq=held, reason="timed out")
    assert box.errors() == {held: "It was stopped: timed out."}
    assert (box.later() / "tidied").exists()
    assert box.started() == sorted(box.reports) == [1, 2, held, kept]


async def test_a_job_that_ignores_the_signal_is_killed_with_its_children(start):
    box = start()
    hung, after = box.act("hang", "next")
    file = box.directory / "child"
    box.until(lambda: file.exists() and file.read_text())
    child = psutil.Process(int(file.read_text()))
    box.order("stop", seq=hung, reason="timed out")
    assert box.result(after) == "next"
    with contextlib.suppress(psutil.NoSuchProcess):
        assert child.status() == psutil.STATUS_ZOMBIE


async def test_leaving_hands_back_what_has_not_started(start):
    box = start()
    held, *rest = box.behind_a_gate("hold", "", "")
    box.until(lambda: held in box.started())
    box.instance.leave()
    (box.later() / "go").touch()
    assert not box.errors()
    assert (box.unstarted, box.started()) == (rest, [1, held])


async def test_no_job_waits_behind_a_long_one_and_none_runs_twice(start):
    box, rng = start(slots=2), random.Random(1)
    seqs = box.act(*[""] * 40, "hold", *[""] * 400)
    recalled = rng.sample(seqs[41:], 100)
    for seq in recalled:
        box.order("stop", seq=seq, unless_started=True)
        await asyncio.sleep(rng.random() / 2000)
    box.until(lambda: set(seqs) - {*recalled, seqs[40]} <= box.reports.keys())
    (box.directory / "go").touch()
    assert not box.errors()
    assert sorted(box.started()) == sorted(box.reports)


async def test_a_job_gets_a_process_with_its_own_cards(start):
    box = start(slots=3, gpu=3)

    def on(*cards):
        result = box.result(box.run("where", needs={"gpu": len(cards)}, devices={"gpu": cards}))
        box.settle()
        return result

    zero, one = on(0), on(1)
    assert (zero[2], one[2], on(0)) == ("4", "5", zero)
    assert on(0, 2)[2] == "4,6"
    assert not psutil.pid_exists(zero[0])
    assert on(1) == one


async def test_memory_is_a_jobs_own(start):
    box, small, large = start(memory=300 * 2**20), {"memory": 50 * 2**20}, {"memory": 250 * 2**20}
    pid = box.result(kept := box.run("keep", 100, needs=large))
    assert 100 < box.reports[kept].memory / 2**20 < 200
    assert box.result(box.run("keep", 0, needs=large)) == pid
    assert box.result(box.run("keep", 0, needs=small)) != pid
    hog = box.run("keep", {"mib": 350, "seconds": 600}, needs=small)
    box.result(box.run("where"))
    assert box.reports[hog].exceeded == "memory"
