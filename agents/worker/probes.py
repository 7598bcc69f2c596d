"""/livez and /readyz. Each answers "ok", or 503 with a line for each thing that is wrong."""

from collections.abc import Sequence

from aiohttp import web

from .service import Service


def routes(services: Sequence[Service]) -> list[web.RouteDef]:
    async def livez(_: web.Request) -> web.Response:
        return _answer([line for service in services for line in service.stuck])

    async def readyz(_: web.Request) -> web.Response:
        problems = dict.fromkeys(problem for s in services for problem in s.problems)
        return _answer(list(problems) if services else ["Starting."])

    return [web.get("/livez", livez), web.get("/readyz", readyz)]


def _answer(problems: list[str]) -> web.Response:
    return web.Response(text="\n".join(problems or ["ok"]) + "\n", status=503 if problems else 200)
