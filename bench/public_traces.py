"""Public job data as jobs and fleets, from GLB_TRACES. docs/results/quality.md has the sources."""

import csv
import functools
import json
import os
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from glbstream.events import Job
from glbstream.traces import ReadOptions, read

GPUS = ("k80", "p100", "v100")
MachineTable = dict[str, Any]


class Trace(NamedTuple):
    """Jobs with their arrivals in seconds (0 where the data has none), and a pool's `machines`."""

    arrivals: list[tuple[float, Job]]
    machines: list[MachineTable]

    @property
    def jobs(self) -> list[Job]:
        return [job for _, job in self.arrivals]


def folder() -> Path:
    if not (named := os.environ.get("GLB_TRACES")):
        raise SystemExit(
            "This needs public job data. Set GLB_TRACES, as docs/results/quality.md describes."
        )
    return Path(named)


def gavel(root: Path | None = None, each: int = 4) -> Trace:
    """Training jobs with their seconds on each type of GPU, and `each` machines of each type."""
    root = (root or folder()) / "gavel"
    rates = json.loads((root / "simulation_throughputs.json").read_text())
    arrivals = []
    for number, line in enumerate((root / "msr_ed69ec.trace").read_text().splitlines()):
        kind, _, _, _, steps, arrival, _ = line.split("\t")
        speeds = {gpu: rates[gpu][repr((kind, 1))]["null"] for gpu in GPUS}
        costs = {gpu: int(steps) / speed for gpu, speed in speeds.items() if speed > 0}
        arrivals.append((float(arrival), Job(f"j{number}", costs=costs)))
    machines = [{"name": f"{gpu}-{i}", "group": gpu} for gpu in GPUS for i in range(each)]
    return Trace(arrivals, machines)


def braun() -> list[tuple[Trace, dict[str, str]]]:
    """The twelve matrices, each with its row of braun-bounds.csv."""
    machines = _named([f"m{i}" for i in range(16)])
    options = ReadOptions(format="etc", machines=tuple(table["name"] for table in machines))
    return [
        (Trace(_read(f"braun-512x16/{row['file']}", options), machines), row)
        for row in _rows("braun-bounds.csv")
    ]


def mip() -> Trace:
    """Problems as jobs, and as machines the solvers, each an option where it finished."""
    text = (folder() / "aslib" / "MIP-2016.algorithm_runs.arff").read_text()
    costs: dict[str, dict[str, float]] = defaultdict(dict)
    for problem, _, solver, seconds, status in csv.reader(text.partition("@DATA")[2].split()):
        if status == "ok":
            costs[problem][solver] = float(seconds)
    solvers = sorted({solver for row in costs.values() for solver in row})
    return Trace([(0.0, Job(name, costs=row)) for name, row in costs.items()], _named(solvers))


def azure() -> Trace:
    """LLM requests. A generated token is taken to cost as much as 20 tokens of context."""
    arrivals = []
    for number, row in enumerate(_rows("azure-llm-2023/AzureLLMInferenceTrace_code.csv")):
        time = datetime.fromisoformat(row["TIMESTAMP"]).replace(tzinfo=UTC).timestamp()
        cost = float(row["ContextTokens"]) + 20 * float(row["GeneratedTokens"])
        arrivals.append((time, Job(number, cost)))
    return Trace(arrivals, mixed_fleet())


def nasa() -> Trace:
    return Trace(_read("swf/NASA-iPSC-1993-3.1-cln.swf", ReadOptions("swf")), mixed_fleet())


def hpc2n() -> Trace:
    return Trace(_read("swf/hpc2n.swf", ReadOptions("swf")), mixed_fleet())


def durations() -> Trace:
    arrivals = _read("ci-durations/pgmpy.test_durations", ReadOptions("durations"))
    return Trace(arrivals, mixed_fleet(each=1))


def alibaba(every: int = 16) -> Trace:
    """Pods with an option for each node that they fit, on one node in `every`.

    Each resource of a node is a machine, with its capacity as speed.
    """
    nodes = {
        row["sn"]: (row["model"], _resources(row, 1000 * int(row["gpu"])))
        for row in _rows("alibaba-gpu-2023/openb_node_list_all_node.csv")[::every]
    }

    @functools.cache
    def options(models: str, **needs: float) -> list[dict[str, float]]:
        return [
            {f"{node}/{resource}": need for resource, need in needs.items()}
            for node, (model, has) in nodes.items()
            if (not models or model in models.split("|"))
            and all(need <= has.get(resource, 0) for resource, need in needs.items())
        ]

    arrivals = []
    for row in _rows("alibaba-gpu-2023/openb_pod_list_gpuspec33.csv"):
        needs = _resources(row, int(row["num_gpu"]) * int(row["gpu_milli"]))
        if fits := options(row["gpu_spec"], **needs):
            arrivals.append((float(row["creation_time"]), Job(row["name"], options=fits)))
    machines = [
        {"name": f"{node}/{resource}", "speed": capacity}
        for node, (_, has) in nodes.items()
        for resource, capacity in has.items()
    ]
    return Trace(arrivals, machines)


def alibaba_pods() -> tuple[list[tuple[str, dict[str, int]]], list[tuple[str, dict[str, int]]]]:
    """What each node has and each pod needs: thousandths of cores and of cards, and MiB."""

    def amounts(row: dict[str, str], gpu: int) -> dict[str, int]:
        return {"cpu": int(row["cpu_milli"]), "memory": int(row["memory_mib"]), "gpu": gpu}

    nodes = _rows("alibaba-gpu-2023/openb_node_list_all_node.csv")
    pods = _rows("alibaba-gpu-2023/openb_pod_list_gpuspec33.csv")
    return (
        [(row["sn"], amounts(row, 1000 * int(row["gpu"]))) for row in nodes],
        [(row["name"], amounts(row, int(row["num_gpu"]) * int(row["gpu_milli"]))) for row in pods],
    )


def mixed_fleet(each: int = 4) -> list[MachineTable]:
    return [{"name": f"x{speed}-{i}", "speed": speed} for speed in (1, 2, 4) for i in range(each)]


def _resources(row: dict[str, str], gpu: int) -> dict[str, float]:
    amounts = {"cpu": int(row["cpu_milli"]), "mem": int(row["memory_mib"]), "gpu": gpu}
    return {resource: float(amount) for resource, amount in amounts.items() if amount}


def _named(names: list[str]) -> list[MachineTable]:
    return [{"name": name} for name in names]


def _rows(path: str) -> list[dict[str, str]]:
    with (folder() / path).open(newline="") as file:
        return list(csv.DictReader(file))


def _read(path: str, options: ReadOptions) -> list[tuple[float, Job]]:
    entries = read(str(folder() / path), options)
    return [(time or 0.0, event) for event, _, time in entries if isinstance(event, Job)]
