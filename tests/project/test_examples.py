"""The examples that need no broker, and a user's own policy."""

import json
import os
import subprocess
import sys
import tomllib

import pytest

from glbstream import Job, Pool
from glbstream.agents.audit.verify import verify
from glbstream.agents.testing import Harness
from glbstream.settings import policy_names

from ..conftest import ROOT

EXAMPLES = ROOT / "examples"


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install_policies(folder, extra=None):
    """Lay the example's entry point out as an installer would. Returns the paths to import from."""
    project = tomllib.loads((EXAMPLES / "own_policy" / "pyproject.toml").read_text())["project"]
    points = project["entry-points"]["glbstream.policies"] | (extra or {})
    info = folder / "sticky_policy-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: sticky-policy\nVersion: 1.0\n")
    lines = ["[glbstream.policies]", *(f"{name} = {target}" for name, target in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    return [str(folder), str(EXAMPLES / "own_policy")]


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    paths = install_policies(tmp_path, {"wild": f"{__name__}:Wild", "gone": "no_such_module:X"})
    for path in paths:
        monkeypatch.syspath_prepend(path)
    policy_names.plugins.cache_clear()
    yield os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    policy_names.plugins.cache_clear()


class Wild:
    def choose(self, job, options, loads):
        return {"last": len(options) - 1, "beyond": len(options)}[job.id]

    def save(self):
        return {("a tuple", "as a key"): 1}


def customer_jobs(customers):
    return [Job(i, cost=1, payload={"customer": name}) for i, name in enumerate(customers)]


def test_multi_resource_puts_each_pod_where_it_fits_best():
    lines = python(EXAMPLES / "multi_resource.py").splitlines()
    placed = {tuple(line.replace(" -> ", "-").split("-")[::2]) for line in lines[:8]}
    assert placed == {("encoder", "compute"), ("cache", "storage")}
    assert "compute/cpu is 25% full" in lines


def test_a_users_pytest_file_passes_outside_the_project(tmp_path):
    for name in ("test_my_service.py", "test_video_tasks.py", "video_tasks.py"):
        (tmp_path / name).write_text((EXAMPLES / name).read_text())
    assert "6 passed" in python("-m", "pytest", "-q", cwd=tmp_path)


async def test_an_own_policy_sees_payloads_and_keeps_its_state_through_a_crash(plugins):
    jobs = customer_jobs("xyyyx")
    async with Harness(policy="sticky", machines=["a", "b"]) as harness:
        await harness.send(*jobs[:2])
        await harness.crash("after_commit")
        await harness.restart()
        await harness.send(*jobs[2:])
        assert [a.machine for a in await harness.assignments()] == ["a", "b", "b", "b", "a"]


def test_greedy_stands_in_when_an_own_policy_fails(plugins):
    pool = Pool(policy="wild", machines=["a", "b"])
    chosen = [
        pool.assign(Job(id, costs={"a": 1, "b": 9})).machine for id in ("last", "beyond", "?")
    ]
    assert chosen == ["b", "a", "a"]
    with pytest.raises(ValueError, match="no_such_module"):
        Pool(policy="gone")


def test_an_own_policy_works_in_replay_and_compare(plugins):
    log = EXAMPLES / "jobs.csv"

    def norms(*arguments):
        output = python("-m", "glbstream", *arguments, log, "--json", env=plugins)
        return {report["policy"]: report["norm"] for report in map(json.loads, output.splitlines())}

    # With no customers it is earliest-finish, but for ties.
    compared = norms("compare", "--policies", "sticky,earliest-finish")
    assert compared["sticky"] == pytest.approx(compared["earliest-finish"], rel=0.02)
    assert norms("replay", "--policy", "sticky") == {"sticky": compared["sticky"]}


async def test_state_that_could_not_be_read_back_is_never_committed(plugins):
    async with Harness(policy="wild", machines=2) as harness:
        await harness.send(Job("last", cost=1))
        with pytest.raises(ValueError, match='"wild" cannot be saved'):
            await harness.assignments()
        await harness.restart(policy="greedy")
        assert [a.id for a in await harness.assignments()] == ["last"]


async def test_the_monitor_and_verify_outlive_an_uninstalled_policy(plugins, monkeypatch):
    async with Harness(policy="sticky", machines=["a", "b"]) as harness:
        await harness.send(*customer_jobs("xxx"))
        assignments = await harness.assignments()
        monkeypatch.setitem(sys.modules, "sticky", None)
        policy_names.plugins().pop("sticky")
        await harness.restart({"pools": {"*": {"machines": ["a", "b"]}}})
        assert (await harness.diagnostics()).loads["a"] == sum(
            a.machine == "a" for a in assignments
        )
        findings = await verify(harness._log)
        assert (findings.faults, '"sticky" is not installed' in findings.limits[0]) == ({}, True)
