"""Jobs that need cards, cores and memory, in a queue pool."""

import random
from collections import Counter

import pytest

from glbstream.events import Assignment, Rejection

from .fleet import Fleet
from .rig import Rig, ended, only

GIB = 2**30


def box(name="a", slots=64, **has):
    return {"name": name, "slots": slots, "has": has}


def rig_of(*machines, **settings):
    return Rig(machines=list(machines), machine_timeout=0, retry_delay=0, **settings)


def cards(bodies):
    return [(own.id, own.devices["gpu"]) for own in only(Assignment, bodies)]


def timed_by_payload(assignment):
    return float(bytes(assignment.payload)), {}


def start_of(fleet, job_id):
    return next((time for time, own in fleet.starts if own.id == job_id), None)


def test_a_job_is_told_its_cards_and_waits_until_enough_are_free():
    rig = rig_of(box(gpu=4))
    assert cards(rig.send(id="a", needs={"gpu": 1})) == [("a", [0])]
    assert cards(rig.send(id="b", needs={"gpu": 2})) == [("b", [1, 2])]
    assert cards(rig.send(id="c", needs={"gpu": 2})) == []
    assert rig.view.status("c").why == "It waits for room on a machine."
    assert cards(rig.done(rig.assignments[0])) == [("c", [0, 3])]


def test_fractions_fill_one_card_first_and_never_span_two():
    rig = rig_of(box(gpu=2))
    sent = [rig.send(id=n, needs={"gpu": share}) for n, share in enumerate([0.5, 0.25, 0.5, 0.75])]
    assert list(map(cards, sent)) == [[(0, [0])], [(1, [0])], [(2, [1])], []]
    assert cards(rig.done(rig.assignments[0])) == [(3, [0])]


def test_ten_tenths_fill_a_card_exactly():
    rig = rig_of(box(gpu=1))
    assert [len(rig.send(id=n, needs={"gpu": 0.1})) for n in range(11)] == [1] * 10 + [0]


def test_gpu_memory_is_a_share_of_a_card_or_the_least_that_each_must_have():
    rig = rig_of(box("small", gpu=2, gpu_memory="8GiB"), box("large", gpu=2, gpu_memory="24GiB"))
    (whole,) = rig.send(id="whole", needs={"gpu": 1, "gpu_memory": "12GiB"})
    assert (whole.machine, whole.devices) == ("large", {"gpu": [0]})
    sent = [rig.send(id=n, needs={"gpu_memory": "10GiB"}) for n in range(3)]
    assert list(map(cards, sent)) == [[(0, [1])], [(1, [1])], []]
    assert rig.assignments[1].needs == {"gpu_memory": 10 * GIB}


@pytest.mark.parametrize("seconds", [(10, 2), (2, 10), (100, 1), (1, 100)])
def test_of_several_ways_it_takes_the_one_that_has_been_quicker(seconds):
    fleet = Fleet(lambda job: (seconds[job.option], {}), machines=[box(gpu=2, cpu=64)])
    for job in range(30):
        fleet.send(id=job, kind="encode", needs=[{"gpu": 1}, {"cpu": 1}])
        fleet.run()
    taken = Counter(own.option for _, own in fleet.starts)
    assert 1 <= taken[seconds.index(max(seconds))] <= 2
    assert all((own.devices is None) == (own.option == 1) for _, own in fleet.starts)


def test_a_backlog_uses_the_slower_way_too():
    fleet = Fleet(lambda job: ((10, 30)[job.option], {}), machines=[box(gpu=2, cpu=24)])
    for job in range(300):
        fleet.send(id=job, kind="encode", needs=[{"gpu": 1}, {"cpu": 4}])
    assert fleet.run().now < 1.1 * 300 / (2 / 10 + 6 / 30)


def test_a_backlog_takes_the_way_that_wastes_least():
    fleet = Fleet(lambda job: ((5, 10)[job.option], {}), machines=[box(gpu=4)])
    for job in range(200):
        fleet.send(id=job, kind="train", needs=[{"gpu": 4}, {"gpu": 1}])
    assert fleet.run().now < 1.1 * 200 * 10 / 4


def test_a_way_that_always_fails_is_seldom_tried_and_fails_no_job():
    def work(job):
        return 5, {"error": "no driver"} if job.option == 0 else {}

    fleet = Fleet(work, machines=[box(gpu=8, cpu=8)], retry_delay=0)
    for job in range(60):
        fleet.send(id=job, kind="encode", needs=[{"gpu": 1}, {"cpu": 4}])
        fleet.run()
    assert set(fleet.statuses().values()) == {"finished"}
    assert sum(own.option == 0 for _, own in fleet.starts) <= 8


@pytest.mark.parametrize("owners", ["x", "xy", "xyzuvw"])
@pytest.mark.parametrize(("sizes", "lie"), [([1], 1), ([1, 1, 2, 3], 0.05)])
def test_a_wide_job_does_not_starve_among_small_ones(owners, sizes, lie):
    """The small jobs come faster than they end. With `lie`, some say that they are very short."""
    rng = random.Random(1)
    fleet = Fleet(timed_by_payload, machines=[box("a", cpu=8), box("b", cpu=7), box("c", cpu=7)])
    for job in range(300):
        seconds, needs = rng.uniform(5, 15), {"cpu": rng.choice(sizes)}
        cost, owner = seconds * rng.choice([1, lie]), owners[job % len(owners)]
        fleet.send(id=job, cost=cost, payload=seconds, needs=needs, owner=owner)
        if job == 60:
            fleet.send(id="wide", cost=10, payload=10, needs={"cpu": 8}, owner="x")
        if start_of(fleet.run(fleet.now + 0.4), "wide"):
            break
    assert start_of(fleet, "wide")


def test_small_jobs_fill_the_gap_before_a_wide_one_only_if_they_do_not_delay_it():
    fleet = Fleet(timed_by_payload, machines=[box(cpu=8)], learn=False)
    fleet.send(id="running", cost=100, payload=100, needs={"cpu": 4})
    fleet.run(1).send(id="wide", cost=1, payload=1, needs={"cpu": 7})
    fleet.run(10)
    for name, seconds, cores in [("long", 500, 2), ("short", 20, 3), ("beside", 500, 1)]:
        fleet.send(id=name, cost=seconds, payload=seconds, needs={"cpu": cores})
    fleet.run()
    starts = [start_of(fleet, name) for name in ("short", "beside", "wide", "long")]
    assert starts == [10, 10, 100, 101]


@pytest.mark.parametrize("size", [8, 40])
def test_small_jobs_are_packed_so_that_whole_machines_stay_free(size):
    fleet = Fleet(timed_by_payload, machines=[box(f"m{n}", cpu=8) for n in range(size)])
    for job in range(2 * size):
        fleet.send(id=job, payload=100, needs={"cpu": 1})
    assert len({own.machine for _, own in fleet.starts}) <= size / 4 + 1


@pytest.mark.parametrize("needs", [None, {"cpu": 2}])
@pytest.mark.parametrize("has_cards", [True, False])
def test_a_backlog_for_the_cards_does_not_keep_other_jobs_from_the_cores(needs, has_cards):
    machines = [box("a", gpu=2, cpu=8, memory=GIB), box("b", gpu=2 * has_cards, cpu=8, memory=GIB)]
    fleet = Fleet(timed_by_payload, machines=machines)
    for job in range(500):
        fleet.send(id=job, payload=1000, needs={"gpu": 1, "cpu": 1, "memory": 10_000 + job})
    fleet.run(5)
    for job in range(30):
        fleet.send(id=f"other {job}", payload=10, needs=needs)
    assert len(fleet.run(60).results) == 30


@pytest.mark.parametrize(
    ("job", "why"),
    [
        ({"needs": {"gpu": 4}}, "No machine has what it needs: gpu=4."),
        ({"needs": {"gpu": 1, "cpu": 16}}, "No machine has what it needs: cpu=16, gpu=1."),
        ({"needs": [{"gpus": 1}, {"memory": "1TiB"}]}, "it needs: gpus=1 or memory=1TiB."),
        ({"kind": "train"}, 'No machine runs the kind "train".'),
    ],
)
def test_a_job_that_fits_nowhere_says_so_at_once_and_runs_when_a_machine_comes(job, why):
    kinds = {"kinds": ["encode"]}
    rig = rig_of(box("a", gpu=2, cpu=8) | kinds, box("b", cpu=32, memory="64GiB") | kinds)
    assert rig.send(id="j", **{"kind": "encode"} | job) == []
    assert rig.view.status("j").why.endswith(why)
    assert [(own.jobs, own.why) for own in rig.view.stuck()] == [(1, rig.view.status("j").why)]
    assert rig.send(id="other", kind="encode", needs={"cpu": 1})
    (made,) = rig.send("machine", name="c", has={"gpu": 4, "cpu": 16, "memory": "1TiB"})
    assert (made.id, made.machine) == ("j", "c")


@pytest.mark.parametrize(
    ("needs", "words"),
    [
        ({"cpu": -1}, "from 0 to 1e15"),
        ({"cpu": 1e16}, "from 0 to 1e15"),
        ({"memory": "32 gigs"}, '"32GiB"'),
        ({"memory": "32G"}, '"32GiB"'),
        ({"cpu": "auto"}, '"auto" for "cpu"'),
        ({"gpu": 1.5}, "A fraction shares one card"),
        ({"": 1}, "1 to 64 characters"),
        ({"a b": 1}, "no space"),
        ({f"r{n}": 1 for n in range(33)}, "the limit is 32"),
        ([{"cpu": n} for n in range(1, 10)], "the limit is 8"),
    ],
)
def test_bad_needs_are_refused(needs, words):
    rig = rig_of(box(cpu=1))
    (refusal,) = rig.send(id="j", needs=needs)
    assert isinstance(refusal, Rejection) and words in refusal.message
    assert rig.view.status("j").state == "unknown"


@pytest.mark.parametrize("has", [{"gpu": 0.5}, {"gpu": 257}, {"memory": "auto"}, {"a=b": 1}])
def test_a_bad_has_is_refused_and_changes_nothing(has):
    rig = rig_of(box(cpu=1))
    assert [own.reason for own in rig.send("machine", name="a", has=has)] == ["invalid"]
    assert [own.machine for own in rig.send(id="j", needs={"cpu": 1})] == ["a"]


def run_out(rig, peak=None):
    return rig.done(rig.assignments[-1], error="out of memory", exceeded="memory", memory=peak)


def granted(rig):
    return rig.assignments[-1].needs["memory"]


def test_auto_memory_starts_at_a_cores_share_of_the_machine_and_then_follows_the_peaks():
    rig = rig_of(box(cpu=8, memory=8000))
    rig.send(id=1, kind="align", needs={"memory": "auto", "cpu": 2})
    assert granted(rig) == 1000
    rig.done(rig.assignments[-1], memory=500)
    rig.send(id=2, kind="align", needs={"memory": "auto"})
    assert granted(rig) == 850  # 1.2 + 0.5 / 1 times the peak
    rig.send(id=3, kind="sort", needs={"memory": 5000})
    rig.done(rig.assignments[-1], memory=3000)
    rig.send(id=4, kind="sort", needs={"memory": "auto"})
    assert granted(rig) == 5100


def test_one_large_peak_is_forgotten_in_the_end():
    def work(job):
        return 1, {"memory": 5000 if job.id == 0 else 100}

    fleet = Fleet(work, machines=[box(memory=8000, slots=1)])
    for job in range(1100):
        fleet.send(id=job, needs={"memory": "auto"})
    grants = [own.needs["memory"] for _, own in fleet.run().starts]
    assert (grants[1000], grants[-1]) == (6000, 120)


def test_only_a_job_that_ran_out_gets_more_and_that_is_free_until_no_machine_has_more():
    rig = rig_of(box("a", memory=1000), box("b", memory=3000), max_attempts=1)
    rig.send(id=0, needs={"memory": "auto"})
    rig.done(rig.assignments[-1], memory=200)
    rig.send(id="large", needs={"memory": "auto"})
    grants = [granted(rig)]
    for _ in range(4):
        run_out(rig)
        grants.append(granted(rig))
    assert grants == [340, 680, 1360, 2720, 3000]
    assert (rig.assignments[-1].machine, rig.assignments[-1].attempt) == ("b", 1)
    assert ended(run_out(rig)) == [("large", "failed", 1)]
    rig.send(id="next", needs={"memory": "auto"})
    assert granted(rig) == 340


def test_a_job_that_ran_out_of_a_tiny_grant_gets_its_share_of_the_machine():
    rig = rig_of(box(cpu=8, memory=8000))
    rig.send(id=0, needs={"memory": "auto", "cpu": 2})
    rig.done(rig.assignments[-1], memory=0)
    rig.send(id=1, needs={"memory": "auto", "cpu": 2})
    run_out(rig)
    assert granted(rig) == 2000


def test_a_job_whose_large_machine_has_gone_says_how_much_it_needs():
    rig = rig_of(box("a", memory=GIB), box("b", memory=8 * GIB))
    rig.send(id="j", needs={"memory": "auto"})
    rig.send("pause")
    run_out(rig, peak=5 * GIB)
    rig.send("machine", name="b", has={"memory": GIB})
    rig.send("resume")
    assert rig.view.status("j").why == "No machine has what it needs: memory=6GiB."


def test_a_job_that_outgrows_a_fixed_amount_fails_and_its_machine_is_not_blamed():
    rig = rig_of(box("a", memory=1000), box("b", memory=1000), max_attempts=1)
    for job in range(6):
        rig.send(id=job, needs={"memory": 5})
        bodies = run_out(rig) if job else rig.done(rig.assignments[-1])
    assert ended(bodies) == [(5, "failed", 1)]
    assert {own.machine for own in rig.assignments} == {"a"}
    assert not rig.notices
