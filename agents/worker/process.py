"""`glbstream worker`: the agents as a process of their own."""

import asyncio
import contextlib
import ctypes
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Sequence

from glbstream.errors import GlbstreamError, InputError
from glbstream.settings import Settings
from glbstream.settings.topic_names import Topics

from ..kafka.connection import connection_for
from ..kafka.internals import faust_app
from ..kafka.patience import explain, is_refusal, may_pass
from ..roles import dispatcher_role, monitor_role
from ..telemetry.counters import Counters
from ..telemetry.logger import configure as configure_logging
from ..telemetry.logger import logger
from . import web
from .apps import own_app, reach_for
from .service import Service

_STOP_SECONDS = 10.0
_M_ARENA_MAX = -8


def run(settings: Settings, role: str) -> None:
    configure_logging()
    _share_one_heap()
    # Batches make many short-lived objects and no cycles, so the collector would only lose time.
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)
    # Not uvloop: it raises on a write to a closed socket, which ends aiokafka's background tasks.
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    _exit(loop.run_until_complete(_serve(settings, role)))


def _share_one_heap() -> None:
    """glibc gives each thread a heap, and the records that one frees are of no use to the others.

    Recovery would then need room for the whole state twice.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_ARENA_MAX, 1)


async def _serve(settings: Settings, role: str) -> BaseException | None:
    """Run until a signal or a failure. Returns the failure."""
    connection, counters = connection_for(settings), Counters()
    services: list[Service] = []
    ended: asyncio.Future[BaseException | None] = asyncio.get_running_loop().create_future()

    def end(error: BaseException | None = None) -> None:
        if not ended.done():
            ended.set_result(error)

    def fail(service: Service, error: BaseException) -> None:
        if service is services[0] or may_pass(error):
            end(error)
        else:  # The dispatcher beside it does not need the monitor.
            service.halt(error)

    async def work() -> None:
        try:
            roles = [dispatcher_role] * (role != "monitor") + [monitor_role] * (role != "dispatch")
            services.extend(
                own_app(settings, reach_for(connection), r(Topics(settings.name)), counters, fail)
                for r in roles
            )
            await services[0].await_broker()
            await asyncio.gather(*(service.run() for service in services))
        except Exception as error:
            end(error)

    with contextlib.suppress(NotImplementedError):  # on Windows
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, end)
    pages = (
        web.serving(settings, services, counters) if settings.listen else contextlib.nullcontext()
    )
    async with pages:
        where = {"dashboard": f"http://{settings.listen}/"} if settings.listen else {}
        logger.info("starting", name=settings.name, role=role, broker=settings.broker, **where)
        working = asyncio.create_task(work())
        error = await ended
        # Faust can hang as it stops, and even block the loop. Nothing is lost by not waiting.
        deadline = threading.Timer(_STOP_SECONDS, _exit, [error])
        deadline.daemon = True
        deadline.start()
        await _stop(services)
        working.cancel()
    return error


async def _stop(services: Sequence[Service]) -> None:
    """Finish the open transactions and leave the groups, so that others take over at once."""
    await asyncio.gather(*(service.stop() for service in services), return_exceptions=True)
    leaving = [faust_app.leave_group(service.app) for service in services]
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(2):
            await asyncio.gather(*leaving, return_exceptions=True)


def _exit(error: BaseException | None) -> None:
    """End the process without waiting for Faust's threads."""
    if error is None:
        logger.info("stopped")
    elif may_pass(error):
        # Faust cannot start again within a process, and a broker's trouble is no reason to exit.
        logger.warning("starting over", why=explain(error))
        time.sleep(1)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    elif isinstance(error, GlbstreamError) or is_refusal(error):
        logger.error("cannot go on", why=explain(error))
    else:
        logger.error("crashed", exc_info=error)
    os._exit(0 if error is None else 2 if isinstance(error, InputError) else 1)
