"""Files in the shapes that people have, which are easy to read wrongly and in silence."""

import datetime
import io
import json
import shlex

import pytest

from glbstream.traces import Needs

from ..cli.conftest import cli, write  # noqa: F401
from .conftest import QUEUED

# ruff: noqa: F811


def test_a_running_time_is_not_multiplied_by_processors(load):
    sacct = "JobID|Elapsed|NCPUS|CPUTimeRAW|NodeList\n1|00:01:00|4|240|big\n"
    swf = "; a comment\n1 0 0 60 4" + " -1" * 13
    assert load(sacct, machine_column="NodeList").jobs == [("1", {"big": 60})]
    for text in (sacct, swf):
        assert load(text).jobs == [("1", 240)]
        assert load(text, needs=Needs(seconds=True)).jobs == [("1", 60)]


@pytest.mark.parametrize("several", [["a", "b"], "a,b", "cn[1-3]", "gpu[01,04]", "['a', 'b']"])
def test_a_list_of_one_machine_is_that_machine_and_a_longer_one_is_named(load, several):
    hosts = [["ash"], "['elm']", "Tesla T4, 16GB", several, []]
    text = json.dumps([{"took": 1, "hosts": each} for each in hosts])
    log = load(text, cost_column="took", machine_column="hosts")
    assert [costs for _, costs in log.jobs] == [{"ash": 1}, {"elm": 1}, {"Tesla T4, 16GB": 1}]
    assert log.warned("several machines, such as")
    assert log.warned('no machine in column "hosts" are skipped: 1')


@pytest.mark.parametrize(("ids", "total"), [("Tâche", "Somme"), ("ID", "合計"), ("Nr", "")])
def test_row_numbers_and_sums_are_told_by_their_numbers(load, ids, total):
    log = load(
        f"{ids};Est;Ouest\n7;10,5;14\n8;20;18,5\n9;7;9\n{total};37,5;41,5\nMoyenne;12,5;13,83\n"
    )
    assert [name for name, _ in log.jobs] == ["7", "8", "9"]
    assert log.jobs[0][1] == {"Est": 10.5, "Ouest": 14}
    assert log.warned("on line 5 is skipped")


def test_a_column_of_sums_is_told_by_its_numbers(load):
    assert load("id,n1,n2,Summe\na,2,4,6\n").jobs == [("a", {"n1": 2, "n2": 4})]
    assert load("id,n1,n2,spare\na,2,4,7\n").jobs == [("a", {"n1": 2, "n2": 4, "spare": 7})]


@pytest.mark.parametrize(
    "rows", ["j1,1 j2,1 j3,1 big,3", "j1,1 j2,2 j3,4 j4,7", "a,1 b,2 c,3 d,6", "j1,1 j2,2 big,3"]
)
def test_a_job_may_equal_the_sum_of_those_above_it(load, rows):
    assert len(load("\n".join(["id,cost", *rows.split()])).jobs) == len(rows.split())


def test_rows_that_did_not_run_are_skipped(load):
    log = load(
        "state,from,to\nok,2025-03-04 09:00,2025-03-04 09:01\n"
        "übersprungen,2025-03-04 09:06:01,2025-03-04 09:06:00\nskipped,2025-03-04 09:06,\n",
        start_column="from",
        end_column="to",
    )
    assert (log.jobs, log.rejected) == ([(0, 60)], [])
    assert log.warned("end just before they start")


def test_whole_numbers_may_have_a_point(load):
    text = '{"id": 8.0, "cost": 2, "priority": 5.0}\n{"type": "done", "id": 8, "seq": 0.0}'
    job, done = (entry.event for entry in load(text, needs=QUEUED).entries)
    assert repr((job.id, job.priority, done.seq)) == "(8, 5, 0)"


@pytest.mark.parametrize("own", [{"user_id": 17}, {"gpu0": 4}, {"note": "x"}, {"tags": [{}]}])
def test_an_event_stays_one_whatever_else_it_holds(load, own):
    for fields, payload in (({"payload": 1}, 1), ({"kind": "k"}, own)):
        [entry] = load(json.dumps({"id": 8, **fields, **own}), needs=QUEUED).entries
        job = entry.event
        assert (job.id, job.cost, job.costs) == (8, None, None)
        assert json.loads(bytes(job.payload)) == payload


def test_nanoseconds_deep_inside_parquet(load):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    times = [("at", pa.list_(pa.timestamp("ns"))), ("for", pa.duration("ns"))]
    inner = pa.array([{"at": [1_001], "for": 2_500_000_001}], pa.struct(times))
    parquet.write_table(pa.table({"id": ["a"], "more": inner}), file := io.BytesIO())
    assert load(file.getvalue(), cost_column="more.for").jobs == [("a", 2.5)]


def test_a_workbooks_time_of_a_day_or_more(load):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["cost"])
    hours = [2, 24, 25.5, 24 * 70]
    for row, each in enumerate(hours, 2):
        book.active.cell(row, 1, each / 24).number_format = "h:mm:ss"
    book.save(file := io.BytesIO())
    expected = [datetime.timedelta(hours=each).total_seconds() for each in hours]
    assert [cost for _, cost in load(file.getvalue()).jobs] == expected


RUNS = [{"name": f"t{n}", "runtime": 1 + n % 3, "worker": "abc"[n % 3]} for n in range(12)]
PLANNED = [{"id": n, "after": []} for n in range(20)]
NESTED = {"plan": {"design": {"steps": PLANNED}, "run": {"total_seconds": 9, "steps": RUNS}}}
SPANS = [{"restart_count": 0, "start_time": 17e8 + n, "end_time": 17e8 + 2 * n} for n in range(9)]
AS_HISTORY = "--cost-column runtime --machine-column worker"


@pytest.mark.parametrize(
    ("records", "source", "flags"),
    [
        (RUNS, "log", AS_HISTORY),
        (RUNS, "-", AS_HISTORY),
        ([NESTED], "log", f"{AS_HISTORY} --records plan.run.steps"),
        ([{"planned": PLANNED, "ran": RUNS}], "log", f"{AS_HISTORY} --records ran"),
        (SPANS, "log", "--start-column start_time --end-column end_time --machines 4"),
    ],
)
def test_advice_has_been_tried(cli, write, records, source, flags):
    data = write("log", *records).read_bytes()
    advice = cli(f"compare {source}", stdin=data).err.partition("Try: glbstream ")[2]
    assert shlex.split(advice) == ["compare", source, *flags.split()]
    assert cli(advice, "--policies", "greedy", stdin=data).code == 0


def test_no_advice_is_better_than_a_command_that_fails(cli, write):
    write("log.csv", "name,duration", "a,-1", "b,-2")
    result = cli("compare log.csv")
    assert (result.code, "Try:" in result.err) == (2, False)
