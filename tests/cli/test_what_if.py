"""`compare` and `replay` on a pool's own log, and the changes that `compare` can try."""

import json
import math

import pytest

SECONDS = {"fast": 1.0, "slow": 3.0}
FLEET = [{"type": "machine", "name": name, "arrival": 0} for name in SECONDS]
LINE = "compare log --load queue --policy round-robin --policies round-robin,auto"


def own_log(jobs=40, gap=10.0, delay=0.0, **more):
    """Round-robin's log, in which no job waits. Its sizes are far from seconds."""
    events = []
    for n in range(jobs):
        machine = [*SECONDS][n % 2]
        report = {"type": "done", "id": n, "seq": n, "seconds": SECONDS[machine]}
        end = gap * n + SECONDS[machine] + delay
        events += [{"id": n, "cost": 500, "arrival": gap * n}]
        events += [report | {"machine": machine, "arrival": end} | more]
    return [*FLEET, *sorted(events, key=lambda event: event["arrival"])]


def means(result):
    return {row["policy"]: row["response"]["mean"] for row in result.objects}


@pytest.mark.parametrize("load", ["queue", "open"])
@pytest.mark.parametrize("report", [{}, {"seconds": None}])
def test_the_times_that_were_measured_are_used(cli, write, load, report):
    write("log", *own_log(**report))
    found = means(cli(LINE, "--json", "--load", load))
    assert found["as-it-ran"] == 2
    assert found["round-robin"] == pytest.approx(2)


def test_a_better_policy_is_found_and_the_answer_says_how_far_to_trust_it(cli, write):
    write("log", *own_log())
    assert means(cli(LINE, "--json"))["auto"] == pytest.approx(1, abs=0.15)
    *_, check, verdict = cli(LINE).out.splitlines()
    assert "2 s, against 2 s as it ran" in check
    assert verdict.startswith("Use auto")


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("--without fast", 3),
        ("--without slow", 1),
        ("--add-machine new=fast --without slow", 1),
        ("--add-machine a=slow --add-machine b=slow", 2.5),
        # Jobs of 3 s come 2 s apart, so each of the 40 waits a second longer than the last.
        ("--without fast --traffic 5", 3 + 39 / 2),
    ],
)
def test_a_change_stands_beside_the_pool_as_it_was(cli, write, change, expected):
    write("log", *own_log())
    found = means(cli(f"{LINE} --json {change}"))
    assert found["round-robin"] == pytest.approx(expected, rel=0.1)
    assert (found["unchanged"], found["as-it-ran"]) == pytest.approx((2, 2))


def test_the_time_on_the_way_is_measured(cli, write):
    write("log", *own_log(delay=0.5))
    assert means(cli(LINE, "--json"))["round-robin"] == pytest.approx(2.5)


def test_where_no_machine_is_named_it_says_so(cli, write):
    write("log", *own_log(machine=None))
    assert means(cli(LINE, "--json"))["auto"] == pytest.approx(2)
    assert "does not say which machine ran 40 jobs" in cli(LINE).out


def test_a_log_that_the_simulation_cannot_explain_gets_no_verdict(cli, write):
    events = own_log()
    events[-1]["arrival"] += 3600
    write("log", *events)
    assert "No verdict: the simulation is too far" in cli(LINE).out
    write("log", *(each for each in own_log() if each.get("seq", 0) < 20))
    assert "No verdict: only 20 of the 40 jobs" in cli(LINE).out


@pytest.mark.parametrize("last", ["leave", "heartbeat"])
def test_a_machine_that_has_gone_takes_no_simulated_job(cli, write, last):
    def sign(name, time, kind="heartbeat"):
        return {"type": kind, "name": name, "instance": "1", "arrival": time}

    events = [each for each in own_log() if each.get("id", 0) % 2 or each["arrival"] < 100]
    events += [sign("slow", time) for time in range(0, 400, 5)]
    events += [*(sign("fast", time) for time in range(0, 95, 5)), sign("fast", 95, last)]
    write("log", *sorted(events, key=lambda event: event["arrival"]))
    # Ten jobs come before it goes, and fifteen after.
    assert means(cli(LINE, "--json"))["round-robin"] == pytest.approx((10 * 2 + 15 * 3) / 25)


def test_any_log_can_be_changed(cli, write):
    write("jobs.csv", "id,a,b", *(f"j{n},1,3" for n in range(8)))

    def loads(flags):
        rows = cli(f"compare jobs.csv --policies cheapest,round-robin --json {flags}").objects
        return next(row["loads"] for row in rows if row["policy"] == "round-robin")

    assert loads("--without a") == {"b": 24}
    assert loads("--traffic 1.5") == {"a": 6, "b": 18}
    assert loads("--add-machine c=b --add-machine d=a") == {"a": 2, "b": 6, "c": 6, "d": 2}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--without fats", '"fast"'),
        ("--without fast --without slow", "no machine"),
        ("--add-machine fast=slow", "there already"),
        ("--add-machine new", "gpu-3=gpu-1"),
        ("--traffic nan", "--traffic"),
        ("--pool defualt", '"default"'),
    ],
)
def test_a_change_that_does_not_fit_is_explained(cli, write, flags, words):
    write("log", *own_log(4))
    result = cli(f"{LINE} {flags}")
    assert (result.code, words in result.err.splitlines()[-1]) == (2, True)


@pytest.mark.parametrize("command", ["replay", "compare --policies auto"])
def test_only_the_machines_that_the_flag_names_are_used(cli, write, command):
    fleet = [{"type": "machine", "name": name} for name in "abc"]
    write("log", *fleet, *({"id": n, "cost": 1} for n in range(6)))
    result = cli(f"{command} log --machines a,b --json")
    assert result.objects[0]["loads"] == {"a": 3, "b": 3}
    assert "Left out 1 machine" in result.err


def test_each_pool_is_ranked_by_its_own_measure(cli, write):
    write("glbstream.toml", "[pools.shards]", "[pools.calls]", 'load = "open"')
    jobs = [{"id": n, "costs": {"a": 3, "b": 4}, "arrival": 9 * n} for n in range(4)]
    data = write("log", *(job | {"pool": p} for job in jobs for p in ("shards", "calls")))
    rows = cli("compare - --json", stdin=data.read_bytes()).objects
    shards, calls = ([row for row in rows if row["pool"] == p] for p in ("shards", "calls"))
    assert not any("response" in row for row in shards)
    assert (shards[0]["norm"], calls[0]["response"]["mean"]) == pytest.approx((math.hypot(9, 4), 3))
    assert "simultaneous" in {row["policy"] for row in shards} - {row["policy"] for row in calls}
    assert {row["pool"] for row in cli("compare log --json --pool calls").objects} == {"calls"}


def test_a_history_with_start_times_shows_the_real_waits_and_slots(cli, write):
    # Each machine runs two jobs at once, and each job waits 10 s for no reason that the log gives.
    rows = [f"{'ab'[n % 2]},{50 * (n // 4)},{50 * (n // 4) + 10},40" for n in range(40)]
    write("log", "host,arrival,start,took", *rows)
    line = "compare log --load queue --machine-column host --cost-column took --policies auto"
    assert means(cli(line, "--json")) == {"auto": 40, "as-it-ran": 50}
    assert cli(line).out.splitlines()[-1].startswith("No policy gives a clearly lower")


def test_a_history_warns_of_one_name_in_two_spellings(cli, write):
    write("log", "host,took", "gpu-a,1", "GPU-A,2", "gpu-b,3")
    result = cli("compare log --machine-column host --cost-column took --policies auto")
    assert '"GPU-A" and "gpu-a" are spelled differently' in result.err


def test_a_queue_pools_log_gets_no_verdict_as_another_pools(cli, write):
    write("log", {"type": "heartbeat", "name": "fast", "instance": "1"}, *own_log())
    assert cli("compare log --policies auto").out.endswith("Add --load queue.\n")


def test_a_report_says_that_it_is_a_simulation_and_repeats_the_warnings(cli, write):
    write("log", *own_log(machine=None), "garbage")
    page = cli(f"{LINE} --report -").out
    [pool] = json.loads(page.partition('type="application/json">')[2].partition("</script>")[0])
    for words in ("a simulation", "Rejected 1 row", "does not say which machine"):
        assert any(words in note for note in pool["notes"])


def test_replay_sees_each_job_to_its_logged_end_whatever_it_chooses(cli, write):
    # The logged pool took the last job first. The replay would start with the ones that never end.
    jobs = [{"id": n, "timeout": 1, "arrival": 0} for n in range(8)]
    reports = [
        {"id": 7, "seq": 0, "error": "once"},
        {"id": 7, "seq": 0, "error": "once"},
        {"id": 6, "seq": 1, "error": "for good", "retry": False},
        {"id": 7, "seq": 2, "result": "seven"},
        {"id": 5, "type": "cancel"},
        {"id": 4, "seq": 3, "result": "four"},
    ]
    later = [{"type": "done", "arrival": 100 * n} | each for n, each in enumerate(reports, 1)]
    write("log", *FLEET, *jobs, *later)
    result = cli("replay log --load queue --policy round-robin --results -")
    assert {r["id"]: (r["status"], r["offset"], r.get("result")) for r in result.objects} == {
        4: ("finished", 6, "four"),
        5: ("cancelled", 7, None),
        6: ("failed", 8, None),
        7: ("finished", 9, "seven"),
    }
    assert "replay's own" in result.err
    assert "4 jobs had not ended" in result.err


def test_replay_does_not_pass_off_the_logs_times_as_a_policys(cli, write):
    write("log", *own_log(4))
    result = cli("replay log --load open --policy hash --json")
    assert result.objects[0]["flow"]["response"] is None
    assert "glbstream compare" in result.err
