"""Real logs, read with no format named, against counts made here with plain string handling."""

import csv
import gzip
import json

import pytest

from glbstream.errors import InputError

from .conftest import read_path

pytestmark = pytest.mark.traces


def assert_costs(log, costs):
    assert len(log.jobs) == len({name for name, _ in log.jobs}) == len(costs) > 0
    assert sum(cost for _, cost in log.jobs) == pytest.approx(sum(costs), rel=1e-12)


@pytest.mark.parametrize(("name", "jobs"), [("NASA-iPSC-1993-3.1-cln", 18239), ("hpc2n", 3170)])
def test_swf(traces, name, jobs):
    path = traces / "swf" / f"{name}.swf"
    lines = [line for line in path.read_text("latin-1").splitlines() if not line.startswith(";")]
    rows = [[float(cell) for cell in line.split()] for line in lines if line.strip()]
    costs = [row[3] * (row[7] if row[4] == -1 else row[4]) for row in rows if row[3] >= 0]
    log = read_path(path)
    assert_costs(log, costs)
    assert len(log.entries) == len(rows) == jobs


def seconds(elapsed):
    days, _, clock = elapsed.rpartition("-")
    hours, minutes, rest = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + rest


@pytest.mark.parametrize(
    ("name", "header", "elapsed", "cpus"),
    [
        ("slurm2sql_test-data1.csv", 1, 8, 21),
        ("tdhock_job13936577.csv.gz", 1, 4, None),
        ("xdmod_phillips.log", 0, 14, 18),
    ],
)
def test_sacct(traces, name, header, elapsed, cpus):
    path = traces / "sacct" / name
    content = gzip.decompress(path.read_bytes()) if name.endswith(".gz") else path.read_bytes()
    rows = [line.split("|") for line in content.decode().splitlines()[header:]]
    jobs = [row for row in rows if "." not in row[0]]
    log = read_path(path)
    assert_costs(log, [seconds(row[elapsed]) * (int(row[cpus]) if cpus else 1) for row in jobs])
    assert not log.rejected
    numbered = read_path(path, id_column="1", cost_column=str(elapsed + 1))
    assert_costs(numbered, [seconds(row[elapsed]) for row in jobs])


@pytest.mark.parametrize("spread", ["hihi", "hilo", "lohi", "lolo"])
@pytest.mark.parametrize("kind", "cis")
def test_braun(traces, kind, spread):
    path = traces / "braun-512x16" / f"u_{kind}_{spread}.0"
    numbers = [float(word) for word in path.read_text().split()]
    machines = tuple(f"m{n}" for n in range(16))
    jobs = [(n, dict(zip(machines, numbers[16 * n :], strict=False))) for n in range(512)]
    assert read_path(path).jobs == read_path(path, machines=machines).jobs == jobs


def test_durations(traces):
    path = traces / "ci-durations" / "pgmpy.test_durations"
    assert read_path(path).jobs == list(json.loads(path.read_bytes()).items())


@pytest.mark.parametrize(
    ("name", "cost", "others"),
    [
        (
            "azure-llm-2023/AzureLLMInferenceTrace_code.csv",
            "GeneratedTokens",
            {"arrival_column": "TIMESTAMP"},
        ),
        (
            "alibaba-gpu-2023/openb_pod_list_gpuspec33.csv",
            "cpu_milli",
            {"id_column": "name", "arrival_column": "creation_time"},
        ),
        ("alibaba-gpu-2023/openb_node_list_all_node.csv", "memory_mib", {"id_column": "sn"}),
    ],
)
def test_other_tables_need_their_columns_named(traces, name, cost, others):
    rows = list(csv.DictReader((traces / name).read_text().splitlines()))
    for options in ({}, others):
        with pytest.raises(InputError, match="--cost-column") as caught:
            read_path(traces / name, **options)
        assert all(column in str(caught.value) for column in rows[0])
    log = read_path(traces / name, cost_column=cost, **others)
    assert_costs(log, [float(row[cost]) for row in rows])
    assert (None not in log.times) == ("arrival_column" in others)


def test_a_table_with_no_header(traces):
    path = traces / "gavel" / "msr_ed69ec.trace"
    rows = [line.split("\t") for line in path.read_text().splitlines()]
    log = read_path(path, cost_column="5", arrival_column="6")
    assert_costs(log, [float(row[4]) for row in rows])
    assert log.times == [float(row[5]) for row in rows]
