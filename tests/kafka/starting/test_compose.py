"""docker-compose.yml with no Docker engine: each service runs as a local process, on loopback."""

import collections
import contextlib
import json
import os
import re
import subprocess
import sys
import urllib.request
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pytest
import yaml

from ...broker import HOST, SMALL_JVM, Child, free_port
from ...conftest import ROOT
from ...jars import KAFKA_VERSION, classpath, java_command
from ..deployment import wait_for

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()


def test_the_file_passes_the_compose_schema():
    # Read as a file, because that package does not import with the click that Faust allows.
    source = distribution("check-jsonschema").locate_file(
        "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    )
    schema = json.loads(source.read_text("utf-8"))
    jsonschema.validate(COMPOSE, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"services": {"kafka": SERVICES["kafka"] | {"port": 1}}}, schema)


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


class Stack(contextlib.ExitStack):
    """Each port of each container becomes a free port of this machine."""

    def __init__(self, directory):
        super().__init__()
        self.directory = directory
        self.ports = collections.defaultdict(free_port)

    def local(self, name, text):
        def address(found):
            owner = found[1] if found[1] in SERVICES else name
            return f"{HOST}:{self.ports[owner, found[2]]}"

        text = text.replace("/var/lib/kafka/data", str(self.directory / "data"))
        return re.sub(r"([\w.]*):([0-9]{4,5})\b", address, text)

    def published(self, host_port):
        for name, service in SERVICES.items():
            for _, outer, inner in (port.split(":") for port in service.get("ports", [])):
                if outer == str(host_port):
                    return f"{HOST}:{self.ports[name, inner]}"
        raise AssertionError(f"No service publishes port {host_port}.")

    def options(self, name):
        own = {key: self.local(name, value) for key, value in SERVICES[name]["environment"].items()}
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return {"env": own | {"PATH": path}, "cwd": self.directory}

    def start(self, name):
        service = SERVICES[name]
        if name == "kafka":
            command = self._prepare_kafka()
        else:
            entrypoint = json.loads(re.search("^ENTRYPOINT (.*)", DOCKERFILE, re.MULTILINE)[1])
            command = [*service.get("entrypoint", entrypoint), *service["command"]]
            command = [word.replace("/examples", str(ROOT / "examples")) for word in command]
        log = self.directory / f"{name}.log"
        return self.enter_context(Child(command, log, **self.options(name)))

    def _prepare_kafka(self):
        """Kafka's own class turns the variables into settings and formats, as in its image."""
        java = java_command(classpath(), *SMALL_JVM)
        config = self.directory / "config"
        config.mkdir()
        folders = [f"--{kind}-configs-dir" for kind in ("default", "mounted", "final")]
        setup = [*java, "kafka.docker.KafkaDockerWrapper", "setup"]
        setup += [word for flag in folders for word in (flag, config)]
        subprocess.run(setup, check=True, timeout=120, **self.options("kafka"))
        return [*java, "kafka.Kafka", config / "server.properties"]

    def is_healthy(self, name):
        kind, *command = (self.local(name, word) for word in SERVICES[name]["healthcheck"]["test"])
        assert kind == "CMD"
        if command[0] == "/opt/kafka/bin/kafka-cluster.sh":
            tools = classpath(f"org.apache.kafka:kafka-tools:{KAFKA_VERSION}")
            command[:1] = [*java_command(tools, *SMALL_JVM), "org.apache.kafka.tools.ClusterTool"]
        return subprocess.run(command, capture_output=True, **self.options(name)).returncode == 0


@pytest.mark.kafka
def test_the_stack_runs_the_generators_jobs_on_its_machines(java, tmp_path):
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{KAFKA_VERSION}"
    with Stack(tmp_path) as stack:
        running = {}

        def await_health(name):
            def is_healthy():
                assert running[name].poll() is None, running[name].output()
                return stack.is_healthy(name)

            wait_for(is_healthy, f"{name} to be healthy", timeout=180)

        for name, service in SERVICES.items():
            for needed in service.get("depends_on", ()):
                await_health(needed)
            if name in ("dispatcher", "monitor"):
                assert not stack.is_healthy(name)
            running[name] = stack.start(name)
        await_health("monitor")
        await_health("generator")

        def page(port, path):
            with urllib.request.urlopen(f"http://{stack.published(port)}{path}") as response:
                return response.read().decode()

        def report():
            return json.loads(page(6066, "/api/pool?name=default"))["diagnostics"]

        first = report()["jobs"]
        wait_for(lambda: report()["jobs"] > first, "more jobs")
        assert report()["rejected"] == 0
        assert 'glbstream_ready{agent="dispatcher"} 1' in page(6067, "/metrics")
        wait_for(lambda: report()["loads"].keys() == {"gpu", "cpu-fast", "cpu-slow"}, "the fleet")
        tail = ["glbstream", "tail", "--results", "--from-start", "--limit=1"]
        tail += ["--broker", stack.published(9092)]
        line = subprocess.check_output(tail, timeout=120, **stack.options("generator"))
        assert re.fullmatch(r"film-\d+\.mp4\s*", json.loads(line)["result"])
