"""Tasks on a real broker, with `serve --app` and callers that fork and exit."""

import subprocess
import sys
import uuid

import pytest

from glbstream.agents import JobError, Tasks

from ...conftest import ROOT
from ...tasks import slot_app
from .machines import Served

pytestmark = pytest.mark.kafka
POOL = f"tasks-{uuid.uuid4().hex[:8]}"
MODULE = """
from tests.tasks.slot_app import *
app.pool = {pool!r}
"""
# As under a server that loads the app, uses it, and then forks its workers.
FORKING = """
import multiprocessing, os, sys
from mine import app, square

before = square.submit(2)
assert before.result(60) == 4
if not (pid := os.fork()):
    assert square.submit(3).result(60) == 9 and app.future(before.id).result(60) == 4
    square.options(id="at exit").submit(4)
    sys.exit()
forks = multiprocessing.get_context("fork")
child = forks.Process(target=lambda: square.options(id="in a child").submit(5))
child.start()
child.join()
assert os.waitpid(pid, 0)[1] == 0
print([app.future(id).result(60) for id in ("at exit", "in a child")], square.submit(6).result(60))
"""


@pytest.fixture(scope="module")
def place(shared, tmp_path_factory):
    """A directory with the app's module, which one machine serves."""
    place = tmp_path_factory.mktemp("tasks")
    (place / "mine.py").write_text(MODULE.format(pool=POOL))
    (place / "tests").symlink_to(ROOT / "tests")
    command = [sys.executable, "-m", "glbstream", "serve", "--config", shared.config]
    with Served([*command, "--app", "mine:app", "--slots", 2], place / "log", cwd=place) as served:
        yield served.serving() and place
        served.terminate()
        assert served.wait(60) == 0


@pytest.fixture
def app(shared, place):
    app = Tasks(shared.config, pool=POOL)
    for task in slot_app.app.tasks.values():
        app.task(task.function)
    yield app
    app.close()


def test_a_map_a_fan_out_and_a_timeout(app, tmp_path):
    tasks = app.tasks
    hung = tasks["act"].options(timeout=1, max_attempts=1).submit(tmp_path, "hold")
    assert list(tasks["square"].map(range(2000))) == [n * n for n in range(2000)]
    assert tasks["sum_of_squares"].submit(10).result(60).result(60) == 285
    with pytest.raises(JobError, match="timed out"):
        hung.result(60)


def test_forks_send_their_jobs_before_they_exit(shared, place):
    by_name = shared.config.read_text().replace("127.0.0.1", "localhost")  # to be looked up at exit
    (place / "glbstream.toml").write_text(by_name)
    command = [sys.executable, "-c", FORKING]
    ended = subprocess.run(command, cwd=place, capture_output=True, text=True, timeout=180)
    assert (ended.stdout, ended.stderr) == ("[16, 25] 36\n", "")


def test_lines_from_a_shell(shared, place):
    flags = "--lines", "--kind", "square", "--batch", "b", "--pool", POOL, "--wait", "--print"
    lines = [*map(str, range(300)), "", "x", "7\r"]
    ended = shared.run("submit", "-", *flags, input="\n".join(lines))
    assert ended.stdout.split() == [str(n * n) for n in (*range(300), 7)]
    assert "301 finished, 1 failed" in ended.stderr
    assert ended.returncode == 1
    batches = [own.value().count(b'"batch":"b"') for own in shared.read("assignments")]
    assert sum(batches) >= 302
