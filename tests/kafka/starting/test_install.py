"""Installed away from the checkout, from a wheel and from a git URL."""

import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from ...conftest import ROOT, tool
from ..deployment import Worker

PACKAGES = {"glbstream": "glbstream", "agents": "glbstream/agents"}


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of just what the Dockerfile copies, which shows that to be enough too."""
    folder = tmp_path_factory.mktemp("source")
    for line in (ROOT / "docker" / "Dockerfile").read_text().splitlines():
        if line.startswith("COPY ") and "--from" not in line:
            for name in line.split()[1:-1]:
                if (ROOT / name).is_dir():
                    ignore = shutil.ignore_patterns("__pycache__", ".*")
                    shutil.copytree(ROOT / name, folder / name, ignore=ignore)
                else:
                    shutil.copy(ROOT / name, folder)
    git = [tool("git", "git"), "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=test"]):
        run(*git, *command, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", source, cwd=folder)
    return next(folder.glob("*.whl"))


def test_the_wheel_has_every_module_and_page_asset(source, wheel):
    expected = {
        f"{installed}/{path.relative_to(source / folder).as_posix()}"
        for folder, installed in PACKAGES.items()
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
    assert "glbstream/views/pages/dashboard.js" in expected


@pytest.fixture(scope="module")
def caches():
    """Each install borrows numba's cache from the last. numba checks it against the source."""
    return [ROOT / "glbstream"]


@pytest.mark.kafka
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_and_the_worker_run(origin, source, wheel, caches, deployment, tmp_path):
    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    python, glbstream = home / "bin" / "python", home / "bin" / "glbstream"
    package = wheel if origin == "wheel" else f"git+{source.as_uri()}"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", package, cwd=home)
    # This lends the dependencies, but not the editable install, whose own .pth file is not read.
    (site,) = home.glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    where = "import glbstream.agents as a, glbstream as g; print(g.__file__, a.__file__, sep='\\n')"
    folders = [Path(line).parent for line in run(python, "-c", where, cwd=home).splitlines()]
    assert folders == [site / "glbstream", site / "glbstream" / "agents"]

    for cached in caches[-1].rglob("*.nb[ic]"):
        copy = site / "glbstream" / cached.relative_to(caches[-1])
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(cached, copy)
    caches.append(site / "glbstream")

    assert "three phases" in run(glbstream, "demo", cwd=home)
    command = [glbstream, "worker", "--config", deployment.config]
    with Worker(command, tmp_path / "worker.log", cwd=home) as worker:
        worker.ready()
        deployment.send([{"id": "j1", "costs": {"a": 3, "b": 5}}])
        assert deployment.assignments(1)[0]["machine"] == "a"
        assert "api/" in worker.get("/")[1]
