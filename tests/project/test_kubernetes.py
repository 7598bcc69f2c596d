"""The manifests, against Kubernetes' schemas and our own command line. No cluster runs them."""

import kubernetes_validate
import pytest
import typer.main
import yaml

from glbstream import Settings
from glbstream.agents.worker import probes
from glbstream.cli import build

from ..conftest import ROOT

MANIFESTS = {
    f"{manifest['kind']} {manifest['metadata']['name']}": manifest
    for path in sorted((ROOT / "ops" / "kubernetes").glob("*.yaml"))
    for manifest in yaml.safe_load_all(path.read_text("utf-8"))
}
VERSION = "1.33"


@pytest.mark.parametrize("manifest", MANIFESTS.values(), ids=MANIFESTS)
def test_each_passes_the_strict_schema(manifest):
    kubernetes_validate.validate(manifest, VERSION, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest | {"metadata": {"nmae": "x"}}, VERSION, strict=True)


def test_the_variables_make_a_queue_pool(monkeypatch):
    for name, value in MANIFESTS["ConfigMap glbstream"]["data"].items():
        monkeypatch.setenv(name, value)
    settings = Settings.load()
    assert (settings.has_queue, settings.listen) == (True, "0.0.0.0:6066")


@pytest.mark.parametrize("name", ["dispatcher", "monitor"])
def test_a_full_queue_fits_the_memory_that_is_requested(name):
    """By the rule in docs/guide/operations.md, which `python -m bench.queues.payloads` measures."""
    pool, pod = Settings().pools["default"], MANIFESTS[f"Deployment glbstream-{name}"]["spec"]
    requested = pod["template"]["spec"]["containers"][0]["resources"]["requests"]["memory"]
    needed = 300e6 + 100e6 + 1700 * pool.max_waiting + pool.max_waiting_bytes
    assert needed <= int(requested.removesuffix("Gi")) * 2**30


@pytest.mark.parametrize("name", ["dispatcher", "monitor", "fleet-cpu"])
def test_each_command_parses_and_has_time_to_stop(name):
    pod = MANIFESTS[f"Deployment glbstream-{name}"]["spec"]["template"]["spec"]
    command, *arguments = pod["containers"][0]["args"]
    parsed = typer.main.get_command(build()).commands[command].make_context(command, arguments)
    assert parsed.params.get("grace", 10) < pod["terminationGracePeriodSeconds"]


@pytest.mark.parametrize("name", ["dispatcher", "monitor"])
def test_each_probe_asks_for_a_page_that_a_worker_has(name):
    (container,) = MANIFESTS[f"Deployment glbstream-{name}"]["spec"]["template"]["spec"][
        "containers"
    ]
    asked = {probe["httpGet"]["path"] for key, probe in container.items() if key.endswith("Probe")}
    assert asked == {route.path for route in probes.routes([])}


def test_a_rollout_of_machines_waits_for_their_probe():
    fleet = MANIFESTS["Deployment glbstream-fleet-cpu"]["spec"]
    (container,) = fleet["template"]["spec"]["containers"]
    address = container["args"][container["args"].index("--probe") + 1]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    asked = container["readinessProbe"]["httpGet"]
    assert (f"0.0.0.0:{ports[asked['port']]}", asked["path"]) == (address, "/readyz")
    assert fleet["strategy"]["rollingUpdate"]["maxUnavailable"] == 0
