"""How the jobs of `submit --wait` have ended so far."""

import asyncio
import sys
import time
from collections import Counter
from functools import partial

from glbstream.cli.terminal import ProgressBar, warn
from glbstream.events import Job, JobId, RejectedError, Result
from glbstream.text import quoted
from glbstream.views.wording import counted

from ...telemetry.hints import hint

_SHOWN = 5
# A queue pool would have kept the job until it had a machine.
_NOT_A_QUEUE = "Its pool has no machine, and is not a queue. Start: "
_LINE_EVERY = 10.0  # seconds, where there is no terminal


class Endings:
    def __init__(self) -> None:
        self.jobs, self.statuses = 0, Counter[str]()
        self._duplicates = 0
        self._error: BaseException | None = None

    @property
    def are_all_finished(self) -> bool:
        return self.statuses["finished"] == self.jobs

    def expect(self, id: JobId, result: "asyncio.Future[Result]") -> None:
        self.jobs += 1
        result.add_done_callback(partial(self._count, id))

    def count_duplicate(self, job: Job) -> None:
        if not self._duplicates:
            warn(
                f"Job {quoted(job.id)} is a duplicate. Awaiting the earlier job with each such id."
            )
        self._duplicates += 1

    def raise_any_error(self) -> None:
        if self._error:
            raise self._error

    async def wait(self) -> None:
        say_at, shown = time.monotonic() + _LINE_EVERY, ""
        with ProgressBar() as bar:
            while self.statuses.total() < self.jobs:
                self.raise_any_error()
                if shown != (text := self.summary()):
                    bar.step(shown := text)
                    bar.reach(self.statuses.total() / self.jobs)
                if time.monotonic() >= say_at and not sys.stderr.isatty():
                    advice = f" Is a machine serving? See: {hint('status')}"
                    warn(text if self.statuses else text + advice)
                    say_at += _LINE_EVERY
                await asyncio.sleep(0.1)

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
