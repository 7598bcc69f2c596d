"""A handler that runs a command. A job's text reaches it only by standard input and variables."""

import asyncio
import bisect
import contextlib
import json
import os
import shutil
import signal
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from glbstream import codec, limits, listeners
from glbstream.errors import InputError
from glbstream.events import Assignment
from glbstream.text import quoted

from .host.cards import VISIBLE, visible_to
from .notes.progress_file import ProgressFiles
from .pipes import Tail, feeding
from .processes import Processes
from .reports import AttemptError, FinalError, Noted
from .slots import job_headers

_ERROR_BYTES = 3_500  # of the end of standard error
_ENVELOPE_BYTES = 10_000  # for all but the result in a report, with the longest id and names
_QUIET_SECONDS, _DRAIN_SECONDS = 5.0, 60.0
_SIGNAL_SECONDS = 1.0
# A shell exits with 128 more than the number of the signal that ended its child.
_STOPPED = [code for number in (signal.SIGTERM, signal.SIGINT) for code in (-number, 128 + number)]


class Command:
    def __init__(
        self,
        processes: Processes,
        arguments: Sequence[str],
        final_codes: Collection[int] = (),
        by_kind: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """`arguments` are for the kinds that `by_kind` lacks, and may be empty."""
        self._processes, self._arguments, self._final_codes = processes, arguments, final_codes
        self._by_kind, self._progress = by_kind or {}, ProgressFiles()
        for program, *_ in filter(None, [arguments, *self._by_kind.values()]):
            if not shutil.which(program):
                raise InputError(
                    f"Cannot run {quoted(program)}: it is not found, or not executable. No shell "
                    "is used, so give a program and its arguments, as in: -- ./run.sh --fast"
                )

    async def __call__(self, assignment: Assignment) -> Noted:
        if not (arguments := self._by_kind.get(assignment.kind or "", self._arguments)):
            raise AttemptError(
                f"The machine has no command for the kind {quoted(assignment.kind)}."
            )
        with _inputs_file(assignment) as inputs, self._progress.following(assignment) as progress:
            variables = _variables(assignment) | inputs | progress
            return await self._run(assignment, arguments, variables)

    async def _run(
        self, assignment: Assignment, arguments: Sequence[str], variables: dict[str, str]
    ) -> Noted:
        line, room = _json("payload", assignment.payload), _room()
        async with self._processes.started(arguments, variables) as child:
            watching = self._processes.memory.watching(child.process.pid, assignment)
            usage = child.pipes.enter_context(watching)
            child.pipes.enter_context(feeding(child.process.stdin, line))
            output = child.pipes.enter_context(Tail(child.process.stdout, room))
            log = listeners.of(assignment)
            errors = child.pipes.enter_context(Tail(child.process.stderr, _ERROR_BYTES, log))
            await child.exited.wait()
            await _drain(output, errors)
            is_whole = output.closed.is_set()
        code, usage.peak = child.process.returncode, child.peak(usage.peak)
        if ran_out := usage.error(code):
            raise ran_out
        if not code:
            return Noted(*_result(output, room, is_whole), memory=usage.peak or None)
        if code in _STOPPED:  # If it was a supervisor's signal, ours may be a moment behind it.
            await asyncio.sleep(_SIGNAL_SECONDS)
        how = f"exited with {code}" if code > 0 else f"was killed by signal {-code}"
        why = ("…" if errors.is_cut else "") + errors.data.decode(errors="replace")
        kind = FinalError if code in self._final_codes else AttemptError
        raise kind(f"The command {how}. {why}".strip())


async def _drain(output: Tail, errors: Tail) -> None:
    """Wait for both pipes to close, since a filter may still be writing when its script exits.

    A process that is only left in the background holds them too, so a silence ends the wait.
    """
    size, give_up_at = -1, time.monotonic() + _DRAIN_SECONDS
    while output.size > size and time.monotonic() < give_up_at:
        size = output.size
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_QUIET_SECONDS):
                await output.closed.wait()
                await errors.closed.wait()
        if output.closed.is_set():
            return


def _result(output: Tail, room: int, is_whole: bool) -> tuple[str, str | None]:
    """The output as text that takes at most `room` bytes as JSON, and what it lacks."""
    notes, data = [], output.data
    text = data.decode(errors="replace")
    if text.encode() != data:
        notes.append("The output was not UTF-8, and each byte that did not fit is now U+FFFD.")

    def fits_from(start: int) -> bool:
        return len(codec.encode_json(text[start:])) <= room

    start = 0 if fits_from(0) else bisect.bisect_left(range(len(text)), True, key=fits_from)
    if start or output.is_cut:
        notes.append(
            f"The output had {output.size:,} bytes, which is more than a result can hold. "
            f"These are its last {len(text) - start:,} characters."
        )
    if not is_whole:
        notes.append(
            "The output may lack its end: a process that the command left running still held it "
            "open, and was ended."
        )
    return text[start:], " ".join(notes) or None


def _room() -> int:
    """The bytes that a result may take. It is published with its job's headers."""
    headers = sum(len(name.encode()) + len(value or b"") for name, value in job_headers.get(()))
    most = min(limits.EVENT_BYTES, limits.QUEUED_RECORD_BYTES - headers)
    return max(most - _ENVELOPE_BYTES, 2)


def _json(what: str, value: Any) -> bytes:
    try:
        return codec.encode_json(value) + b"\n"
    except (TypeError, ValueError) as error:
        raise FinalError(
            f"A command takes its {what} as JSON, which cannot hold this one: {error}. "
            "Send plain values, or serve the job with a Python function."
        ) from None


@contextlib.contextmanager
def _inputs_file(assignment: Assignment) -> Iterator[dict[str, str]]:
    """Yields the variable that names the file, if the job has parents."""
    if assignment.inputs is None:
        yield {}
        return
    data = _json("list of inputs", assignment.inputs)
    handle, path = tempfile.mkstemp(prefix="glbstream-inputs-", suffix=".json")
    try:
        with open(handle, "wb") as file:
            file.write(data)
        yield {"GLBSTREAM_INPUTS": path}
    finally:
        with contextlib.suppress(OSError):  # The command may have moved it.
            os.remove(path)


def _whole(amounts: dict[str, float]) -> dict[str, float]:
    """A script may do sums with these, so 2.0 is written as 2."""
    return {name: amount if amount % 1 else int(amount) for name, amount in amounts.items()}


def _variables(assignment: Assignment) -> dict[str, str]:
    needs = assignment.needs
    given = {
        "GLBSTREAM_JOB_ID": assignment.id,
        "GLBSTREAM_ATTEMPT": assignment.attempt,
        "GLBSTREAM_KIND": assignment.kind,
        "GLBSTREAM_OPTION": assignment.option,
        "GLBSTREAM_NEEDS": None
        if needs is None
        else json.dumps(_whole(needs), separators=(",", ":")),
        VISIBLE: visible_to(assignment),
    }
    variables = {name: str(value) for name, value in given.items() if value is not None}
    for field, text in (("id", str(assignment.id)), ("kind", assignment.kind or "")):
        if "\0" in text:
            raise FinalError(f"The job's {field} has a NUL character, which no variable can hold.")
    for name, value in job_headers.get(()):
        text = (value or b"").decode(errors="replace")
        if name.lower() in ("traceparent", "tracestate") and text.isprintable() and len(text) < 999:
            variables[name.upper()] = text
    return variables
