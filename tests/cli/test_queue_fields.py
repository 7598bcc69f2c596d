"""`compare --load queue` with needs, dependencies, limits, owners and pauses."""

import pytest

from .test_what_if import means

LINE = "compare log --load queue --policies auto"
SACCT = "JobID|Submit|Elapsed|{}", "{}|2025-01-01T00:00:00|00:00:10|{}"


def mean(cli, flags):
    return means(cli(f"{LINE} --json {flags}"))["auto"]


def jobs(count=4, **fields):
    return [{"id": n, "cost": 10, "arrival": 0} | fields for n in range(count)]


def table(header, cells, form=("id,cost,arrival,{}", "{},10,0,{}")):
    return [form[0].format(header), *(form[1].format(n, cells) for n in range(1, 5))]


@pytest.mark.parametrize(
    "lines",
    [
        jobs(needs={"gpu": 2}),
        jobs(needs=[{"gpu": 2}, {"cpu": 99}]),
        table("gpus", "2"),
        table("num_gpu,cpus", "0,4"),
        table("cpu_milli", "4000"),
        table("memory", "8GiB"),
        table("Memory (MiB)", "8192"),
        table("mem_gb", "8"),
        table("needs.disk", "5"),
        table("needs", "gpu=2 cpu=1"),
        table("NCPUS", "4", SACCT),
        table("NCPUS|ReqMem", "2|4096Mc", SACCT),
        table("ReqMem", "8Gn", SACCT),
        table("ReqTRES|AllocTRES", "cpu=1,gres/gpu=1|billing=9,cpu=1,gres/gpu:a100=2", SACCT),
        table("AllocTRES|ReqTRES", "|cpu=1,mem=8G,node=1", SACCT),
        [f"{n} 0 0 10 4" + " -1" * 13 for n in range(1, 5)],
    ],
)
def test_needs_are_read_and_two_of_these_jobs_fit_at_once(cli, write, lines):
    write("log", *lines)
    rows = cli(f"{LINE} --json --machines box:cpu=8:gpu=4:memory=16GiB:disk=10").objects
    assert rows[0]["response"]["mean"] == (10 + 10 + 20 + 20) / 4
    assert rows[0]["response"]["utilisation"] == pytest.approx(1, abs=0.1)


def test_without_sizes_each_job_takes_a_slot_and_that_is_said(cli, write):
    write("log", *table("gpus", "2"))
    assert mean(cli, "--machines 4") == 10
    assert '"gpu", and no machine says how much' in cli(f"{LINE} --machines 4").err
    write("glbstream.toml", "[pools.default]", 'machines = [{name="a", slots=9, has={gpu=2}}]')
    assert mean(cli, "") == 25


def test_columns_called_cpu_and_gpu_are_machines_when_nothing_else_is_the_cost(cli, write):
    write("log", "id,cpu,gpu", "a,9,2")
    assert mean(cli, "") == 2


def test_a_job_that_fits_no_machine_is_named(cli, write):
    write("log", *jobs(9, needs={"gpu": 1}), {"id": "wide", "cost": 1, "needs": {"gpu": 8}})
    assert "line 10: no_machine: No machine has what" in cli(f"{LINE} --machines 2:gpu=4").err


def test_a_history_gives_each_machine_what_its_jobs_needed_at_once(cli, write):
    # Eight narrow jobs ran at once, but only one wide job at a time. Slots alone would run eight.
    rows = [f"{m},0,0,50,1" for m in "ab" for _ in range(8)]
    rows += [f"{m},100,{100 + 50 * n},50,8" for m in "ab" for n in range(8)]
    write("log", "host,arrival,start,took,cpus", *rows)
    flags = "--machine-column host --cost-column took"
    found = means(cli(f"{LINE} --json {flags}"))
    assert found == pytest.approx(dict.fromkeys(["auto", "as-it-ran"], (50 + 225) / 2))
    assert 'as much "cpu" as its jobs needed at once' in cli(f"{LINE} {flags}").err


@pytest.mark.parametrize(
    ("lines", "settings", "expected"),
    [
        ([job | {"after": [job["id"] - 1] if job["id"] else []} for job in jobs()], "", 25),
        (["id,cost,after", "a,10,", "b,10,a", "c,10,a", "d,10,b c"], "", 20),
        (jobs(uses=["api"]), "limits.api = { at_once = 2 }", 15),
        (jobs(uses=["api"]), "limits.api = { per_second = 0.01 }", 160),
        (jobs(uses=["api"]), "", 10),
        ([{"type": "pause", "arrival": 0}, *jobs(), {"type": "resume", "arrival": 7}], "", 17),
        (jobs(batch=32, owner={"name": "x"}), "", 10),
    ],
)
def test_what_holds_a_job_back_is_simulated(cli, write, lines, settings, expected):
    write("log", *lines)
    write("glbstream.toml", "[pools.default]", settings)
    assert mean(cli, "--machines 4") == pytest.approx(expected)


def test_a_join_of_more_jobs_than_one_event_wakes(cli, write):
    write("log", {"id": "root", "cost": 10}, *jobs(600, after=["root"]))
    assert mean(cli, "--machines a:slots=600") == pytest.approx((10 + 600 * 20) / 601)


def test_owners_share_the_fleet(cli, write):
    late = [{"id": f"b{n}", "cost": 10, "arrival": 1, "owner": "b"} for n in range(20)]
    write("log", *(job | {"cost": 1, "owner": "a"} for job in jobs(200)), *late)
    shared = mean(cli, "--machines 1")
    write("glbstream.toml", "[pools.default]", "shares = { b = 100 }")
    # The long jobs then go first, and each of the short ones waits about 100 s longer.
    assert mean(cli, "--machines 1") > shared + 50


def test_a_shared_queue_is_no_rival_where_it_would_break_the_rules(cli, write):
    write("log", *jobs(needs={"gpu": 2}))
    result = cli("compare log --load queue --machines 1:gpu=2 --json")
    assert set(means(result).values()) == {25}
    assert "shared-queue" not in means(result)
    assert "stands in" in result.err


def test_an_open_pool_says_that_it_leaves_needs_out(cli, write):
    write("log", *jobs(needs={"gpu": 2}))
    result = cli("compare log --load open --machines 4 --policies auto --json")
    assert (means(result), "without its jobs'" in result.err) == ({"auto": 10}, True)


def pipeline():
    """A pool's own log. Two cards run the two halves of each film, and then one joins them."""
    events = [{"type": "machine", "name": "box", "slots": 8, "has": {"gpu": 2}, "arrival": 0}]
    for film in range(12):
        start, halves = 100 * film, [f"{film}a", f"{film}b"]
        job = {"needs": {"gpu": 1}, "batch": f"film-{film}", "owner": 7, "arrival": start}
        done = {"type": "done", "machine": "box", "seconds": 10}
        # Each join has the same id, and follows a job that retention has removed.
        events += [job | {"id": half} for half in halves]
        events += [job | {"id": "join", "after": [*halves, "gone"]}]
        events += [done | {"id": half, "arrival": start + 10} for half in halves]
        events += [done | {"id": "join", "arrival": start + 20}]
    return events


@pytest.mark.parametrize(
    ("change", "expected"),
    [("", 40 / 3), ("--add-machine new=box", 40 / 3), ("--machines box:gpu=1", 20)],
)
def test_a_pools_own_log_keeps_its_needs_and_dependencies(cli, write, change, expected):
    write("log", *pipeline())
    found = means(cli(f"{LINE} --json {change}"))
    assert (found["auto"], found["as-it-ran"]) == pytest.approx((expected, 40 / 3))


def test_a_pools_own_log_keeps_its_pauses_and_peaks_of_memory(cli, write):
    events = [{"type": "machine", "name": "box", "slots": 2, "has": {"memory": 100}, "arrival": 0}]
    for n in range(0, 40, 2):
        pair = [{"id": n + k, "needs": {"memory": "auto"}, "arrival": 50 * n} for k in (0, 1)]
        pause = {"type": "pause", "arrival": 50 * n}
        events += [pause, *pair, {"type": "resume", "arrival": 50 * n + 5}]
        done = {"type": "done", "machine": "box", "seconds": 10, "memory": 70}
        events += [done | {"id": n + k, "arrival": 50 * n + 15 + 10 * k} for k in (0, 1)]
    write("log", *events)
    found = means(cli(f"{LINE} --json"))
    assert found["as-it-ran"] == 20
    assert found["auto"] == pytest.approx(20, abs=0.3)  # The first pair's peak is not yet known.
