"""What a machine finds that it has, what a command is told, and the watch on its memory."""

import json
import os
import sys

import psutil
import pytest
import typer
from typer.testing import CliRunner

from glbstream import InputError, Job
from glbstream.agents.client.serving.command import Command
from glbstream.agents.client.serving.host import declaration
from glbstream.agents.client.serving.host.cgroup import Cgroups
from glbstream.agents.client.serving.host.memory import MemoryWatch
from glbstream.agents.client.serving.processes import Processes
from glbstream.agents.commands.serve import serve

from .lone import Lone

pytestmark = pytest.mark.glbstream(load="queue", max_attempts=1)
linux = pytest.mark.skipif(sys.platform != "linux", reason="It needs setsid.")
MIB, GIB = 2**20, 2**30
# It answers as `nvidia-smi --help-query-gpu` describes: a row for each card, with memory in MiB.
NVIDIA_SMI = """#!/bin/sh
[ "$*" = "--query-gpu=index,uuid,memory.total --format=csv,noheader,nounits" ] || exit 2
"""
CARDS = """
echo "0, GPU-8932f937-d72c-4106-c12f-20bd9faed9f6, 24576"
echo "1, GPU-89ab0c11-3967-5fb4-c534-43d6fd820fa6, 24576"
echo "2, GPU-5e6f7890-0b1e-77aa-9c01-6d2f8a1b3c4d, 16384"
"""
# It holds so many MiB for so many seconds.
HOLD = "import sys, time; held = b'x' * (int(sys.argv[1]) << 20); time.sleep(float(sys.argv[2]))"


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    def install(script, visible=None):
        (tmp_path / "nvidia-smi").write_text(NVIDIA_SMI + script)
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        if visible is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)

    return install


@pytest.mark.parametrize(
    ("script", "visible", "cards", "memory"),
    [
        (CARDS, None, 3, 16 * GIB),
        (CARDS, "1,0", 2, 24 * GIB),
        (CARDS, "", None, None),
        (CARDS, "-1", None, None),
        (CARDS, "0,1,-1,2", 2, 24 * GIB),
        (CARDS, "0,7,2", 1, 24 * GIB),
        (CARDS, "GPU-5e6f7890-0b1e-77aa-9c01-6d2f8a1b3c4d,GPU-8932", 2, 16 * GIB),
        (CARDS, "GPU-89", None, None),
        (CARDS, "0,GPU-8932", 1, 24 * GIB),
        (CARDS, "MIG-c7384736-a75d-5afc-978f-d2f1294409fd", 1, None),
        ('echo "0, GPU-8932f937, [N/A]"', None, 1, None),
        ("echo No devices were found; exit 6", None, None, None),
        ("echo NVIDIA-SMI has failed; exit 9", "0", None, None),
    ],
)
def test_it_finds_the_cards_that_cuda_would_show_it(nvidia_smi, script, visible, cards, memory):
    nvidia_smi(script, visible)
    has = declaration.find_has()
    assert (has.get("gpu"), has.get("gpu_memory")) == (cards, memory)
    assert 0 < has["cpu"] <= os.cpu_count() and 0 < has["memory"] <= psutil.virtual_memory().total


VERSION_2 = {
    "proc/self/cgroup": "0::/pod/job",
    "proc/self/mountinfo": "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
    "sys/fs/cgroup/pod/cpu.max": "50000 100000",
    "sys/fs/cgroup/pod/memory.max": str(512 * MIB),
    "sys/fs/cgroup/pod/memory.current": str(510 * MIB),
    "sys/fs/cgroup/pod/memory.stat": f"anon 1\nactive_file {MIB}\ninactive_file {7 * MIB}",
    "sys/fs/cgroup/pod/job/cpu.max": "max 100000",
    "sys/fs/cgroup/pod/job/memory.max": "max",
}
VERSION_1 = {  # in a container, whose own cgroup is mounted at the top
    "proc/self/cgroup": "4:memory:/docker/a1\n3:cpuset:/\n2:cpu,cpuacct:/docker/a1\n0::/",
    "proc/self/mountinfo": (
        "37 36 0:33 /docker/a1 /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n"
        "40 36 0:36 /docker/a1 /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory"
    ),
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50000",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": str(512 * MIB),
    "sys/fs/cgroup/memory/memory.usage_in_bytes": str(510 * MIB),
    "sys/fs/cgroup/memory/memory.stat": f"inactive_file 1\ntotal_inactive_file {8 * MIB}",
}
UNLIMITED = VERSION_1 | {
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
}


def cgroups_in(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    return Cgroups(root)


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_it_keeps_within_its_cgroup(tmp_path, files):
    own = cgroups_in(tmp_path, files)
    assert (own.cores, own.memory, own.memory_left()) == (0.5, 512 * MIB, 10 * MIB)


@pytest.mark.parametrize("files", [UNLIMITED, {}])
def test_with_no_limit_the_hosts_are_its_own(tmp_path, files):
    own = cgroups_in(tmp_path, files)
    assert own.cores >= 1 and own.memory == psutil.virtual_memory().total


def test_has_overrides_what_was_found_and_then_the_resources_are_what_limits(nvidia_smi):
    nvidia_smi(CARDS, "2,0")

    def declared(**given):
        return declaration.declaration("m", pool="p", found={"cpu": 4, "gpu": 2}, **given)

    assert (declared().slots, declared(has={"gpu": 1}, slots=3).slots) == (1, 3)
    own = declared(has={"gpu": 1, "licence": 5})
    assert (own.slots, own.has) == (256, {"cpu": 4, "gpu": 1, "licence": 5})
    assert declared(has={"gpu": 1}, keeps_processes=True).slots == 4
    small = {"has": {"gpu": 2}, "found": {"cpu": 0.5}, "keeps_processes": True}
    assert declaration.declaration("m", pool="p", **small).slots == 2
    with pytest.raises(InputError, match="gpu=3, but its CUDA_VISIBLE_DEVICES lists 2"):
        declared(has={"gpu": 3})
    with pytest.raises(InputError, match="list of at least one name"):
        declared(kinds="train")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "Give either a command"),
        (["--has", "gpu", "true"], "takes NAME=AMOUNT"),
        (["--has", "gpu=1,gpu=2", "true"], "twice"),
        (["--has", "memory=4G", "true"], '"32GiB"'),
        (["--has", "gpu=0.5", "true"], "whole number"),
        (["--run", "a="], "takes KIND=COMMAND"),
        (["--run", "a=echo 'x"], "No closing quotation"),
        (["--run", "a=no-such-program"], "Cannot run"),
        (["--run", "a=true", "--kinds", "a,b"], 'names "b"'),
        (["--kinds", "a,", "true"], "kinds"),
    ],
)
def test_bad_flags_are_refused(flags, words):
    app = typer.Typer()
    app.command()(serve)
    error = CliRunner().invoke(app, ["--broker", "127.0.0.1:1", *flags]).exception
    assert isinstance(error, InputError) and words in str(error)


async def results(harness):
    return {result.id: result for result in await harness.results()}


@pytest.mark.asyncio
@pytest.mark.parametrize(("visible", "given"), [(None, "0,1"), ("GPU-5e6f,0", "GPU-5e6f,0")])
async def test_each_kind_has_its_command_which_is_told_its_cards(
    harness, nvidia_smi, visible, given
):
    nvidia_smi(CARDS, visible)
    show = (
        'echo "$0|${CUDA_VISIBLE_DEVICES-unset}|$GLBSTREAM_KIND|$GLBSTREAM_OPTION|$GLBSTREAM_NEEDS"'
    )
    with Processes(0.5) as processes:
        handler = Command(
            processes, ["sh", "-c", show, "any"], (), {"a": ["sh", "-c", show, "own"]}
        )
        await harness.serve("m", handler, has={"gpu": 2, "cpu": 2}, patience=60)
        await harness.send(
            Job("cards", kind="a", needs={"gpu": 2}),
            Job("cores", kind="b", needs=[{"gpu": 4}, {"cpu": 1.5}]),
            Job("plain"),
        )
        shown = {id: result.result.strip() for id, result in (await results(harness)).items()}
    assert shown == {
        "cards": f'own|{given}|a||{{"gpu":2}}',
        "cores": 'any||b|1|{"cpu":1.5}',
        "plain": f"any|{visible or 'unset'}|||",
    }


@pytest.mark.asyncio
async def test_a_command_reads_its_parents_results_from_a_file_that_is_then_removed(harness):
    join = ["sh", "-c", 'echo "$GLBSTREAM_INPUTS"; cat "$GLBSTREAM_INPUTS"']
    with Processes(0.5) as processes:
        await harness.serve("py", lambda job: {"n": job.id}, kinds=["part"])
        await harness.serve("sh", Command(processes, join), kinds=["join"], patience=60)
        await harness.send(Job("j", kind="join", after=["b", "a"]))
        await harness.send(Job("a", kind="part"), Job("b", kind="part"))
        path, inputs = (await results(harness))["j"].result.splitlines()
    assert json.loads(inputs) == [{"n": "b"}, {"n": "a"}]
    assert path and not os.path.exists(path)  # noqa: ASYNC240


@linux
@pytest.mark.asyncio
async def test_a_commands_peak_counts_its_children():
    script = '"$@" & setsid "$@" & wait'
    arguments = ["sh", "-c", script, "sh", sys.executable, "-S", "-c", HOLD, "60", "2"]
    with Processes(0.5) as processes:
        done = await Lone(Command(processes, arguments)).start().report()
    assert 120 * MIB < done["memory"] < 160 * MIB


@pytest.mark.asyncio
async def test_a_command_that_outgrows_its_grant_is_ended_and_then_finishes_with_more(harness):
    """Each may have 50 MiB at first. Together they take more than the machine's 200."""
    script = 'read size; "$0" -S -c "$1" "$size" 2 && echo "$GLBSTREAM_NEEDS"'
    with Processes(0.5, memory=200 * MIB) as processes:
        handler = Command(processes, ["sh", "-c", script, sys.executable, HOLD])
        await harness.serve("m", handler, has={"memory": "200MiB"}, slots=4, patience=60)
        sizes = {"within": 20, "over": 60, "furthest": 140}
        await harness.send(
            *(
                Job(id, kind=id, payload=size, needs={"memory": "auto"})
                for id, size in sizes.items()
            )
        )
        ended = await results(harness)
    assert {(result.status, result.attempts) for result in ended.values()} == {("finished", 1)}
    grants = {id: json.loads(result.result)["memory"] / MIB for id, result in ended.items()}
    assert (grants["within"], grants["over"]) == (50, 50) and 100 <= grants["furthest"] <= 200
    assert [own.id for own in await harness.assignments()] == [*sizes, "furthest"]


@pytest.mark.asyncio
async def test_when_the_cgroup_is_nearly_full_only_a_job_past_its_grant_is_ended(harness, tmp_path):
    with Processes(0.5) as processes:
        processes.memory = MemoryWatch(None, cgroups_in(tmp_path, VERSION_2))
        handler = Command(processes, [sys.executable, "-S", "-c", HOLD, "30", "2"])
        await harness.serve("m", handler, has={"memory": "1GiB"}, patience=60)
        await harness.send(
            Job("past", needs={"memory": "20MiB"}), Job("within", needs={"memory": "60MiB"}), Job(0)
        )
        ended = await results(harness)
    assert [ended[id].status for id in ("past", "within", 0)] == ["failed", "finished", "finished"]
    assert "ran short of memory" in ended["past"].error and "granted 20MiB" in ended["past"].error
