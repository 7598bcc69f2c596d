"""Configure, format and start one node of Apache Kafka."""

import contextlib
import os
import random
import re
import socket
import time
import uuid
from base64 import urlsafe_b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from glbstream.errors import GlbstreamError

from .child import Child
from .java import java

HOST = "127.0.0.1"
# A JVM that starts fast and stays small. A benchmark wants the optimising compiler instead.
SMALL_JVM = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
# A killed node keeps its partitions, and cannot rejoin, until its session ends.
SESSION_SECONDS = 4
_START_SECONDS = 180
_LOG_LEVEL = "-Dorg.slf4j.simpleLogger.{}={}".format
_WRITTEN_OFF = re.compile(r"Replayed BrokerRegistrationChangeRecord.*fenced=1")
_handed_out: set[int] = set()


class BrokerError(GlbstreamError):
    """Kafka could not be formatted or started."""


def lone_node(address: str, controller: str) -> dict[str, Any]:
    """The settings of a broker that is its own controller, and the whole cluster."""
    return {
        "process.roles": "broker,controller",
        "node.id": 0,
        "controller.quorum.voters": f"0@{controller}",
        "controller.listener.names": "CONTROLLER",
        "listeners": f"CONTROLLER://{controller},PLAINTEXT://{address}",
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT",
        "auto.create.topics.enable": False,
        "offsets.topic.num.partitions": 1,
        "offsets.topic.replication.factor": 1,
        "transaction.state.log.num.partitions": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "broker.session.timeout.ms": 1000 * SESSION_SECONDS,
        "broker.heartbeat.interval.ms": 500,
        "log.cleaner.dedupe.buffer.size": 16 << 20,
    }


def launch(
    directory: Path,
    properties: Mapping[str, Any],
    classpath: Sequence[str | Path],
    *,
    cluster_id: str | None = None,
    format_options: Sequence[str] = (),
    jvm: Sequence[str] = SMALL_JVM,
    **options: Any,
) -> Child:
    """Start a node in `directory`, and format its storage the first time.

    Follow this with `await_start`. The other keywords are those of `Child`.
    """
    directory.mkdir(parents=True, exist_ok=True)
    # The path is relative, because Kafka's settings cannot hold one with a comma in it.
    settings, log = "server.properties", directory / "broker.log"
    lines = [f"{key}={_text(value)}\n" for key, value in {"log.dirs": "data", **properties}.items()]
    (directory / settings).write_text("".join(lines))
    classes = os.pathsep.join(map(os.path.abspath, classpath))
    command = [java(), "-cp", classes, _LOG_LEVEL("defaultLogLevel", "warn")]
    if not (directory / "data" / "meta.properties").exists():
        tool = [*command, *SMALL_JVM, "kafka.tools.StorageTool", "format", "-c", settings]
        tool += [f"--cluster-id={cluster_id or new_cluster_id()}", *format_options]
        with Child(tool, log, cwd=directory, **options) as formatting:
            if formatting.wait():
                raise failure("could not format its storage", formatting)
    command += [*jvm, _LOG_LEVEL("log.kafka.server.KafkaRaftServer", "info")]
    return Child([*command, "kafka.Kafka", settings], log, cwd=directory, **options)


def await_start(node: Child) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while "Kafka Server started" not in node.output():
        if node.poll() is not None or time.monotonic() > deadline:
            node.kill()
            raise failure("did not start", node)
        time.sleep(0.05)


def write_off_if_crashed(
    directory: Path, properties: Mapping[str, Any], classpath: Sequence[str | Path], **options: Any
) -> None:
    """Before a lone node that did not stop in good order starts again, run its controller alone.

    A broker that comes back while its controller still counts it as alive can lose the markers
    that end a transaction. Kafka 4.4.0 then leaves that transaction open for ever.
    """
    data = directory / "data"
    if not (data / "meta.properties").exists() or (data / ".kafka_cleanshutdown").exists():
        return
    listener = properties["listeners"].split(",")[0]
    alone = {**properties, "process.roles": "controller", "listeners": listener}
    jvm = [*SMALL_JVM, _LOG_LEVEL("log.org.apache.kafka.controller", "info")]
    with launch(directory, alone, classpath, jvm=jvm, **options) as controller:
        await_start(controller)
        # If the broker was written off before the crash, there is no line to wait for.
        deadline = time.monotonic() + 3 * SESSION_SECONDS
        while not _WRITTEN_OFF.search(controller.output()) and time.monotonic() < deadline:
            time.sleep(0.1)


def failure(what: str, node: Child) -> BrokerError:
    lines = [line for line in node.output().splitlines() if not line.startswith("\t")]
    ending = "\n".join(line[:400] for line in lines[-12:])
    return BrokerError(f"Kafka {what}. Without its stack traces, {node.log} ends:\n{ending}")


def free_port() -> int:
    """A port below the ephemeral range, so that no client takes it while its server is down."""
    while True:
        port = random.SystemRandom().randrange(15_000, 32_000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            if port not in _handed_out:
                _handed_out.add(port)
                return port


def new_cluster_id() -> str:
    return urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
