"""sacct output, the Standard Workload Format, and etc matrices."""

import json

import pytest

from .conftest import TIMED


@pytest.mark.parametrize(
    ("text", "jobs"),
    [
        (
            "JobID|Elapsed|NCPUS\n1|1-00:00:01|2\n1.batch|00:00:01|2\n1.0|00:00:01|2",
            [("1", 172802)],
        ),
        ("JobID|Elapsed|NCPUS|CPUTimeRAW|\n7_1|00:00:10|2|19|", [("7_1", 19)]),
        ("jobid|elapsed|reqcpus|alloccpus\n7+0|01:10|1|3", [("7+0", 210)]),
        ("JobID|ElapsedRaw|AllocCPUS\n1|10|2K", [("1", 20480)]),
        ('"JobID"|"Elapsed"\n"1"|"00:01:00"', [("1", 60)]),
        ("JobID|CPUTime\n1|00:01:00", [("1", 60)]),
        ("JobID|Start|End\n1|2024-01-01T00:00:00|2024-01-01T00:01:00", [("1", 60)]),
        ("JobName|Elapsed\na|00:00:05\nbatch|00:00:05\nb|00:00:06", [(0, 5), (1, 6)]),
        ('JobID|JobName|Elapsed\n1|"a|b|00:00:05\n2|c"|00:00:06', [("1", 5), ("2", 6)]),
        ('JobID,JobName,Elapsed\n1,"a,b",00:00:05\n1.0,c,00:00:05', [("1", 5)]),
        (
            "       JobID    JobName  AllocCPUS    Elapsed \n"
            "------------ ---------- ---------- ---------- \n"
            "12              my  job          4 1-00:00:00 \n"
            "12.extern                        4   00:00:10 \n",
            [("12", 345600)],
        ),
    ],
)
def test_sacct(load, text, jobs):
    log = load(text)
    assert (log.jobs, log.rejected) == (jobs, [])


def test_sacct_submit_times_and_bad_rows(load):
    log = load(
        "JobID|Submit|Elapsed\n1|1970-01-02T00:00:00|00:00:01\n2|Unknown|00:00:00\n3||INVALID\n"
    )
    assert log.times == [86400, None, None]
    assert log.rejected == [(4, "invalid")]
    assert log.warned("assumed to have one")


def test_each_run_of_a_requeued_job_is_a_job(load):
    log = load("JobID|CPUTimeRAW\n5|1\n6|2\n5|3\n5|4\n")
    assert log.jobs == [("5", 1), ("6", 2), ("5#2", 3), ("5#3", 4)]
    assert log.warned("ids repeat")


def test_sacct_with_no_header(load, refusal):
    text = "1|a|00:00:05\n1.batch|batch|00:00:05\n2|b|00:00:07\n"
    assert "--cost-column" in refusal(text)
    assert load(text, id_column="1", cost_column="3").jobs == [("1", 5), ("2", 7)]
    assert load(text, cost_column="3").jobs == [(0, 5), (1, 7)]


def test_sacct_with_no_times(refusal):
    assert "Elapsed" in refusal("JobID|JobName|AllocCPUS|State\n1|a|2|COMPLETED\n")


def fixed_width(*rows):
    """As sacct prints it: a value is padded by bytes to ten, and a time is never cut."""
    header = ("JobID", "JobName", "Elapsed", "CPUTime", "NCPUS")
    lines = (header, ("-" * 10,) * 5, *rows)
    cells = ([cell if isinstance(cell, bytes) else cell.encode() for cell in row] for row in lines)
    return b"".join(b"".join(b"%10b " % cell for cell in row) + b"\n" for row in cells)


@pytest.mark.parametrize("name", ["a b", "", "größe", "計算", "ééééé", "éééé".encode() + b"\xc3+"])
@pytest.mark.parametrize("days", [1, 20, 300])
def test_sacct_with_overflowing_columns_and_padding_by_bytes(load, name, days):
    log = load(fixed_width(("7", name, f"{days}-00:00:00", f"{days * 64}-00:00:00", "64")))
    assert log.jobs == [("7", days * 86400 * 64)]


def test_a_table_padded_by_letters(load):
    assert load("id      cost\n------  ----\nüüüüüü     5\né é é     12\n").jobs == [
        ("üüüüüü", 5),
        ("é é é", 12),
    ]


@pytest.mark.parametrize(
    ("fields", "cells", "cpus"),
    [
        ("AllocTRES", "billing=9,cpu=3,gres/gpu=1", 3),
        ("ReqCPUS|AllocTRES", "1|cpu=4", 4),
        ("AllocTRES|ReqTRES", "|cpu=5,mem=1G", 5),
        ("NCPUS|AllocTRES", "2|cpu=4", 2),
    ],
)
def test_sacct_cpus(load, fields, cells, cpus):
    log = load(f"JobID|Elapsed|{fields}\n1|00:01:00|{cells}\n")
    assert (log.jobs, log.warnings) == ([("1", 60 * cpus)], [])


@pytest.mark.parametrize("tres", ["billing=3+", "cpu=12+"])
def test_sacct_cpus_that_are_cut_short(load, tres):
    assert "--parsable2" in load(f"JobID|Elapsed|AllocTRES\n1|00:01:00|{tres}\n").messages[0]


def test_sacct_says_what_it_assumes(load):
    log = load(
        "JobID|State|Elapsed|NCPUS\n1|FAILED|00:00:05|\n2|PENDING|00:00:00|2\n3|RUNNING|00:00:04|2\n"
    )
    assert log.jobs == [("1", 5), ("2", 0), ("3", 8)]
    assert all(map(log.warned, ("assumed to have one: 1", "pending", "still running")))
    log = load(
        "JobID|Start|End\n1|1700000000|1700000009\n2|1700000000|Unknown\n3|None|1700000009\n"
    )
    assert (log.jobs, log.rejected) == ([("1", 9)], [])
    assert log.warned("not ended are skipped: 2")


def test_sacct_with_relative_times(load):
    text = "JobID|Submit|Elapsed\n1|Ystday 23:00|00:00:05\n2|08:00:00|00:00:06\n"
    assert load(text).jobs == [("1", 5), ("2", 6)]
    assert len(load(text, needs=TIMED).rejected) == 2
    assert "SLURM_TIME_FORMAT" in load("JobID|Start|End\n1|Ystday 23:00|08:00:00\n").messages[0]


@pytest.mark.parametrize(
    "text",
    [
        "JobID|Comment|Elapsed\n1|a\nb\n\n7 c|00:00:05\n2||00:00:06\n",
        "JobID|Comment|Elapsed|\n1|a\nb|00:00:05|\n2|c\nd|00:00:06|\n",
        "JobID|Elapsed|SubmitLine\n1|00:00:05|a\nb\n2|00:00:06|c\n",
    ],
)
def test_sacct_with_line_breaks_in_a_field(load, text):
    log = load(text)
    assert (log.jobs, log.rejected) == ([("1", 5), ("2", 6)], [])


def test_a_cut_row_of_sacct_takes_no_other_with_it(load):
    log = load("JobID|JobName|Elapsed\n1|a\n2|b|00:00:06\n3|c|00:00:07\n")
    assert (log.jobs, log.rejected) == ([("2", 6), ("3", 7)], [(2, "invalid")])


@pytest.mark.parametrize("indent", [None, 2])
def test_sacct_as_json(load, indent):
    def job(number, elapsed, state, allocated):
        return {
            "job_id": number,
            "nodes": "n1",
            "required": {"CPUs": 1},
            "state": {"current": state},
            "steps": [{"step": {"id": "1.batch"}, "time": {"elapsed": 99}}],
            "time": {"elapsed": elapsed, "submission": 50},
            "tres": {"allocated": allocated},
        }

    jobs = [
        job(1, 10, "COMPLETED", [{"type": "mem", "count": 99}, {"type": "cpu", "count": 4}]),
        job(2, {"set": True, "number": 7}, ["RUNNING"], []),
    ]
    text = json.dumps({"meta": {}, "warnings": [{"description": "x"}], "jobs": jobs}, indent=indent)
    log = load(text)
    assert (log.jobs, log.times) == ([("1", 40), ("2", 7)], [50, 50])
    assert log.warned("still running")
    assert len(load(f"{text}\n{text}").jobs) == 4
    assert load(text, machine_column="nodes").jobs == [("1", {"n1": 10})]


def test_sacct_as_a_history(load):
    log = load(
        "JobID|JobName|Elapsed|NodeList\n1|a|00:00:05|n1\n2|a|00:00:05|n[1-2]\n"
        "3|b|00:00:00|None assigned\n",
        machine_column="NodeList",
        kind_column="JobName",
    )
    assert [(e.event.costs, e.event.kind) for e in log.entries] == [({"n1": 5}, "a")]
    assert log.warned('several machines, such as "n[1-2]"')


def test_fields_that_other_tools_have_too_do_not_make_sacct(refusal):
    assert "--cost-column secs" in refusal("secs\tmax_rss\tcpu_time\n5\t100\t20\n")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("01/02/2024 03:04:05;Q;7.pbs;queue=a\n01/02/2024 03:04:06;E;7.pbs;user=b\n", "PBS"),
        ("=" * 60 + "\nqname        all.q\nhostname     n1\nru_wallclock 5s\n", "SGE"),
        ("# Version: 8\nall.q:n1:g:u:job:7:sge:0:100:110:120:0:0:10" + ":0" * 31 + "\n", "SGE"),
        ('"JOB_FINISH" "10.1" 1700000000 7 100 33554434 1\n', "LSF"),
        ("000 (007.000.000) 2024-01-02 03:04:05 Job submitted from host\n...\n", "HTCondor"),
        ('Owner = "u"\nRemoteWallClockTime = 5.0\n', "HTCondor"),
    ],
)
def test_other_schedulers_are_named_with_a_way_on(refusal, text, name):
    assert name in refusal(text)
    assert "--cost-column" in refusal(text)


def swf(job, submit, run, processors, requested=-1, status=1):
    return f" {job} {submit} 0 {run} {processors} -1 -1 {requested} -1 -1 {status}{' -1' * 7}\n"


@pytest.mark.parametrize("header", ["", "; MaxJobs: 99\n;\n", "# a grid\n# Job Submit\n"])
def test_swf(load, header):
    log = load(header + swf(1, 0, 10, 4) + swf(2, 5, 10, -1, 3) + swf(3, -1, 0, 2))
    assert log.jobs == [("1", 40), ("2", 30), ("3", 0)]
    assert (log.times, log.rejected) == ([0, 5, None], [])


def test_swf_bad_rows(load):
    log = load(swf(1, 0, -1, 4) + swf(2, 0, 5, -1) + swf(3, 0, 1, 1) + "4 0 0 5\n")
    assert log.jobs == [("3", 1)]
    assert log.rejected == [(1, "invalid"), (2, "invalid"), (4, "invalid")]


def test_swf_partial_runs_count_once(load):
    log = load(swf(1, 0, 10, 1) + swf(1, 0, 4, 1, status=2) + swf(1, 0, 6, 1, status=3))
    assert log.jobs == [("1", 10)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2 3\n1\n0\n3.5\n4\ninf\n6\n", {}),
        ("2 3\n1 0 3.5\n4 inf 6\n", {}),
        ("2 3\n1 0 3.5 4\ninf 6\n", {}),
        ("# costs\n1\t0\t3.5\n4\t-\t6\n", {}),
        ("1\n0\n3.5\n4\nNA\n6\n", {"machines": ("m0", "m1", "m2")}),
        ("1,0,3.5\n4,,6\n", {"format": "etc"}),
        ("1;0;3,5\n4;;6\n", {"format": "etc"}),
    ],
)
def test_etc(load, text, options):
    assert load(text, **options).jobs == [
        (0, {"m0": 1, "m1": 0, "m2": 3.5}),
        (1, {"m0": 4, "m2": 6}),
    ]


def test_etc_on_two_machines(load):
    names = ("a", "b")
    assert load("1 2\n5 6\n", machines=names).jobs == [(0, {"a": 5, "b": 6})]
    assert load("9 2\n5 6\n", machines=names).jobs == [(0, {"a": 9, "b": 2}), (1, {"a": 5, "b": 6})]


def test_a_wide_matrix_is_not_swf(load):
    assert load("5 " * 18 + "\n").jobs == [(0, {f"m{n}": 5 for n in range(18)})]


def test_a_bad_number_shifts_no_other(load):
    log = load("2 2\n1\nx\n3\n4\n")
    assert (log.jobs, log.rejected) == ([(1, {"m0": 3, "m1": 4})], [(2, "invalid")])


def test_the_size_of_braun_is_assumed_aloud(load):
    log = load("".join(f"{n}\n" for n in range(8192)))
    assert log.jobs[511] == (511, {f"m{n}": 8176 + n for n in range(16)})
    assert log.warned("512 jobs on 16 machines")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("1\n2\n3\n", {}, "--machines"),
        ("1\n" * 8193, {}, "--machines"),
        ("1\n2\n3\n", {"machines": ("a", "b")}, "1 of its 2 costs"),
        ("3 2\n1\n2\n3\n4\n", {}, "promises 3 jobs"),
        ("1 3\n1\n2\n3\n", {"machines": ("a", "b")}, "--machines gives 2"),
        ("1 99999999999\n1\n", {}, "10,000"),
        ("1 50\n2 60\n3 70\n", {}, "ids or costs"),
        ("2 2 1\n2\n0 7 1 8\n0 5 1 6\n", {}, "not a plain matrix"),
    ],
    ids=range(8),
)
def test_etc_refusals(refusal, text, options, words):
    assert words in refusal(text, **options)
