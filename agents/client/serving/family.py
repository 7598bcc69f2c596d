"""Finding and ending a process with all that it started.

A family's first process leads a session, and has a mark in its environment. A process belongs to
the family if it is in that session, or has that mark, or descends from one that belongs.

Run as a program, this is the guard. It reads "+LEADER MARK" and "-LEADER MARK" lines, and when they
end, because `serve` has ended in any way at all, it kills the families that are left. So this file
imports nothing of ours.
"""

import contextlib
import math
import os
import signal
import sys
import time

import psutil

MARK = "GLBSTREAM_FAMILY"
_GONE = (psutil.Error, OSError)  # The process has ended, or is another user's.
_FRESH_SECONDS = 10.0  # We trust that no id is given to a second process within this time.
_ROUNDS = 3
_KILL_SECONDS = 0.5
_NAP_SECONDS = 0.05  # of the guard, so that brief commands do not each wake it twice
_BRIEF_SECONDS, _FEW_IDS = 0.1, 64


class Census:
    """Each process's mark. Reading environments is slow, so it reads those of new ids only."""

    def __init__(self) -> None:
        self._marks: dict[int, str | None] = {}
        self._taken_at = -math.inf

    def take(self) -> dict[int, str | None]:
        marks = self._marks if time.monotonic() < self._taken_at + _FRESH_SECONDS else {}
        # We look again for a daemon that forks as we read, or that is between two programs and so
        # shows no environment.
        for rounds_left in reversed(range(_ROUNDS)):
            pids = psutil.pids()
            if not (new := [pid for pid in pids if pid not in marks]):
                break
            for pid in new:
                if (environment := _environment(pid)) or not rounds_left:
                    marks[pid] = environment.get(MARK)
        self._marks, self._taken_at = {pid: marks[pid] for pid in pids}, time.monotonic()
        return self._marks


class Family:
    def __init__(self, leader: int, mark: str, census: Census) -> None:
        self.leader, self.mark, self._census = leader, mark, census
        self._seen: set[psutil.Process] = set()  # One stays ours when its parent ends.
        self._made_at = time.monotonic()

    def has_surely_ended(self) -> bool:
        """Ask this of a family that was made as its leader started. It spares a census.

        Linux gives out ids in order, so a brief family has only some of the latest few.
        """
        if self._seen or time.monotonic() > self._made_at + _BRIEF_SECONDS:
            return False
        looked_to = self.leader - 1
        # A process may fork and end while we look, so we go on until no id is new.
        while looked_to != (newest := _newest_id()):
            if not looked_to < newest <= self.leader + _FEW_IDS:
                return False
            if any(map(self._may_have, range(looked_to + 1, newest + 1))):
                return False
            looked_to = newest
        return True

    def _may_have(self, pid: int) -> bool:
        try:
            session = os.getsid(pid)
        except ProcessLookupError:
            return False
        except OSError:
            return True
        if session in (self.leader, os.getsid(0)):
            return session == self.leader
        # One that is between two programs shows no environment.
        return (_environment(pid) or {MARK: self.mark}).get(MARK) == self.mark

    def members(self) -> set[psutil.Process]:
        """Those that are alive now."""
        found = set(filter(_is_alive, self._seen))
        for pid, mark in self._census.take().items():
            try:
                if mark == self.mark or (pid and os.getsid(pid) == self.leader):
                    found.add(psutil.Process(pid))
            except _GONE:
                continue
        pids = {process.pid for process in found}
        for process in list(found):
            with contextlib.suppress(*_GONE):
                if process.ppid() not in pids:
                    found.update(process.children(recursive=True))
        self._seen = set(filter(_is_alive, found))
        return self._seen

    def is_alive(self) -> bool:
        return any(map(_is_alive, self._seen)) or bool(self.members())

    def signal(self, number: int) -> bool:
        """Send each member the signal, once. Returns whether there was any."""
        if not (members := self.members()):
            return False
        with contextlib.suppress(OSError):  # This also reaches one that was forked just now.
            os.killpg(self.leader, number)
        for process in members:
            with contextlib.suppress(*_GONE):
                if os.getpgid(process.pid) != self.leader:
                    process.send_signal(number)
        return True

    def kill(self) -> None:
        """Again and again, since members may fork meanwhile. One may be beyond our rights."""
        give_up_at = time.monotonic() + _KILL_SECONDS
        while self.signal(signal.SIGKILL) and time.monotonic() < give_up_at:
            time.sleep(0.002)


def _newest_id() -> int:
    """Or -1, where the system does not say."""
    try:
        with open("/proc/sys/kernel/ns_last_pid", "rb", buffering=0) as file:
            return int(file.read(32))
    except (OSError, ValueError):
        return -1


def _environment(pid: int) -> dict[str, str]:
    try:
        return psutil.Process(pid).environ()
    except _GONE:
        return {}


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except _GONE:
        return False


def _guard() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    families = set()
    # Each line is written whole, and one read empties the pipe.
    while lines := os.read(sys.stdin.fileno(), 1 << 20):
        for line in lines.decode().splitlines():
            if line[0] == "+":
                families.add(line[1:])
            else:
                families.discard(line[1:])
        time.sleep(_NAP_SECONDS)
    census = Census()
    for leader, mark in map(str.split, families):
        Family(int(leader), mark, census).kill()


if __name__ == "__main__":
    _guard()
