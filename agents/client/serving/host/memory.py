"""Measuring the jobs' memory, and ending one when the machine runs short.

A job is a process, with those in its session and those that descend from one of them. One thread
samples all the jobs, and first waits a moment, so that a quick job costs next to nothing.

A job may go past its grant while there is memory to spare. When the jobs together use more than
the machine declared, or the host or the cgroup has little left, the job that is furthest past its
grant is killed. A job that is within its grant, or has none, never is.
"""

import contextlib
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from glbstream.amounts import MEMORY, ONE, written
from glbstream.events import Assignment

from ..failures import OutOfMemoryError
from .cgroup import Cgroups

_EVERY = 0.05  # seconds
_REST = 20  # times as long as a sample took, before the next, unless the machine is short
_LEAST_LEFT, _ENOUGH_LEFT = 0.05, 2 * 2**30  # of all the memory; and bytes that are always enough
_GONE = (psutil.Error, OSError)
# Mapped files are left out, since the kernel can drop them.
_UNFILED = re.compile(rb"^(?:Rss|Pss_)(?:Anon|Shmem):\s*([0-9]+) kB", re.MULTILINE)


@dataclass(slots=True, eq=False)
class Usage:
    """One job's memory, in bytes. `peak` is 0 until it has been sampled."""

    grant: int | None
    now: int = 0
    peak: int = 0
    was_killed: bool = False
    pids: list[int] = field(default_factory=list)

    def error(self, code: int | None = None) -> OutOfMemoryError | None:
        """If the job ran out. Its exit code tells whether the kernel may have killed it first."""
        is_killed = self.was_killed or code in (-signal.SIGKILL, 128 + signal.SIGKILL)
        if not is_killed or self.grant is None or self.peak <= self.grant:
            return None
        peak, grant = (written(MEMORY, amount * ONE) for amount in (self.peak, self.grant))
        return OutOfMemoryError(
            f"It was killed when the machine ran short of memory. It had used {peak}, and was "
            f"granted {grant}.",
            self.peak,
        )


class MemoryWatch:
    def __init__(self, declared: int | None = None, cgroups: Cgroups | None = None) -> None:
        """`declared` is the bytes that the machine said it has."""
        self._cgroups, self._declared = cgroups or Cgroups(), declared
        self._least_left = min(_LEAST_LEFT * self._cgroups.memory, _ENOUGH_LEFT)
        self._jobs: dict[int, Usage] = {}  # by the id of each one's first process
        self._owners: dict[int, Usage | None] = {}  # of every process, at the last sample
        self._lock, self._is_sampling = threading.Lock(), False

    @contextlib.contextmanager
    def watching(self, pid: int, assignment: Assignment) -> Iterator[Usage]:
        """Watch a process for as long as it runs a job. Any thread may call this."""
        grant = (assignment.needs or {}).get(MEMORY)
        usage = Usage(None if grant is None else int(grant))
        with self._lock:
            self._jobs[pid] = usage
            if not self._is_sampling:
                self._is_sampling = True
                threading.Thread(target=self._run, name="glbstream memory", daemon=True).start()
        try:
            yield usage
        finally:
            with self._lock:
                if self._jobs.get(pid) is usage:
                    del self._jobs[pid]

    def _run(self) -> None:
        """It ends when it finds no job."""
        due, earlier = 0.0, dict[int, Usage]()
        while True:
            time.sleep(_EVERY if earlier else 0.0)
            with self._lock:
                jobs = dict(self._jobs)
                if not jobs:
                    self._is_sampling, self._owners = False, {}
                    return
            has_lasted = any(earlier.get(pid) is usage for pid, usage in jobs.items())
            has_grants = any(usage.grant for usage in jobs.values())
            is_short = has_lasted and has_grants and self._cgroups.memory_left() < self._least_left
            if is_short or (has_lasted and time.monotonic() >= due):
                began = time.thread_time()
                self._sample(jobs)
                due = time.monotonic() + _REST * (time.thread_time() - began)
                used = sum(usage.now for usage in jobs.values())
                if is_short or (self._declared and used > self._declared):
                    self._kill_one()
            earlier = jobs

    def _sample(self, jobs: dict[int, Usage]) -> None:
        members: dict[Usage, list[int]] = {usage: [] for usage in jobs.values()}
        known, owners = self._owners, dict[int, Usage | None]()
        for pid in psutil.pids():
            with contextlib.suppress(*_GONE):
                owner = jobs.get(pid) or jobs.get(pid and os.getsid(pid)) or known.get(pid)
                if owner is None and pid not in known:
                    parent = psutil.Process(pid).ppid()
                    owner = owners.get(parent) or known.get(parent) or jobs.get(parent)
                owners[pid] = owner
                if owner in members:
                    members[owner].append(pid)
        self._owners = owners
        for usage, pids in members.items():
            usage.pids, usage.now = pids, sum(_bytes_of(pid, len(pids) > 1) for pid in pids)
            usage.peak = max(usage.peak, usage.now)

    def _kill_one(self) -> None:
        """Under the lock, since a process that lives on may be about to take another job."""
        with self._lock:
            jobs = self._jobs.values()
            excess = {own: own.now - own.grant for own in jobs if own.grant and own.now > own.grant}
            # What one that was killed still holds is about to be free.
            dying = [own for own in jobs if own.was_killed and own.now]
            if usage := next(iter(dying), None) or max(
                excess, key=excess.__getitem__, default=None
            ):
                usage.was_killed = True
                for pid in usage.pids:
                    with contextlib.suppress(OSError):
                        os.kill(pid, signal.SIGKILL)


def _bytes_of(pid: int, may_share: bool) -> int:
    """Forks share pages, so each counts its part of those. That is slower to find."""
    with contextlib.suppress(OSError):
        text = Path(f"/proc/{pid}/{'smaps_rollup' if may_share else 'status'}").read_bytes()
        if found := _UNFILED.findall(text):
            return 1024 * sum(map(int, found))
    try:
        return psutil.Process(pid).memory_info().rss
    except _GONE:
        return 0
