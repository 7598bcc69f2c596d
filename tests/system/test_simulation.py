"""A few seeds, and proof that the simulation notices when the pool's safeguards are taken out."""

import re

import pytest

from glbstream.engine.queue.model import clock, room
from glbstream.engine.queue.model.limiter import Limiter
from glbstream.engine.queue.steps import chores, gate, handing_out

from . import simulation
from .simulation import simulate

_tick = clock.QueueClock.tick


@pytest.mark.parametrize("seed", [*range(20), 1423, 1605, 1795])
def test_the_pool_keeps_its_promises(seed):
    assert simulate(seed)["records"] > 50


def test_a_seed_tells_the_same_story_each_time():
    first, second = [], []
    simulate(10, tell=first.append)
    simulate(10, tell=second.append)
    assert first == second
    assert len(first) > 500


def tick_from_a_producers_time(self, *arguments):
    self.tick_time = self.now
    _tick(self, *arguments)


def tick_as_if_never_behind(self, stamp, offset, seen, machine_timeout):
    _tick(self, stamp, offset, None, machine_timeout)


# Each has what to replace and with what, the features and troubles to try, and what is then found.
SAFEGUARDS = {
    "no skew changes the clock's rate": (
        (clock.QueueClock, "tick", tick_from_a_producers_time),
        ["skews", "timeouts"],
        "timed out|healthy job failed|healthy machine was lost",
    ),
    "lag is charged to nobody": (
        (clock.QueueClock, "tick", tick_as_if_never_behind),
        ["burst_of_lag", "timeouts"],
        "timed out|healthy job failed|healthy machine was lost",
    ),
    "held jobs are recalled from behind one that hangs": (
        (chores, "_ON_MACHINE", chores._ON_MACHINE | {clock.STALL: handing_out.watch_held}),
        ["bad jobs"],
        "waits for ever",
    ),
    "a machine is given no more than it has": (
        (room.Room, "holds", lambda self, demand: self.slots > 0),
        ["needs"],
        "past what it has|has the cards",
    ),
    "a rate is kept": ((Limiter, "period_of", lambda *_: 0), ["limits"], "The rate of"),
    "a pause holds": ((gate, "is_paused", lambda *_: False), ["pause"], "during a pause"),
}


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_it_finds_a_safeguard_that_is_missing(name, monkeypatch):
    replacement, only, finding = SAFEGUARDS[name]
    monkeypatch.setattr(simulation, "PATIENCE", 100)

    def finds_it(seed):
        try:
            simulate(seed, only)
        except AssertionError as error:
            return re.search(finding, str(error))

    with monkeypatch.context() as patched:
        patched.setattr(*replacement)
        seed = next(filter(finds_it, range(50)))
    simulate(seed, only)
