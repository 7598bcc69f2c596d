"""Being a good parent: each process that we start is waited for, and ends with its family."""

import asyncio
import contextlib
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import psutil

from glbstream.errors import InputError

from . import family
from .family import MARK, Census, Family
from .host.memory import MemoryWatch

_SECRETS = ("GLB_SASL_", "GLB_TLS_KEY_", "GLB_OAUTH_")
_OF_A_JOB = ("GLBSTREAM_KIND", "GLBSTREAM_OPTION", "GLBSTREAM_NEEDS", "GLBSTREAM_INPUTS")
_WITHHELD = (*_SECRETS, *_OF_A_JOB, "TRACEPARENT", "TRACESTATE")
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes
_OWN_FILES, _FILES_IN_SLOT = 64, 4
_REAP_EVERY = 0.5  # seconds


@dataclass(slots=True)
class Child:
    process: "subprocess.Popen[bytes]"  # with a pipe for each standard stream
    family: Family
    exited: asyncio.Event = field(default_factory=asyncio.Event)
    # This is closed once the family has ended, so that no clean-up blocks on a full pipe.
    pipes: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    largest: int = 0  # in bytes, the kernel's peak of it or of one that it waited for

    def peak(self, sampled: int) -> int:
        """The kernel misses no spike, but its figure is never below our own size at the fork."""
        import resource  # Windows has none.

        own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _RSS_UNIT
        return max(sampled, self.largest) if not sampled or self.largest > 1.05 * own else sampled


class Processes:
    """A context manager. Nothing that it started outlives the block, or this process."""

    def __init__(self, stop_seconds: float, memory: int | None = None) -> None:
        """A family has `stop_seconds` between SIGTERM and SIGKILL. All may use `memory` bytes."""
        if os.name != "posix":
            raise InputError("glbstream serve needs Linux or macOS. Use Client.serve instead.")
        self._stop_seconds, self._census = stop_seconds, Census()
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith(_WITHHELD)}
        self._awaited: set[int] = set()
        self.memory = MemoryWatch(memory)

    def __enter__(self) -> Self:
        # The guard inherits this mask, so that no signal can end it while it is starting.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGINT])
        try:
            self._guard = subprocess.Popen(
                [sys.executable, "-P", family.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                bufsize=0,
                env=self._environment,
                start_new_session=True,
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._awaited.add(self._guard.pid)
        return self

    def __exit__(self, *_: object) -> None:
        self._guard.communicate()

    @contextlib.asynccontextmanager
    async def started(
        self, arguments: Sequence[str], variables: Mapping[str, str]
    ) -> AsyncIterator[Child]:
        """Run a program. Whatever is left of its family is ended with the block."""
        mark = secrets.token_hex(8)
        process = subprocess.Popen(  # noqa: ASYNC220  No cancellation can come before we hold it.
            arguments,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
            env={**self._environment, **variables, MARK: mark},
            start_new_session=True,
        )
        child = Child(process, Family(process.pid, mark, self._census))
        with child.pipes:
            for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
                child.pipes.enter_context(pipe)
            child.pipes.callback(self._tell_guard, "-", child.family)
            try:
                self._tell_guard("+", child.family)
                self._wait_for(child)
                yield child
            finally:
                await self._end(child)

    @contextlib.contextmanager
    def lasting(
        self, arguments: Sequence[str], variables: Mapping[str, str], files: Sequence[int]
    ) -> Iterator[tuple["subprocess.Popen[bytes]", Family]]:
        """Start a program of our own, which shares our output and our logins. Any thread may."""
        mark = secrets.token_hex(8)
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            pass_fds=files,
            env={**os.environ, **variables, MARK: mark},
            start_new_session=True,
        )
        self._awaited.add(process.pid)
        self._tell_guard("+", own := Family(process.pid, mark, Census()))
        try:
            yield process, own
        finally:
            own.kill()
            process.wait()
            self._awaited.discard(process.pid)
            self._tell_guard("-", own)

    def end_now(self, own: Family) -> None:
        """As a command is ended, but it blocks."""
        if own.signal(signal.SIGTERM):
            kill_at = time.monotonic() + self._stop_seconds
            while own.is_alive() and time.monotonic() < kill_at:
                time.sleep(0.01)
            own.kill()

    async def _end(self, child: Child) -> None:
        """Each of the family gets SIGTERM and the whole time, however soon its parent ends."""
        if child.family.has_surely_ended() or not child.family.signal(signal.SIGTERM):
            return
        kill_at = time.monotonic() + self._stop_seconds
        try:
            while child.family.is_alive() and time.monotonic() < kill_at:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        finally:
            child.family.kill()

    async def reap_orphans(self) -> None:
        """Every orphan in a container becomes a child of its first process, which must reap it."""
        while os.getpid() == 1:
            for orphan in psutil.Process().children():
                if orphan.pid not in self._awaited:
                    with contextlib.suppress(ChildProcessError):
                        os.waitpid(orphan.pid, os.WNOHANG)  # noqa: ASYNC222  It does not block.
            await asyncio.sleep(_REAP_EVERY)

    def _wait_for(self, child: Child) -> None:
        loop, pid = asyncio.get_running_loop(), child.process.pid

        def wait() -> None:
            with contextlib.suppress(ChildProcessError):  # Our parent had SIGCHLD ignored.
                _, status, usage = os.wait4(pid, 0)
                child.process.returncode = os.waitstatus_to_exitcode(status)
                child.largest = usage.ru_maxrss * _RSS_UNIT
            child.process.wait()
            self._awaited.discard(pid)
            with contextlib.suppress(RuntimeError):  # The loop has ended.
                loop.call_soon_threadsafe(child.exited.set)

        def reap() -> None:
            loop.remove_reader(handle)
            os.close(handle)
            wait()

        self._awaited.add(pid)
        try:
            handle = os.pidfd_open(pid)
        except (AttributeError, OSError):  # Only Linux has this, and a thread costs more.
            threading.Thread(target=wait, name=f"glbstream child {pid}", daemon=True).start()
        else:
            loop.add_reader(handle, reap)

    def _tell_guard(self, change: str, about: Family) -> None:
        assert self._guard.stdin
        with contextlib.suppress(OSError, ValueError):  # It has ended, and so are we.
            self._guard.stdin.write(f"{change}{about.leader} {about.mark}\n".encode())


def allow_files_for(slots: int) -> None:
    """Raise this process's limit on open files to what so many children need, or refuse them."""
    import resource  # Windows has none.

    needed = _OWN_FILES + _FILES_IN_SLOT * slots
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        raise InputError(
            f"--slots {slots} needs {needed:,} open files, and the limit is {soft:,}. "
            "Raise it with `ulimit -n` or systemd's LimitNOFILE, or give fewer slots."
        ) from None
