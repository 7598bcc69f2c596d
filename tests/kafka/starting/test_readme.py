"""The README's commands, in a folder that has nothing of the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ...broker import Child
from ...conftest import ROOT
from ..deployment import wait_for

BLOCKS = re.findall(r"^```sh\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.S | re.M)


@pytest.fixture
def shell(deployment, tmp_path):
    """Runs a line. `up` becomes `worker`, since the tests share a broker."""
    variables = {"GLB_BROKER": deployment.broker, "GLB_NAME": deployment.name, "GLB_LISTEN": ""}
    variables["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    deployment.config.unlink()
    options = {"env": os.environ | variables, "cwd": tmp_path}

    def run(line):
        line = re.sub(r"glbstream up(.*?)( --data \S+)?$", r"glbstream worker\1", line)
        if (name := line.split()[1]) in ("worker", "serve"):
            log = tmp_path / f"{name}.log"
            child = deployment.enter_context(Child(["sh", "-c", line], log, **options))
            wait_for(lambda: name == "serve" or "recovered" in child.output(), "the worker", 300)
            return ""
        return subprocess.check_output(["sh", "-c", line], text=True, timeout=300, **options)

    return run


def lines_with(words):
    [block] = [block for block in BLOCKS if words in block]
    return block.splitlines()


@pytest.mark.kafka
def test_simultaneous_passes_its_switch_and_its_restart(shell):
    *starting, status = lines_with("up --policy simultaneous")
    for line in starting:
        shell(line)
    wait_for(lambda: re.search(r"phase +restarted", shell(status)), "the restart to show")


@pytest.mark.kafka
def test_a_queue_pool_runs_a_command(shell):
    *_, results = map(shell, lines_with("up --load queue"))
    assert '"status":"finished"' in results


@pytest.mark.kafka
def test_a_log_is_replayed_and_compared(shell):
    _, replayed, compared = map(shell, lines_with("glbstream replay"))
    assert "simultaneous" in replayed
    assert "Use " in compared
