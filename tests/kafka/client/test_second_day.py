"""The commands of the second day, against a real worker."""

import json
import sys

import pytest

from ...broker import Child
from ..deployment import wait_for
from .machines import Served

SCRIPT = r"""
printf 'begun \033[2J\rover\n' >&2
echo "40% half way" > "$GLBSTREAM_PROGRESS"
until [ -e "$0/$GLBSTREAM_JOB_ID" ]; do sleep 0.1; done
echo "no file $GLBSTREAM_JOB_ID" >&2
[ -e "$0/mended" ] || exit 3
"""


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def test_a_bad_deploy_is_found_paused_and_retried(shared, pool, tmp_path):
    def run(*words, code=0):
        done = shared.run(*words, "--pool", pool)
        assert done.returncode == code, done.stderr
        return done.stderr if code else done.stdout

    program, flags = (
        [sys.executable, "-m", "glbstream"],
        ["--config", shared.config, "--pool", pool],
    )
    serve = [*program, "serve", *flags, "--machine", "m", "--final-exit", 3, "--", "sh", "-c"]
    with Served([*serve, SCRIPT, tmp_path], tmp_path / "serve.log").serving():
        first, second = f"{pool}-1", f"{pool}-2"
        shared.send({"id": id, "pool": pool, "kind": "k"} for id in (first, second))
        with Child([*program, "logs", first, "-f", *flags], tmp_path / "follow.log") as follower:
            wait_for(lambda: "over" in follower.output(), "the first lines")
            wait_for(lambda: "40% half way" in run("jobs", "--state", "running"), "the progress")
            for id in (first, second):
                (tmp_path / id).touch()
            assert follower.wait(120) == 0
            assert follower.output().endswith(f"begun \\x1b[2J\nover\nno file {first}\n")
        assert "Paused kind" in run("pause", "--kind", "k")
        (group,) = run("jobs", "--state", "failed", "--group-by", "error", "--json").splitlines()
        assert json.loads(group)["jobs"] == 2
        assert run("retry", "--error", json.loads(group)["error"]) == "Retried 2 jobs.\n"
        told = shared.run("job", first).stdout.splitlines()
        assert (told[0], told[-1]) == (f'In the pool "{pool}":', "It is blocked. It is paused.")
        assert run("cancel", second, "--state", "blocked") == "Cancelled 1 job.\n"
        (tmp_path / "mended").touch()
        run("resume")
        assert "has 0 jobs left" in run("drain", "m", "--wait")
        listed = map(json.loads, run("jobs", "--json").splitlines())
        assert [job["state"] for job in listed] == ["cancelled", "finished"]


def test_a_machine_with_no_logs_sends_only_progress(shared, pool, tmp_path):
    serve = [sys.executable, "-m", "glbstream", "serve", "--config", shared.config, "--pool", pool]
    script = 'echo private >&2; echo "0.5 half" > "$GLBSTREAM_PROGRESS"'
    with Served([*serve, "--no-logs", "--", "sh", "-c", script], tmp_path / "log").serving() as own:
        shared.send([{"id": pool, "pool": pool}])
        wait_for(lambda: "half" in shared.run("jobs", pool, "--json").stdout, "the progress")
        own.terminate()  # It sends what it has gathered before it exits.
        assert own.wait(60) == 0
    shown = shared.run("logs", pool)
    assert (shown.returncode, shown.stdout) == (0, "")
    assert "logged nothing" in shown.stderr
