"""What `status` and the metrics say of failures, blocked jobs, resources and old figures."""

import re
import shutil
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from glbstream.diagnostics.figures import Use
from glbstream.diagnostics.flow.failed_jobs import KEPT
from glbstream.events import Done, Heartbeat, Job, Machine, Pause, Tick
from glbstream.views.commands import Commands
from glbstream.views.freshness import Lag, freshness

from ..diagnostics.rig import Rig, queue_rig
from .test_terminal import concerns, exposed, shown


def metrics(report):
    return {
        (name.removeprefix("glbstream_"), *(v for k, v in labels.items() if k != "pool")): value
        for family in text_string_to_metric_families(exposed(report))
        for name, labels, value, *_ in family.samples
    }


def test_failed_jobs_stand_apart_from_retried_attempts_until_they_are_sent_again():
    rig = queue_rig(machines="a,b", max_attempts=2, dedupe=0)
    for n in range(3):
        error = f"Traceback:\n  line {n}\n\x1b[31mKeyError: no frame-{n}\x1b[0m"
        rig.at(n, Job(f"bad-{n}", kind="encode"), *[Done(f"bad-{n}", error=error)] * 2)
    rig.at(3, Job("late", costs={"none": 1}, expires=1))
    rig.at(4, Job(7), Done(7, error="flaky"), Done(7)).at(9, Tick())
    first, second = (own.machine for own in rig.assignments[-2:])
    text = shown(rig.card.report(), flags=["--name", "prod"])
    assert '3 jobs of the kind "encode" failed on ' in text and 'latest is "bad-2"' in text
    assert "  |   line 2\n  | KeyError: no frame-2\n" in text
    assert "--state failed --kind encode --error 'KeyError: no' --name prod\n" in text
    assert re.search(r'Job "late" failed.*\n  \| It expired', text)
    retried = text.partition("tried again\n")[2]
    assert re.search(rf"^7 +{first} .* finished on {second} +flaky$", retried, re.MULTILINE)
    assert "bad-" not in retried

    rig.restart()
    rig.at(10, Job("bad-2", kind="encode"), Job("late"))
    assert [(own.jobs, own.id) for own in rig.card.report().flow.failed_jobs] == [(2, "bad-1")]
    assert re.search("^bad-2 .* running on [ab] ", shown(rig.card.report()), re.MULTILINE)


def test_only_the_latest_failed_jobs_are_kept_and_the_count_says_so():
    rig = queue_rig(machines="a")
    for first in range(0, 3 * KEPT, KEPT):
        jobs = range(first, first + KEPT)
        rig.at(0, *(e for n in jobs for e in (Job(n), Done(n, error="no", retry=False)))).save()
    assert sum(kind == "score.failed" for kind, _ in rig.store) <= KEPT // 32 + 2
    assert f"At least {KEPT:,} jobs failed" in shown(rig.card.report())


def test_status_shows_what_holds_a_machines_slots():
    rig = Rig(load="queue", policy="auto", job_timeout=2, max_attempts=1)
    rig.at(0, Machine("a", slots=3), Heartbeat("a", "1", holding=[]), *map(Job, "xyz"))
    report = rig.at(1, Heartbeat("a", "1", holding=[0, 1, 2])).at(4, Tick()).card.report()
    assert re.search(r"^a +ready +3 of 3 \(3 stopping\)", shown(report), re.MULTILINE)
    assert 'told to stop: "x", "y", "z".' in concerns(report)[-1]


def test_blocked_jobs_are_counted_by_reason_and_are_no_backlog():
    rig = queue_rig(machines="a", learn=False, limits={"api": {"at_once": 1}})
    rig.at(0, Pause(kind="4k"), *(Job(n, cost=50, uses=["api"]) for n in range(4)))
    rig.at(0, Job("p", kind="4k"), Job("d", delay=9), Job("c", after=[0]), Job("w", cost=7))
    report = rig.card.report()
    text, found = shown(report), metrics(report)
    assert "6 are blocked: 1 by other jobs, 1 by a delay, 3 by a limit, 1 by a pause." in text
    assert (
        'Jobs of the kind "4k" are paused.\n  $ glbstream resume --pool default --kind 4k' in text
    )
    assert (found["pool_blocked_jobs", "limit"], found["pool_pauses",]) == (3, 1)
    assert (found["pool_waiting_jobs",], found["pool_unclaimed_seconds",]) == (1, 7)


@pytest.mark.parametrize("load", ["total", "open", "queue"])
def test_each_resources_use_is_shown(load):
    rig = queue_rig(load=load)
    rig.at(0, Machine("box", slots=8, has={"gpu": 2, "gpu_memory": "24GiB", "memory": "64GiB"}))
    rig.at(0, Machine("spare", has={"cpu": 4}), Job("a", needs={"gpu": 1, "memory": "16GiB"}))
    rig.at(0, Job("b", needs={"gpu_memory": "6GiB"}), Job("huge", kind="k", needs={"gpu": 9}))
    rig.restart()
    report = rig.card.report()
    assert report.resources.total == {
        "cpu": Use(0, 4),
        "gpu": Use(1.25, 2),
        "memory": Use(2**34, 2**36),
    }
    text, found = shown(report), metrics(report)
    assert re.search(r"^box +- +1.25 of 2 +16GiB of 64GiB$", text, re.MULTILINE)
    assert (found["resource_used", "gpu"], found["resource_capacity", "cpu"]) == (1.25, 4)
    assert found["machine_resource_ratio", "box", "memory"] == 0.25
    never = 'Job "huge" of the kind "k" cannot run. No machine has what it needs: gpu=9.'
    assert (never if load == "queue" else "rejected 1 event") in text


@pytest.mark.skipif(not shutil.which("bash"), reason="It needs bash.")
@pytest.mark.parametrize("name", ["a b", "$(true)'\"`x`!", "-rf", "é\x1b[2J\n'\\\u202e", "*"])
def test_a_shell_reads_a_suggested_command_as_it_was_meant(name):
    command = Commands(name)("retry", name, kind=name)
    assert command.isprintable()
    script = 'glbstream() { printf "%s\\0" "$@"; }; ' + command
    words = subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout
    flags = ["--pool", name, "--kind", name]
    meant = [*flags, "--", name] if name.startswith("-") else [name, *flags]
    assert words.decode().split("\0")[1:-1] == meant


@pytest.mark.parametrize(
    ("given", "is_stale", "said"),
    [
        ((1, Lag(0, 3, 5), False), False, "^$"),
        ((300, Lag(0, 0, 0), False), False, "5 min old, as the pool has had no event"),
        ((40, Lag(0, 9, 9), True), True, "40 s old. The dispatcher has stopped, and 9 records"),
        ((40, Lag(0, 1, 9), True), True, "The monitor has stopped"),
        ((1, Lag(0, 90_000, 90_100), False), True, "90,100 records behind .* dispatcher lags"),
        ((None, Lag(0, 0, 0), False, ["No broker."]), True, "may be old. No broker."),
    ],
)
def test_old_figures_have_an_age_and_a_cause(given, is_stale, said):
    found = freshness(*given)
    assert found.is_stale == is_stale and re.search(said, found.text)
