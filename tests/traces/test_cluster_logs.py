"""sacct output, the Standard Workload Format, and etc matrices."""

import pytest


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


def swf(job, submit, run, processors, requested=-1, status=1):
    return f" {job} {submit} 0 {run} {processors} -1 -1 {requested} -1 -1 {status}{' -1' * 7}\n"


@pytest.mark.parametrize("header", ["", "; MaxJobs: 99\n;\n"])
def test_swf(load, header):
    log = load(header + swf(1, 0, 10, 4) + swf(2, 5, 10, -1, 3) + swf(3, -1, 0, 2))
    assert log.jobs == [("1", 40), ("2", 30), ("3", 0)]
    assert log.times == [0, 5, None]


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
    ],
    ids=range(7),
)
def test_etc_refusals(refusal, text, options, words):
    assert words in refusal(text, **options)
