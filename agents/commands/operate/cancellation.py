"""Cancelling jobs by the ids that were typed, and learning how each of them ended."""

import asyncio
import time
from collections.abc import Sequence
from functools import partial

from glbstream.events import Cancel, JobId, Result
from glbstream.settings import Settings
from glbstream.text import quoted

from ...client.awaited_results import not_a_queue
from ...client.link import Link
from ...kafka.broker_log import KafkaLog
from ...kafka.patience import plain_errors
from ..common import ids_meant
from ..receipts import Receipts, Standing

# Both are seconds without any progress, so a long list or a busy host only takes longer.
_FOR_DISPATCHER, _FOR_RESULTS = 30.0, 10.0


async def cancel_all(
    settings: Settings, pool: str, texts: Sequence[str]
) -> tuple[dict[str, str], str]:
    """The status of each job that has ended, and why the others have not."""
    async with Link(settings, log := KafkaLog(settings)) as link:
        with plain_errors():
            await (receipts := Receipts(log)).begin()
        cancels = (Cancel(id, pool) for text in texts for id in ids_meant(text))
        await link.submit(cancels, on_sent=receipts.note)
        await receipts.await_dispatcher(_FOR_DISPATCHER)
        standing = receipts.standing
        for letter in [letter async for letter in receipts.refusals()]:
            raise not_a_queue(pool, letter)
        patience = _FOR_RESULTS if standing is Standing.HIDDEN else 0.0
        statuses = await _statuses(link, pool, texts, patience)
    why_not = {
        Standing.READ: f"The pool {quoted(pool)} holds no such job. Check the id and --pool.",
        Standing.HIDDEN: "Check the id and --pool, and that a worker is running.",
        Standing.BEHIND: "The dispatcher has not come to it yet, and will act on it then.",
        Standing.NO_WORKER: "No worker is running. The next one will act on it.",
    }
    return statuses, why_not[standing]


async def _statuses(link: Link, pool: str, texts: Sequence[str], patience: float) -> dict[str, str]:
    results, unended = await link.results(pool), set[JobId]()
    waits: dict[JobId, asyncio.Future[Result]] = {
        id: results.result(pool, id, partial(unended.add, id))
        for text in texts
        for id in ids_meant(text)
    }
    last, moved_at = -1, 0.0
    try:
        while True:
            # Of 7 and "7", one that was cancelled is the one that was meant.
            found: dict[str, str] = {
                text: min(own)
                for text in texts
                if (
                    own := [waits[id].result().status for id in ids_meant(text) if waits[id].done()]
                )
            }
            is_looking = any(not wait.done() and id not in unended for id, wait in waits.items())
            if is_looking or len(found) != last:
                last, moved_at = len(found), time.monotonic()
            if not is_looking and (last == len(texts) or time.monotonic() >= moved_at + patience):
                return found
            await asyncio.sleep(0.1)
    finally:
        for wait in waits.values():
            if not wait.cancel():
                wait.exception()  # One error is enough, and the others must not be logged as lost.
