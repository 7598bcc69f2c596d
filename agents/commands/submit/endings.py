"""How the jobs of `submit --wait` have ended so far."""

import asyncio
import contextlib
import sys
import time
from collections import Counter, deque
from functools import partial

from glbstream import codec
from glbstream.cli.terminal import ProgressBar, warn
from glbstream.events import Job, JobId, RejectedError, Result
from glbstream.text import harmless_json, printable, quoted
from glbstream.views.wording import counted

from ...telemetry.hints import hint
from .outlook import Outlook

_SHOWN = 5
# A queue pool would have kept the job until it had a machine.
_NOT_A_QUEUE = "Its pool has no machine, and is not a queue. Start: "
_LINE_EVERY = 10.0  # seconds, where there is no terminal


class Endings:
    def __init__(self, prints: bool = False) -> None:
        self._prints, self._unprinted = prints, deque[asyncio.Future[Result]]()
        self.jobs, self.statuses = 0, Counter[str]()
        self.outlook = Outlook()
        self._duplicates = 0
        self._error: BaseException | None = None

    @property
    def are_all_finished(self) -> bool:
        return self.statuses["finished"] == self.jobs

    def expect(self, id: JobId, result: "asyncio.Future[Result]") -> None:
        self.jobs += 1
        result.add_done_callback(partial(self._count, id))
        if self._prints:
            self._unprinted.append(result)

    def count_duplicate(self, job: Job) -> None:
        if not self._duplicates:
            warn(
                f"Job {quoted(job.id)} is a duplicate. Awaiting the earlier job with each such id."
            )
        self._duplicates += 1

    def catch_up(self) -> None:
        """Raise any error, and print the results whose turn has come."""
        if self._error:
            raise self._error
        while self._unprinted and self._unprinted[0].done():
            ended = self._unprinted.popleft()
            if not ended.exception() and ended.result().status == "finished":
                sys.stdout.write(_as_line(ended.result().result))
        sys.stdout.flush()

    async def wait(self) -> None:
        say_at, shown = time.monotonic() + _LINE_EVERY, ""
        # A bar would take over standard output.
        with contextlib.nullcontext() if self._prints else ProgressBar() as bar:
            while self.statuses.total() < self.jobs:
                self.catch_up()
                if shown != (text := self.summary() + self.outlook.text) and bar:
                    bar.step(shown := text)
                    bar.reach(self.statuses.total() / self.jobs)
                if time.monotonic() >= say_at and not (bar and sys.stderr.isatty()):
                    advice = f" Is a machine serving? See: {hint('status')}"
                    warn(text if self.statuses else text + advice)
                    say_at += _LINE_EVERY
                await asyncio.sleep(0.1)
        self.catch_up()

    def summary(self) -> str:
        parts = [f"{count:,} {status}" for status, count in self.statuses.most_common()]
        if left := self.jobs - self.statuses.total():
            parts.append(f"{left:,} not ended")
        again = f" Not run again, as the pool already had their ids: {self._duplicates:,}."
        total = f"Of {counted(self.jobs, 'job')}: {', '.join(parts) or 'none'}."
        return total + again * bool(self._duplicates)

    def _count(self, id: JobId, ended: "asyncio.Future[Result]") -> None:
        if isinstance(error := ended.exception(), RejectedError):
            status, why = "refused", str(error)
            if error.reason == "no_machine":
                why = _NOT_A_QUEUE + hint("worker --load queue")
        elif error:
            self._error = self._error or error
            return
        else:
            status, why = ended.result().status, ended.result().error or ""
        self.statuses[status] += 1
        if status != "finished" and self.statuses.total() - self.statuses["finished"] <= _SHOWN:
            warn(f"Job {quoted(id)}: {status}" + f": {why[-500:]}" * bool(why))


def _as_line(result: object) -> str:
    """Text as it is, and anything else as JSON. A terminal is sent no control codes."""
    if not isinstance(result, str):
        return harmless_json(codec.encode_json(result)).decode() + "\n"
    text = result.removesuffix("\n")
    return ("\n".join(map(printable, text.split("\n"))) if sys.stdout.isatty() else text) + "\n"
