"""The cores and memory that this process may use, within its cgroups of version 1 or 2."""

import os
from pathlib import Path, PurePosixPath

import psutil

# For each version: the files with the limit and the use, and the start of the names in memory.stat.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


class Cgroups:
    """A limit of any cgroup above ours holds too. Where there are none, all the host's is ours."""

    def __init__(self, root: Path = Path("/")) -> None:
        self._cpu = _folders(root, "cpu")
        host = psutil.virtual_memory().total
        self._limits = [
            (limit, folder / use, prefix)
            for folder in _folders(root, "memory")
            for most, use, prefix in _MEMORY_FILES
            for limit in _numbers(folder / most)
            if limit < host
        ]
        self.memory: int = min([host] + [limit for limit, _, _ in self._limits])

    @property
    def cores(self) -> float:
        has_affinity = hasattr(os, "sched_getaffinity")
        cores: float = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        for folder in self._cpu:
            quota = _numbers(folder / "cpu.max") or [
                *_numbers(folder / "cpu.cfs_quota_us"),
                *_numbers(folder / "cpu.cfs_period_us"),
            ]
            if len(quota) == 2 and all(quota):  # With no quota, there is only the period.
                cores = min(cores, quota[0] / quota[1])
        return cores

    def memory_left(self) -> int:
        """Cached files count as free, since the kernel drops those first."""
        left: int = psutil.virtual_memory().available
        for limit, use, prefix in self._limits:
            words = _text(use.with_name("memory.stat")).split()
            stat = dict(zip(words[::2], words[1::2], strict=False))
            cached = sum(int(stat.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
            left = min(left, limit - sum(_numbers(use)) + cached)
        return left


def _folders(root: Path, controller: str) -> list[Path]:
    """That of our cgroup and those above it, as far as they are mounted."""
    paths = {}  # by the type of file system
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    found = []
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        own = paths.get(system[0]) if system else None
        if own and (system[0] == "cgroup2" or controller in system[-1].split(",")):
            # A container may have its own cgroup mounted at the top.
            inner = own.relative_to(mount[3]) if own.is_relative_to(mount[3]) else PurePosixPath()
            found += [root / mount[4].lstrip("/") / each for each in (inner, *inner.parents)]
    return found


def _numbers(file: Path) -> list[int]:
    """Those in a file, without "max" and -1, which mean that there is no limit."""
    return [int(word) for word in _text(file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""
