import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from glbstream.agents.local import java as javas
from glbstream.agents.local.jars import REPOSITORY

from .broker import Cluster

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_ambient_settings(monkeypatch):
    for name in list(os.environ):
        if name.startswith("GLB_") and name not in ("GLB_TRACES", "GLB_TEST_BROKER", REPOSITORY):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def traces():
    if not (folder := os.environ.get("GLB_TRACES")):
        pytest.skip("Set GLB_TRACES to the folder of public job data.")
    return Path(folder)


def lacking(what):
    """Skip a test that needs something which is not installed. CI must run everything."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(what)


def tool(name, package):
    return shutil.which(name) or lacking(f"This needs {name}. Install the package {package}.")


@pytest.fixture(scope="session")
def java():
    """The Java that runs the brokers. The extra `dev` brings one, so no test need skip."""
    return javas.java()


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """The address of a real broker that tests share, and so must not stop."""
    if address := os.environ.get("GLB_TEST_BROKER"):
        yield address
        return
    with Cluster(tmp_path_factory.mktemp("kafka")) as cluster:
        yield cluster.address
