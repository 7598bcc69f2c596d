"""Kafka's jars. They are fetched once, and checked against jars.txt before every start."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

import platformdirs

from glbstream.errors import GlbstreamError, InputError

from .java import INSTALL_LOCAL

if TYPE_CHECKING:
    from jgo.maven import MavenContext

KAFKA_VERSION = "4.4.0"
REPOSITORY = "GLB_MAVEN_REPOSITORY"
_AT_ONCE = 4


class Jar(NamedTuple):
    group: str
    name: str
    version: str
    sha256: str

    @property
    def file(self) -> str:
        return f"{self.name}-{self.version}.jar"


def pinned() -> list[Jar]:
    lines = (files(__package__) / "jars.txt").read_text("ascii").splitlines()
    return [Jar(*line.split()) for line in lines if not line.startswith("#")]


def cache() -> Path:
    return platformdirs.user_cache_path("glbstream")


def fetch(jars: Sequence[Jar], on_progress: Callable[[float], object]) -> list[Path]:
    """Each jar's path in the cache. `on_progress` is told the share done, if any is missing."""
    folder = cache() / "jars"
    if missing := [jar for jar in jars if not _is_intact(folder / jar.file, jar)]:
        on_progress(0.0)
        folder.mkdir(parents=True, exist_ok=True)
        threads = ThreadPoolExecutor(_AT_ONCE)
        try:
            downloads = threads.map(lambda jar: _download(jar, folder), missing)
            for done, _ in enumerate(downloads, 1):
                on_progress(done / len(missing))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
    return [folder / jar.file for jar in jars]


def maven(scratch: Path) -> "MavenContext":
    """jgo's view of the repository, with `scratch` for what it downloads."""
    try:
        from jgo.maven import MavenContext
    except ImportError:
        raise GlbstreamError(f"Fetching Kafka needs jgo. {INSTALL_LOCAL}") from None
    mirror = os.environ.get(REPOSITORY, "").rstrip("/")
    if mirror and not mirror.startswith(("https://", "http://")):
        raise InputError(f"{REPOSITORY} must be an address that starts with https:// or http://.")
    repositories = {"mirror": mirror} if mirror else None
    return MavenContext(repo_cache=scratch, remote_repos=repositories, timeout=30)


def _download(jar: Jar, folder: Path) -> None:
    # The rename makes a jar appear checked and whole, or not at all.
    with tempfile.TemporaryDirectory(prefix="partial-", dir=folder) as scratch:
        context = maven(Path(scratch))
        # Only the host is named, since a mirror's address may hold a password.
        host = urlsplit(next(iter(context.remote_repos.values()))).hostname
        advice = f"Check the network, or name a mirror of Maven Central in {REPOSITORY}."
        artifact = context.project(jar.group, jar.name).at_version(jar.version).artifact()
        try:
            path = artifact.resolve()
        except RuntimeError:
            raise GlbstreamError(f"{host} does not serve {jar.file}. {advice}") from None
        except OSError as error:
            raise GlbstreamError(
                f"Cannot fetch {jar.file} from {host}: {_first_cause(error)}. The first start "
                f"downloads Kafka. {advice}"
            ) from None
        if not _is_intact(path, jar):
            raise GlbstreamError(
                f"{jar.file} from {host} has the wrong checksum, so it was thrown away. Its "
                f"SHA-256 should be {jar.sha256}. {advice}"
            )
        path.replace(folder / jar.file)


def _is_intact(path: Path, jar: Jar) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == jar.sha256


def _first_cause(error: BaseException) -> str:
    """The system's own words, from under the layers that the HTTP libraries wrap them in."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    return getattr(error, "strerror", None) or str(error)
