"""Following a topic for ever, through any outage."""

import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping

from ..kafka.patience import patiently, pause_or_raise
from ..log.protocol import Fetched, Log
from ..telemetry.logger import logger

_QUIET_SECONDS = 3.0


async def end_of(log: Log, topic: str, partition: int) -> int:
    """From here on lies all that a look back would not find."""
    return await patiently(lambda: log.settled_end(topic, partition))


async def follow(
    log: Log,
    topic: str,
    offsets: Mapping[int, int],
    is_over: Callable[[], Awaitable[bool]] | None = None,
) -> AsyncGenerator[Fetched, None]:
    """All that is committed from these offsets on. `is_over` is asked whenever nothing comes."""
    positions = dict(offsets)
    while True:
        try:
            async with contextlib.aclosing(await log.reader(topic, positions)) as reader:
                while True:
                    for fetched in (fetches := await reader.read(timeout=_QUIET_SECONDS)):
                        yield fetched
                        positions[fetched.partition] = fetched.stop
                    if not fetches and reader.trouble:
                        logger.waiting(reader.trouble)
                    elif not fetches and is_over and await is_over():
                        return
        except Exception as error:
            await pause_or_raise(error)
