import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
        if name.startswith("GLB_") and name not in ("GLB_TRACES", "GLB_TEST_BROKER"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def traces():
    folder = Path(os.environ.get("GLB_TRACES", ROOT.parent / "shared" / "traces"))
    if not folder.is_dir():
        pytest.skip("Set GLB_TRACES to the folder of public job data.")
    return folder
