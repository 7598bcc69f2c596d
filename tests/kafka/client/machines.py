"""Real `glbstream serve` processes, whose command notes each run in one file."""

import sys
from collections import defaultdict
from typing import NamedTuple

from ...broker import Child
from ..deployment import loads, wait_for

# A payload is the seconds to sleep, "fail" for a final failure, "hold" until a file is made, or
# "flood" to print 5 MB.
SCRIPT = """
read -r payload
echo "$GLBSTREAM_JOB_ID $1" >> "$0/runs"
case $payload in
'"fail"') echo no good >&2; exit 3;;
'"hold"') until [ -e "$0/go" ]; do sleep 0.1; done;;
'"flood"') head -c 5000000 /dev/zero | tr '\\0' x;;
null) ;;
*) sleep "$payload";;
esac
printf %s "$1"
"""


class Run(NamedTuple):
    id: str
    process: str


class Served(Child):
    def serving(self):
        def has_begun():
            assert self.poll() is None, self.output()
            return '"serving"' in self.output()

        wait_for(has_begun, "the machine to be welcomed", 180)
        return self


class Machines:
    def __init__(self, deployment, directory, pool="default", prelude=""):
        self.deployment, self.directory, self.pool = deployment, directory, pool
        self._started, self._script = [], prelude + SCRIPT
        (directory / "runs").touch()

    def start(self, name, *flags, **options):
        tag = f"{name}.{len(self._started)}"
        command = [sys.executable, "-m", "glbstream", "serve", "--config", self.deployment.config]
        command += ["--machine", name, "--pool", self.pool, "--final-exit", 3, *flags]
        command += ["--", "sh", "-c", self._script, self.directory, tag]
        served = Served(command, self.directory / f"{tag}.log", **options)
        served.name, served.tag = name, tag
        self._started.append(served)
        return self.deployment.enter_context(served)

    def kill_all(self):
        for served in self._started:
            served.kill()

    def send(self, payloads, producer=None):
        jobs = ({"id": id, "pool": self.pool, "payload": own} for id, own in payloads.items())
        self.deployment.send(jobs, producer=producer)

    def release(self):
        (self.directory / "go").touch()

    def runs(self):
        *lines, _ = (self.directory / "runs").read_text().split("\n")
        return [Run(*line.split()) for line in lines]

    def await_runs(self, count):
        wait_for(lambda: len(self.runs()) >= count, f"{count} runs")
        return self.runs()

    def published(self, kind):
        bodies = (loads(record.value()) for record in self.deployment.read(kind))
        return [body for body in bodies if body.get("pool", "default") == self.pool]

    def results(self, count):
        """By id. No job may have two."""
        wait_for(lambda: len(self.published("results")) >= count, f"{count} results", 180)
        found = defaultdict(list)
        for result in self.published("results"):
            found[result["id"]].append(result)
        assert not [id for id, own in found.items() if len(own) > 1]
        return {id: own[0] for id, own in found.items()}
