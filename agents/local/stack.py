"""What `glbstream up` runs: a broker that keeps its data in a folder, and a worker beside it."""

import contextlib
import fcntl
import http.client
import ipaddress
import os
import signal
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import psutil

from glbstream.cli.terminal import ProgressBar, warn
from glbstream.errors import GlbstreamError, InputError
from glbstream.settings import Settings
from glbstream.text import quoted

from . import broker, jars
from .child import Child
from .java import java

GLBSTREAM = (sys.executable, "-P", "-m", "glbstream")
_GRACE = 30
# A laptop may sleep for longer than Kafka's week, and `verify` needs the log from its start.
_KEEP_ALL = {"log.retention.ms": -1, "offsets.retention.minutes": 100 * 365 * 24 * 60}


class Stack(contextlib.ExitStack):
    """Its processes stop in the reverse of the order in which they started."""

    def __init__(self, data: Path, settings: Settings) -> None:
        super().__init__()
        self._data, self._settings = data, settings
        self._address = _loopback(settings)
        self._options: dict[str, Any] = {"grace": _GRACE}
        self._broker: Child | None = None
        self._worker: Child | None = None

    def start_broker(self) -> None:
        """Returns once it serves. All that is quick to check is checked before any download."""
        # The children hold the lock too, since they take a moment to stop if we are killed.
        self._options["holds"] = [self.enter_context(_locked(self._data)).fileno()]
        _check_free(
            self._address, "If that is Kafka, run `glbstream worker`. Or give another --broker."
        )
        if self._settings.listen:
            _check_free(self._settings.listen, 'Give another --listen, or "" for none.')
        java()
        with ProgressBar() as progress:

            def fetched(share: float) -> None:
                if not share:
                    announce(progress, f"Fetching Kafka {jars.KAFKA_VERSION}, this once")
                progress.reach(share)

            classpath = jars.fetch(jars.pinned(), fetched)
            announce(progress, "Starting Kafka")
            folder, controller = self._data / "kafka", f"{broker.HOST}:{broker.free_port()}"
            (folder / "broker.log").unlink(missing_ok=True)
            properties = broker.lone_node(self._address, controller) | _KEEP_ALL
            broker.write_off_if_crashed(folder, properties, classpath, **self._options)
            node = broker.launch(folder, properties, classpath, **self._options)
            self._broker = self.enter_context(node)
            broker.await_start(node)
        # The worker holds the broker's tether too, so that the broker outlasts its last commit.
        assert node.stdin
        self._options["holds"].append(node.stdin.fileno())

    def start_worker(self, flags: Sequence[str], log: Path | None = None) -> None:
        """Returns once it is ready, or at once if it has no pages that could say so."""
        command = [*GLBSTREAM, "worker", *flags]
        self._worker = self.enter_context(Child(command, log, **self._options))
        while self._settings.listen and not _is_ready(self._settings.listen):
            self.check()
            time.sleep(0.1)

    def check(self) -> None:
        """Raise if the broker or the worker has ended."""
        if self._broker and self._broker.poll() is not None:
            raise broker.failure("has stopped", self._broker)
        if (worker := self._worker) and worker.poll() is not None:
            why = f"Its log ends:\n{worker.output()[-2000:]}" if worker.log else "Its log is above."
            raise GlbstreamError(f"The worker has stopped. {why}")


@contextlib.contextmanager
def until_interrupted() -> Iterator[None]:
    """Ctrl-C, SIGTERM and a closed terminal each leave the block, and are no error."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            signal.signal(number, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        yield


def announce(progress: ProgressBar, step: str) -> None:
    if sys.stderr.isatty():
        progress.step(step)
    else:
        warn(f"{step}.")


def _loopback(settings: Settings) -> str:
    """The address for the broker to listen at. It has no logins, so it must stay private."""
    if settings.tls or settings.sasl_mechanism or settings.tls_ca_file or settings.tls_cert_file:
        raise InputError(
            "The local broker has no TLS and no logins, but the settings ask for them."
        )
    host, _, port = settings.broker.strip().rpartition(":")
    host = broker.HOST if host == "localhost" else host
    with contextlib.suppress(ValueError):
        if ipaddress.ip_address(host.strip("[]")).is_loopback and int(port):
            return f"{host}:{port}"
    raise InputError(
        f"The local broker listens on loopback only, and not at {quoted(settings.broker)}. Give "
        "--broker one address such as localhost:9092, or use `glbstream worker` for other brokers."
    )


def _locked(data: Path) -> IO[str]:
    """Make the folder and take its lock. The lock's file holds its owner's process id."""
    try:
        if not data.exists():
            data.mkdir(0o700, parents=True, exist_ok=True)
            (data / ".gitignore").write_text("*\n")
        lock = (data / "up.lock").open("a+")
    except OSError as error:
        raise InputError(f"Cannot keep data in {data}: {error.strerror}.") from None
    deadline = time.monotonic() + 2 * _GRACE
    while True:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            lock.truncate(0)
            print(os.getpid(), file=lock, flush=True)
            return lock
        lock.seek(0)
        # If the holder is gone, what it started is still stopping, and that is worth waiting for.
        if _is_running(holder := lock.read().strip()) or time.monotonic() > deadline:
            lock.close()
            raise GlbstreamError(
                f"Another `glbstream up`, process {holder}, is using {data}. Stop it, or give "
                "this one its own --data, --broker and --listen."
            )
        time.sleep(0.1)


def _is_running(pid: str) -> bool:
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except (ValueError, psutil.NoSuchProcess):
        return False


def _check_free(address: str, advice: str) -> None:
    host, port = _split(address)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise GlbstreamError(f"Cannot listen on {address}: {cause}. {advice}") from None


def _is_ready(listen: str) -> bool:
    host, port = _split(listen)
    host = {"0.0.0.0": broker.HOST, "::": "::1"}.get(host, host)
    try:
        with contextlib.closing(http.client.HTTPConnection(host, port, timeout=5)) as connection:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == http.HTTPStatus.OK
    except (OSError, http.client.HTTPException):
        return False


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)
