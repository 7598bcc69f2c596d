"""Earlier releases, from git. `python -m glbstream` runs one from within its folder."""

import io
import os
import shutil
import subprocess
import tarfile
from pathlib import Path

from ..conftest import ROOT, lacking, tool

_COMMANDS = {"83709fb": "glbstream.agents.cli:app", "0a04042": "glbstream.agents.commands.app:app"}


def checked_out(commit):
    """That commit, laid out as pip would. It is kept, because compiling it takes a minute."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "glbstream" / f"release-{commit}"
    if not (metadata := folder / "glbstream-0.1.0.dist-info").exists():
        command = [tool("git", "git"), "archive", commit, "glbstream", "agents"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True)
        if archive.returncode:
            lacking(f"This needs the commit {commit}. Run `git fetch --unshallow`.")
        shutil.rmtree(folder, ignore_errors=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        (folder / "agents").rename(folder / "glbstream" / "agents")
        metadata.mkdir()
        (metadata / "METADATA").write_text("Name: glbstream\nVersion: 0.1.0\n")
        entry = f"[glbstream.commands]\nkafka = {_COMMANDS[commit]}\n"
        (metadata / "entry_points.txt").write_text(entry)
    return folder
