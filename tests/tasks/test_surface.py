"""What importing costs, what a type checker sees, and how `serve` refuses an app."""

import re
import shutil
import subprocess
import sys

import pytest

from ..conftest import ROOT

TYPED = """
from concurrent.futures import as_completed
from pathlib import Path
from typing import assert_type

from glbstream.agents import Future, Tasks

app = Tasks()

@app.task(needs={"gpu": 1}, timeout=600)
def transcode(file: Path, height: int = 1080) -> Path: return file

@app.task
async def join(files: list[Path]) -> int: return 0

async def main(file: Path) -> None:
    assert_type(transcode(file), Path)
    assert_type(await join([file]), int)
    parts = [transcode.options(cost=2).submit(file, height=720)]
    assert_type(parts, list[Future[Path]])
    assert_type(await join.submit(parts), int)
    assert_type(transcode.submit(parts[0]).result(), Path)
    assert_type(next(as_completed(parts)).result(), Path)
    assert_type(next(transcode.map([file])), Path)
    transcode.submit("a.mov")  # wrong
    transcode.submit(file, width=3)  # wrong
    transcode.submit()  # wrong
    transcode(file, "high")  # wrong
    join.submit([3])  # wrong
    transcode.options(timeout="soon")  # wrong
    app.task(max_retries=3)  # wrong
"""


def python(*arguments, cwd):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)


def test_defining_tasks_loads_nothing_heavy(tmp_path):
    code = """
import sys
from glbstream.agents import FinalError, JobError, Tasks, current_job
assert Tasks().task(lambda: current_job().attempt)() == 1
print(*{name.split(".")[0] for name in sys.modules})
"""
    loaded = set(python("-c", code, cwd=tmp_path).stdout.split())
    assert "msgspec" in loaded
    assert not loaded & {"numba", "faust", "numpy", "aiokafka", "structlog"}


def test_a_type_checker_sees_arguments_and_results(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "typed.py").write_text(TYPED)
    # It is laid out as when installed. The rest of the package would take a minute to check.
    shutil.copytree(ROOT / "agents/tasks", tmp_path / "glbstream/agents/tasks")
    shutil.copy(ROOT / "agents/__init__.py", tmp_path / "glbstream/agents")
    shutil.copy(ROOT / "glbstream/events.py", tmp_path / "glbstream")
    (tmp_path / "glbstream/__init__.py").touch()
    flags = "--strict", "--follow-imports=skip", "--no-site-packages"
    said = python("-m", "mypy", *flags, "typed.py", "glbstream", cwd=tmp_path).stdout
    wrong = {n for n, line in enumerate(TYPED.split("\n"), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"typed.py:(\d+): error", said))) == wrong, said


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("def f():\n    open('missing')\nf()", ['tasks.py", line 2, in f', "FileNotFoundError"]),
        ("app = 3", ['has no Tasks() named "app"']),
        (
            "import os\nfrom glbstream.agents import Tasks\napp = Tasks()\napp.task(lambda: 1)\n"
            "assert 'GLBSTREAM_FAMILY' not in os.environ",
            ["AssertionError", "A slot's process exited with 1"],
        ),
    ],
)
def test_a_module_that_fails_stops_serve(tmp_path, code, words):
    (tmp_path / "tasks.py").write_text(code)
    ended = python(
        "-m", "glbstream", "serve", "--app", "tasks:app", "--broker", "127.0.0.1:1", cwd=tmp_path
    )
    assert ended.returncode
    assert all(own in ended.stderr for own in words), ended.stderr
