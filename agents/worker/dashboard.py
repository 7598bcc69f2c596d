"""The dashboard's routes. All are read-only, and none gives a payload, a result or a log."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence

import msgspec
from aiohttp import web

from glbstream.errors import GlbstreamError, InputError
from glbstream.settings import Settings
from glbstream.text import quoted
from glbstream.views import pages
from glbstream.views.commands import Commands
from glbstream.views.freshness import STOPPED_AFTER, Lag, freshness

from ..index import cache_folder
from ..monitor.agent import Monitor
from ..telemetry.counters import Counters
from .job_routes import JobRoutes
from .service import Service

Agents = Callable[[], Iterable[object]]


class Dashboard:
    def __init__(
        self, settings: Settings, services: Sequence[Service], counters: Counters, agents: Agents
    ) -> None:
        self._services, self._counters, self._agents = services, counters, agents
        self._settings = settings
        self._jobs: JobRoutes | None = None
        self._flags = [
            word
            for flag in ("broker", "name")
            if (value := getattr(settings, flag)) != getattr(Settings(), flag)
            for word in (f"--{flag}", value)
        ]

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._page),
            web.get("/plotly.js", self._plotly),
            web.get("/api/pools", self._pools),
            web.get("/api/pool", self._pool),
            web.get("/api/state", self._state),
            web.get("/api/{view:jobs|failures|job}", self._look_up),
        ]

    async def aclose(self) -> None:
        if self._jobs:
            await self._jobs.aclose()

    async def _page(self, _: web.Request) -> web.Response:
        return web.Response(text=pages.dashboard(), content_type="text/html")

    async def _plotly(self, _: web.Request) -> web.Response:
        script = await asyncio.to_thread(pages.plotly_js)
        return web.Response(
            text=script, content_type="text/javascript", headers={"Cache-Control": "max-age=3600"}
        )

    async def _pools(self, _: web.Request) -> web.Response:
        return _json(sorted(self._counters.diagnostics))

    async def _pool(self, request: web.Request) -> web.Response:
        name = request.query.get("name", "")
        if not (monitor := self._monitor_of(name)) or not (card := monitor.card(name)):
            raise web.HTTPNotFound(text="This worker does not monitor that pool.\n")
        async with monitor.lock:  # Forecasts take a while, and the dispatcher shares this loop.
            command = Commands(name, self._flags)
            return _json(await asyncio.to_thread(pages.view, card, None, command, time.time()))

    async def _state(self, request: web.Request) -> web.Response:
        """How far a pool's figures can be trusted. It takes no lock, so it answers in an outage."""
        name, problems = request.query.get("pool", ""), self._problems()
        state: dict[str, object] = {
            "pools": sorted(self._counters.diagnostics),
            "is_ready": not problems,
        }
        if not (monitor := self._monitor_of(name)) or not (card := monitor.card(name)):
            return _json(state | {"absence": " ".join(problems) or self._why_absent(name)})
        age = None if card.changed_at is None else time.time() - card.changed_at
        is_stopped = monitor.held_up_for >= STOPPED_AFTER
        fresh = freshness(age, self._lag(monitor), is_stopped, problems)
        return _json(state | {"load": card.pool.settings.load, "age": age, "freshness": fresh})

    async def _look_up(self, request: web.Request) -> web.Response:
        if not (monitor := self._monitor_of(name := request.query.get("pool", ""))):
            raise web.HTTPNotFound(text=self._why_absent(name))
        if not self._jobs:  # With no service, the log is in memory and ends with the process.
            folder = cache_folder(self._settings) if self._services else None
            self._jobs = JobRoutes(monitor.log, folder)
        view = getattr(self._jobs, request.match_info["view"])
        try:
            return _json(await view(request.query, Commands(name, self._flags)))
        except InputError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except GlbstreamError as error:
            raise web.HTTPConflict(text=str(error)) from None

    def _monitor_of(self, pool: str) -> Monitor | None:
        monitors = (agent for agent in self._agents() if isinstance(agent, Monitor))
        return next((monitor for monitor in monitors if monitor.card(pool)), None)

    def _problems(self) -> list[str]:
        return list(dict.fromkeys(own for service in self._services for own in service.problems))

    def _lag(self, monitor: Monitor) -> Lag:
        for service in self._services:
            for partition, owned in service.owned_partitions.items():
                if owned.agent is monitor:
                    return Lag(partition, max(owned.lag - monitor.trails_by, 0), owned.lag)
        return Lag(0, 0, 0)

    def _why_absent(self, pool: str) -> str:
        if not self._services and not list(self._agents()):
            return "The worker is starting."
        if self._services and all(service.role.label != "monitor" for service in self._services):
            return "This worker only dispatches. Open the dashboard of one that monitors."
        if pool:
            return f"This worker does not monitor a pool {quoted(pool)}. Another worker may."
        return "This worker monitors no pool yet. A pool shows here once it has had an event."


def _json(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")
