"""The command that starts each dispatcher on some traffic."""

import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path

from glbstream.agents.local.jars import cache
from glbstream.settings.topic_names import Topics
from tests.jars import KAFKA_VERSION

from .. import rivals
from ..rig import PARTITIONS, BenchError, Rig
from .traffic import Traffic

Contender = Callable[[Rig, Traffic], list]
_ROOT = Path(__file__).resolve().parents[2]
_STREAMS_JARS = (
    f"org.apache.kafka:kafka-streams:{KAFKA_VERSION}",
    "org.msgpack:jackson-dataformat-msgpack:0.9.10",
)


def worker(rig: Rig, traffic: Traffic, policy: str = "greedy", role: str = "dispatch") -> list:
    pool = {"load": traffic.load} | ({} if traffic.load == "queue" else {"policy": policy})
    return rig.worker(traffic.name, {"*": pool}, role)


def monitor(rig: Rig, traffic: Traffic) -> list:
    return worker(rig, traffic, role="monitor")


def worker_of(commit: str) -> Contender:
    """The worker of another commit. It is installed once, and shares this one's dependencies."""
    full = _run("git", "-C", _ROOT, "rev-parse", "--verify", f"{commit}^{{commit}}").strip()
    installed = cache() / f"commit-{full}"
    if not installed.is_dir():
        with tempfile.TemporaryDirectory(dir=installed.parent) as scratch:
            archive, target = Path(scratch, "source.tar.gz"), Path(scratch, "installed")
            _run("git", "-C", _ROOT, "archive", "--prefix=source/", "-o", archive, full)
            _run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, archive)
            target.rename(installed)
    return lambda rig, traffic: ["env", f"PYTHONPATH={installed}", *worker(rig, traffic)]


def streams(rig: Rig, traffic: Traffic, commit_ms: int = 1000) -> list:
    flags = "-Xms1g", "-Xmx1g", "-XX:+UseParallelGC"
    java = rivals.java("Dispatcher", rig.directory, _STREAMS_JARS, *flags)
    return [*java, *_wire(rig, traffic), traffic.encoding, traffic.load, commit_ms]


def plain_faust(rig: Rig, traffic: Traffic) -> list:
    return [sys.executable, rivals.FOLDER / "plain_faust.py", *_wire(rig, traffic), PARTITIONS]


def copier(rig: Rig, traffic: Traffic) -> list:
    return [sys.executable, rivals.FOLDER / "copier.py", *_wire(rig, traffic)]


def _wire(rig: Rig, traffic: Traffic) -> list[str]:
    """Make a rival's output topic, and give its broker, a fresh group, and its topics."""
    topics = Topics(traffic.name)
    rig.create(topics.assignments)
    return [rig.address, f"rival-{uuid.uuid4().hex[:8]}", topics.jobs, topics.assignments]


def _run(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise BenchError(f"`{' '.join(done.args)}` failed:\n{done.stderr[-4000:]}")
    return done.stdout
