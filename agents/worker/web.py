"""The worker's pages: health, metrics and the dashboard. All are read-only."""

import contextlib
import os
from collections.abc import AsyncIterator, Sequence

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_LATEST

from glbstream.errors import GlbstreamError
from glbstream.settings import Settings

from ..telemetry.counters import Counters
from . import probes
from .dashboard import Agents, Dashboard
from .metrics import Metrics
from .service import Service


@contextlib.asynccontextmanager
async def serving(
    settings: Settings,
    services: Sequence[Service],
    counters: Counters,
    agents: Agents | None = None,
) -> AsyncIterator[None]:
    """Serve at the settings' `listen`. `services` may be filled in later, once there is a broker.

    The dashboard shows the pools of the monitors among `agents`, by default those of the services.
    """

    def owned() -> list[object]:
        return [own.agent for service in services for own in service.owned_partitions.values()]

    async def metrics(_: web.Request) -> web.Response:
        body = generate_latest(registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    registry, listen, app = CollectorRegistry(), settings.listen, web.Application()
    registry.register(Metrics(services, counters))
    ProcessCollector(registry=registry)
    dashboard = Dashboard(settings, services, counters, agents or owned)
    app.add_routes([*dashboard.routes(), *probes.routes(services), web.get("/metrics", metrics)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        host, _, port = listen.rpartition(":")
        try:
            await web.TCPSite(runner, host.strip("[]"), int(port)).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            raise GlbstreamError(
                f'Cannot listen on {listen}: {cause}. Give another --listen, or "" for none.'
            ) from None
        yield
    finally:
        await runner.cleanup()
        await dashboard.aclose()
