"""A broker, a worker with one queue pool, and processes that serve it."""

import argparse
import contextlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tests.broker import Child, Cluster
from tests.kafka.deployment import Deployment, wait_for

from ..rig import BROKER_JVM


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--broker", help="Use this broker. Default: start one.")
    return flags


@contextlib.contextmanager
def deployed(broker: str | None) -> Iterator[Deployment]:
    """With no worker yet. With no `broker`, it starts one."""
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = broker or stack.enter_context(Cluster(directory / "kafka", jvm=BROKER_JVM)).address
        yield stack.enter_context(Deployment(broker, directory))


@contextlib.contextmanager
def queue_pool(broker: str | None, pool: str = "default") -> Iterator[Deployment]:
    with deployed(broker) as deployment:
        deployment.configure({pool: {"load": "queue"}})
        deployment.worker().ready()
        yield deployment


def start(deployment: Deployment, label: str, *arguments: object) -> Child:
    log = deployment.directory / f"{label}.log"
    return deployment.enter_context(Child([sys.executable, *arguments], log))


def await_welcome(process: Child, machines: int = 1) -> None:
    def are_serving() -> bool:
        assert process.poll() is None, process.output()
        return process.output().count('"serving"') >= machines

    wait_for(are_serving, "the machines to be welcomed", 300)
