"""What operators paste: the systemd unit, the image and the query that scales a fleet."""

import configparser
import json
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import typer.main

from glbstream import Job, Machine
from glbstream.cli import build
from glbstream.events import Heartbeat, Leave, Tick

from ..conftest import ROOT, tool
from ..diagnostics.rig import Rig
from ..views.test_terminal import exposed, promtool

UNIT = (ROOT / "ops" / "systemd" / "glbstream-machine.service").read_text()


def test_the_unit_signals_only_serve_and_gives_it_time():
    unit = configparser.ConfigParser()
    unit.read_string(UNIT)
    _, command, *arguments = shlex.split(unit["Service"]["ExecStart"])
    parsed = typer.main.get_command(build()).commands[command].make_context(command, arguments)
    assert parsed.params["grace"] + 5 <= int(unit["Service"]["TimeoutStopSec"])
    assert unit["Service"]["KillMode"] == "mixed"


@pytest.mark.skipif(sys.platform != "linux", reason="It needs systemd.")
def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path):
    file = tmp_path / "machine.service"
    file.write_text(UNIT.replace("/opt/glbstream/bin/glbstream", sys.executable))
    command = [tool("systemd-analyze", "systemd"), "verify", file]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and file.name not in done.stderr, done.stderr


def test_the_image_can_log_in_to_msk():
    (extra,) = re.findall(r"pip install .*'\.\[(\w+)\]'", (ROOT / "docker/Dockerfile").read_text())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "aws-msk-iam" in project["optional-dependencies"][extra][0]


def series(*events):
    """The metrics of a real pool after these events, as Prometheus would store them."""
    rig = Rig(load="queue", learn=False)
    rig.at(0, *events).at(1, Tick())
    for line in exposed(rig.card.report()).splitlines():
        if "pool=" in line:
            name, value = line.rsplit(" ", 1)
            yield name.replace("{", '{instance="a",'), value


def test_the_scaling_query_starts_from_nothing_and_gives_no_figure_in_an_outage(tmp_path):
    page = (ROOT / "docs" / "guide" / "monitoring.md").read_text()
    (query,) = re.findall(r"```promql\n(.*?)```", page, re.DOTALL)
    gpu = Machine("g", group="gpu", slots=1), Heartbeat("g", "1")
    any_group = [Job(n, cost=250) for n in range(4)]
    cases = {  # The events, and the slots that clear their work in 300 s.
        "idle": ([], 0),
        "jobs for any group": (any_group, 4),
        "the same, after its last machine left": ([*gpu, Leave("g", "1"), *any_group], 4),
        "a job with no cost": ([Job("j")], 1),
        "a job that costs nothing": ([Job("j", cost=0)], 1),
        "jobs for it": ([Job("j", costs={"gpu": 700})], 3),
        "jobs for another group": ([Job("j", costs={"cpu": 700})], 0),
        "one runs and three wait": ([*gpu, *any_group], 4),
    }
    tests = []
    for name, (events, slots) in cases.items():
        # The monitor is well, then loses its broker, then is gone.
        inputs = [(key, f"{value} {value} stale") for key, value in series(*events)]
        inputs.append(('glbstream_ready{instance="a",agent="monitor"}', "1 0 stale"))
        expected = {"0m": [{"labels": "{}", "value": slots}], "1m": [], "2m": []}
        tests.append(
            {
                "name": name,
                "interval": "1m",
                "input_series": [{"series": key, "values": values} for key, values in inputs],
                "promql_expr_test": [
                    {"expr": query, "eval_time": time, "exp_samples": samples}
                    for time, samples in expected.items()
                ],
            }
        )
    (tmp_path / "test.yml").write_text(json.dumps({"tests": tests}))
    promtool("test", "rules", tmp_path / "test.yml")
