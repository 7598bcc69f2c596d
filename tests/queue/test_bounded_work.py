"""No event's work grows with the backlog. The work is counted in calls, and not timed."""

import sys

import pytest

from glbstream import limits

from .fleet import Fleet


def calls_in(act):
    count = 0

    def note(frame, event, argument):
        nonlocal count
        count += 1

    sys.setprofile(note)
    try:
        act()
    finally:
        sys.setprofile(None)
    return count


def backlog(size, fields):
    machines = [{"name": name, "group": "g"} for name in "ab"]
    fleet = Fleet(lambda job: (1e9, {}), machines=machines, limits={"api": {"at_once": 1}})
    fleet.is_checked = False
    fleet.send(id="first")
    for job in range(size):
        fleet.send(id=job, **fields(job))
    return fleet


CASES = {
    "all have expired": (lambda job: {"expires": 1}, {"type": "done", "id": "first"}),
    "all delays end": (lambda job: {"delay": 1}, {"type": "done", "id": "first"}),
    "a machine changes its group": (
        lambda job: {"costs": {"g": 1}, "kind": str(job)},
        {"type": "machine", "name": "a", "group": "h"},
    ),
    "a machine is removed": (
        lambda job: {"kind": str(job)},
        {"type": "machine", "name": "a", "state": "removed"},
    ),
    "the machine that all await comes": (
        lambda job: {"costs": {"c": 1, f"other {job}": 1}},
        {"type": "machine", "name": "c"},
    ),
    "a pause": (lambda job: {}, {"type": "pause"}),
    "a fan's root finishes": (lambda job: {"after": ["first"]}, {"type": "done", "id": "first"}),
    "a chain's root is cancelled": (
        lambda job: {"after": [job - 1 if job else "first"]},
        {"type": "cancel", "id": "first"},
    ),
    "a circle closes": (lambda job: {"after": [job - 1]}, {"id": -1, "after": [799]}),
    "a limit has room": (lambda job: {"uses": ["api"]}, {"type": "done", "id": 0}),
    "each has its own owner": (lambda job: {"owner": str(job)}, {"type": "done", "id": "first"}),
}


@pytest.mark.parametrize("case", CASES)
def test_an_event_does_no_more_in_a_backlog_four_times_as_deep(case):
    fields, event = CASES[case]

    def calls(size):
        fleet = backlog(size, fields)
        fleet.now += 5
        return calls_in(lambda: fleet.send(**event))

    assert calls(3200) < 1.3 * calls(800) + 2400  # One call for each job would add 4,800.


def test_a_jobs_work_is_linear_in_its_names_up_to_a_limit():
    def calls(names):
        fleet = backlog(3, lambda job: {})
        costs = dict.fromkeys(["a", *map(str, range(names - 1))], 1)
        return calls_in(lambda: fleet.send(id="wide", costs=costs, expires=2) + fleet.run(3).ends)

    assert calls(limits.QUEUED_NAMES) < 11 * calls(limits.QUEUED_NAMES // 10)
    for costs in (dict.fromkeys(map(str, range(limits.QUEUED_NAMES + 1)), 1), {"n" * 5000: 1}):
        (refusal,) = backlog(0, None).send(id="wider", costs=costs)
        assert (refusal.reason, '"costs"' in refusal.message) == ("invalid", True)


@pytest.mark.parametrize("event", [{"type": "machine"}, {"type": "heartbeat", "instance": "1"}])
def test_a_machines_name_has_a_limit(event):
    (refusal,) = backlog(0, None).send(name="n" * 5000, **event)
    assert (refusal.reason, '"name"' in refusal.message) == ("invalid", True)
