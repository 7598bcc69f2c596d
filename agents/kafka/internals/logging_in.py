"""Faults in aiokafka's logins. They are mended for the whole process, which harms no one."""

import asyncio
import logging
import random
import re
from typing import Any

from aiokafka import client, conn, errors

from ...telemetry.logger import logger
from .hanging_up import opened_here

# Amazon MSK refuses a login that comes too soon just as it does a wrong one, but for these words.
_THROTTLED = re.compile("too many connect|throttl|rate exceeded|rate limit", re.IGNORECASE)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 2.0


class TokenRefusedError(errors.KafkaConnectionError):  # type: ignore[misc]
    """Its argument is the broker's word for why, such as `invalid_token`."""


class _Bearer(conn.OAuthAuthenticator):  # type: ignore[misc]
    async def step(self, payload: bytes | None) -> Any:
        """Any challenge is a refusal (RFC 7628). aiokafka goes on, and then gets empty answers."""
        if payload:
            status = re.search(rb'"status"\s*:\s*"([a-z_]{1,30})"', payload)
            raise TokenRefusedError(status[1].decode() if status else "no reason given")
        return await super().step(payload)


async def log_in(
    host: str, port: int, *, limit: float | None = None, **options: Any
) -> conn.AIOKafkaConnection:
    """Connect, in at most `limit` seconds for each try, and wait out a limit on logins."""
    pause = _FIRST_PAUSE
    while True:
        try:
            async with asyncio.timeout(limit):
                opened = await conn.create_conn(host, port, **options)
        except errors.SaslAuthenticationFailed as error:
            if not _THROTTLED.search(str(error)):
                raise
        else:
            opened_here.add(opened)
            return opened
        logger.lasting("waiting to log in", why=f"{host}:{port} limits how often clients log in.")
        await asyncio.sleep(random.uniform(pause / 2, pause * 1.5))
        pause = min(2 * pause, _LONGEST_PAUSE)


def _is_no_login(record: logging.LogRecord) -> bool:
    """At DEBUG, each request is logged whole, and a login's holds the password or the token."""
    return not any("SaslAuthenticate" in type(part).__name__ for part in record.args or ())


def mend() -> None:
    conn.OAuthAuthenticator = _Bearer
    client.create_conn = log_in
    conn.log.addFilter(_is_no_login)
