"""A slot's process. Its arguments are the app, `serve`'s flags as JSON, and two descriptors."""

import asyncio
import contextlib
import io
import os
import signal
import socket
import sys
import threading
import time
from typing import Any

import msgspec

from glbstream import codec, limits, listeners
from glbstream.errors import InputError
from glbstream.events import Assignment

from ...client.forks import private_sockets
from ...client.serving.failures import FinalError, exit_fork, failure_of
from ...client.serving.signals import stopping_at_sigterm
from ..loading import load_app
from ..logs import copy_logging_to_jobs, copy_printing_to_jobs
from ..running import Caller
from .messages import LENGTH_BYTES, Failed, Idle, Logged, Message, Progress, Returned, line

_IDLE = line(Idle())
_TERMINATED = 128 + signal.SIGTERM
_LEAST_STEP = 0.001  # of progress, so that a tight loop may report at each turn
_TEXT_CHARS, _LOG_BYTES = 1000, 64_000


class _Relay:
    """Passes one job's progress and log to `serve`, from any thread, until the job has ended."""

    def __init__(self, job: Assignment, channel: socket.socket) -> None:
        self.job, self._channel, self._lock = job, channel, threading.RLock()
        self._last, self._is_open = Progress(-1.0, ""), True

    def write(self, data: bytes) -> None:
        for start in range(0, len(data), _LOG_BYTES):
            self._send(Logged(data[start : start + _LOG_BYTES]))

    def progress(self, fraction: float, text: str) -> None:
        last, text = self._last, text[:_TEXT_CHARS].encode(errors="replace").decode()
        if abs(fraction - last.fraction) >= _LEAST_STEP or text != last.text or fraction == 1:
            self._last = Progress(fraction, text)
            self._send(self._last)

    def close(self) -> None:
        with self._lock:
            self._is_open = False

    def _send(self, message: Message) -> None:
        with self._lock:
            if self._is_open:
                self._channel.sendall(line(message))


class Slot:
    def __init__(self, caller: Caller, channel: socket.socket, tickets: int) -> None:
        self._caller, self._channel, self._tickets = caller, channel, tickets
        self._loop = asyncio.Runner()  # Async tasks share it, and so may share their connections.
        self._process, self._is_stopped = os.getpid(), False
        self._relay: _Relay | None = None
        listeners.add(self._listener_of)

    def serve(self) -> None:
        """Until `serve` hangs up or ends."""
        with (
            contextlib.closing(self._loop),
            self._channel.makefile("rb") as orders,
            stopping_at_sigterm(self._stop),
        ):
            self._channel.sendall(_IDLE)
            while length := orders.read(LENGTH_BYTES):
                self._run_batch(msgspec.msgpack.decode(orders.read(int.from_bytes(length))))

    def _listener_of(self, job: Assignment) -> _Relay | None:
        return relay if (relay := self._relay) and relay.job is job else None

    def _stop(self) -> None:
        """The task's `finally` blocks run, and then the process ends."""
        self._is_stopped = True
        raise SystemExit(_TERMINATED)

    def _run_batch(self, orders: list[bytes]) -> None:
        for left, value in zip(reversed(range(len(orders))), orders, strict=True):
            order = codec.decode_order(value)
            assert order and order.assignment
            report = self._run(order.assignment)
            if not left:
                self._channel.sendall(report + _IDLE)
                return
            self._channel.sendall(report)  # before the next starts, so that a crash loses nothing
            if not self._take_ticket():
                self._channel.sendall(_IDLE)
                return

    def _take_ticket(self) -> bool:
        try:
            return bool(os.read(self._tickets, 1))
        except BlockingIOError:
            return False

    def _run(self, job: Assignment) -> bytes:
        relay = self._relay = _Relay(job, self._channel)
        began, result, error = time.perf_counter(), None, None
        try:
            result = self._call(job)
        except BaseException as raised:
            error = raised
        if os.getpid() != self._process:
            exit_fork(error)
        if error is not None and (traceback := failure_of(error).traceback):
            job.log(traceback)
        relay.close()
        if self._is_stopped:
            raise SystemExit(_TERMINATED)
        seconds = round(time.perf_counter() - began, 6)
        if error is None:
            try:
                if len(report := line(Returned(seconds, result))) <= limits.EVENT_BYTES:
                    return report
                raise ValueError(
                    f"it has {len(report):,} bytes, and the limit is {limits.EVENT_BYTES:,}. "
                    "Store it elsewhere, and return a reference to it."
                )
            except ValueError as refusal:
                error = FinalError(f"The task ran, but what it returned cannot be sent: {refusal}")
        return line(Failed(seconds, *failure_of(error)))

    def _call(self, job: Assignment) -> Any:
        outcome = self._caller(job)
        if self._caller.is_async(job):
            return self._loop.get_loop().run_until_complete(outcome)
        return outcome


def main(place: str, flags: str, channel: str, tickets: str) -> None:
    private_sockets.add(own := socket.socket(fileno=int(channel)))
    for descriptor in (channel, tickets):
        os.set_inheritable(int(descriptor), False)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    try:
        app = load_app(place, msgspec.json.decode(flags))
    except InputError as error:
        sys.exit(f"glbstream: {error}")
    copy_logging_to_jobs()
    copy_printing_to_jobs()
    with contextlib.suppress(ConnectionError):
        Slot(Caller(app, owns_process=True), own, int(tickets)).serve()


if __name__ == "__main__":
    main(*sys.argv[1:])
