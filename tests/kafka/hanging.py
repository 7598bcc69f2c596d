"""The glbstream command, with little patience, and a dispatcher that hangs while a file exists.

Usage: python -m tests.kafka.hanging FILE worker ...
"""

import sys
import time
from pathlib import Path

DEAD_SECONDS = 4

if __name__ == "__main__":
    from glbstream.agents.dispatcher.agent import Dispatcher
    from glbstream.agents.telemetry.logger import logger
    from glbstream.agents.worker import health
    from glbstream.cli import main

    trap, decide, start = Path(sys.argv.pop(1)), Dispatcher._decide, Dispatcher.start

    async def start_with_a_commit(dispatcher):
        await start(dispatcher)
        dispatcher._has_work = True

    def hang(dispatcher, taken, outbox):
        """As one event would. A commit of no records, as for a tick, goes through."""
        try:
            while taken and taken.start < taken.stop and trap.exists():
                time.sleep(0.05)
        except BaseException:
            logger.info("the decision was stopped")
            raise
        return decide(dispatcher, taken, outbox)

    Dispatcher._decide, Dispatcher.start = hang, start_with_a_commit
    health.STALL_SECONDS, health.DEAD_SECONDS = 3, DEAD_SECONDS
    main()
