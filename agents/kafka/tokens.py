"""Tokens for SASL OAUTHBEARER: from an OIDC server, from a file, or signed for Amazon MSK.

No message here may hold a token, a secret, or a server's answer, which could hold either.
"""

import asyncio
import base64
import contextlib
import functools
import http.client
import importlib.util
import math
import re
import ssl
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError

from glbstream.errors import InputError
from glbstream.settings import Settings

from ..telemetry.logger import logger

_SERVER_SECONDS = 10.0
_RETRY_SECONDS = 1.0
_UNSTATED_SECONDS = 60.0
_OAUTH_ERROR = r"(invalid|un|access_)[a-z_]{1,30}"
_MOST_BYTES = 1_000_000
_BEARER = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750


class TokenError(KafkaConnectionError):  # type: ignore[misc]
    """There is no token. aiokafka takes this for a failed connection, and lives through it."""

    def __init__(self, why: str, may_pass: bool = False) -> None:
        super().__init__(why)
        self.may_pass = may_pass

    def __str__(self) -> str:
        return str(self.args[0])


class _Token(NamedTuple):
    text: str
    seconds: float  # for which it may be used


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """One token for all connections, in any thread. It is renewed when half its time is gone."""

    def __init__(self, settings: Settings) -> None:
        self._source = _source_for(settings)
        pairs = (
            pair.strip().partition("=") for pair in (settings.oauth_extensions or "").split(",")
        )
        self._extensions = {key: value for key, _, value in pairs if key}
        self._thread, self._lock = ThreadPoolExecutor(1, "tokens"), threading.Lock()
        self._renewal: Future[str] | None = None
        self._text = ""
        self._renew_at = self._expires_at = 0.0

    async def token(self) -> str:
        with self._lock:
            now = time.time()  # The monotonic clock stands still while a computer sleeps.
            if self._renewal is None or (self._renewal.done() and now >= self._renew_at):
                self._renewal = self._thread.submit(self._renew)
            if now < self._expires_at:
                return self._text
            renewal = asyncio.wrap_future(self._renewal)
        return await asyncio.shield(renewal)

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def refused(self) -> None:
        """A broker would not have the token. Another may do."""
        self._renew_at = min(self._renew_at, time.time() + _RETRY_SECONDS)

    def _renew(self) -> str:
        began = time.time()
        try:
            text, seconds = self._source()
        except TokenError as error:
            self._renew_at = time.time() + _RETRY_SECONDS
            if began < self._expires_at:
                logger.lasting("the token was not renewed", why=str(error))
            raise
        with self._lock:
            self._text = text
            self._renew_at, self._expires_at = began + seconds / 2, began + seconds * 0.9
        return text


def _source_for(settings: Settings) -> Callable[[], _Token]:
    if settings.oauth_token_file:
        return functools.partial(_from_file, Path(settings.oauth_token_file))
    if not settings.msk_region:
        return functools.partial(_from_server, settings)
    if importlib.util.find_spec("aws_msk_iam_sasl_signer") is None:
        raise InputError("msk_region needs AWS's signer. Run: pip install 'glbstream[msk]'")
    return functools.partial(_for_msk, settings.msk_region)


def _from_file(path: Path) -> _Token:
    """Another program renews the file, so it is read for each connection."""
    try:
        with path.open("rb") as file:
            text = file.read(_MOST_BYTES).decode("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise TokenError(f"Cannot read the token in {path}: {error.strerror}.", True) from None
    if not _BEARER.fullmatch(text):
        raise TokenError(f"{path} must hold one token and nothing else.", may_pass=not text)
    return _Token(text, 0)


def _for_msk(region: str) -> _Token:
    from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

    try:
        text, expires_ms = MSKAuthTokenProvider.generate_auth_token(region)
    except Exception as error:  # With no credentials at all, it raises AttributeError.
        raise TokenError(
            f"Cannot sign a token for MSK ({type(error).__name__}). "
            "Give this process AWS credentials, as you would the AWS command line.",
            may_pass=True,
        ) from None
    # It dies with the credentials that signed it, and those may have only minutes left.
    return _Token(text, min(60.0, expires_ms / 1000 - time.time()))


class _Grant(msgspec.Struct):
    """Servers put anything in the fields beside the token, which is no reason to lose it."""

    access_token: str = ""
    expires_in: Any = None
    error: Any = None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: object) -> None:
        """Following one would hand the secret to another address."""


def _from_server(settings: Settings) -> _Token:
    """OAuth's client credentials grant (RFC 6749, section 4.4)."""
    server = f"The token server at {(settings.oauth_token_url or '').partition('?')[0]}"
    try:
        status, body = _post(settings)
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error) if isinstance(error, OSError) else "bad HTTP"
        raise TokenError(f"{server} cannot be reached ({cause}).", may_pass=True) from None
    grant = _Grant()
    with contextlib.suppress(msgspec.MsgspecError, UnicodeError, RecursionError):
        grant = msgspec.json.decode(body, type=_Grant, strict=False)
    if status == 200 and _BEARER.fullmatch(grant.access_token):
        return _Token(grant.access_token, _lifetime(grant.expires_in))
    if status >= 500 or status in (408, 429):
        raise TokenError(f"{server} answers with HTTP {status}.", may_pass=True)
    code = f", {grant.error}" if re.fullmatch(_OAUTH_ERROR, str(grant.error)) else ""
    raise TokenError(
        f"{server} gave no token (HTTP {status}{code}). "
        "Check oauth_token_url, oauth_client_id, the secret, oauth_scope and oauth_audience."
    )


def _lifetime(expires_in: Any) -> float:
    try:
        seconds = float(expires_in)
    except (TypeError, ValueError, OverflowError):
        return _UNSTATED_SECONDS
    return seconds if 0 <= seconds < math.inf else _UNSTATED_SECONDS


def _post(settings: Settings) -> tuple[int, bytes]:
    form = {
        "grant_type": "client_credentials",
        "scope": settings.oauth_scope,
        "audience": settings.oauth_audience,
    }
    login = (settings.oauth_client_id, settings.oauth_client_secret)
    basic = base64.b64encode(":".join(urllib.parse.quote_plus(p or "") for p in login).encode())
    request = urllib.request.Request(
        settings.oauth_token_url or "",
        urllib.parse.urlencode({key: value for key, value in form.items() if value}).encode(),
        {"Authorization": f"Basic {basic.decode()}", "Accept": "application/json"},
    )
    context = ssl.create_default_context()
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if settings.tls_ca_file:
        context.load_verify_locations(settings.tls_ca_file)
    opener = urllib.request.build_opener(_NoRedirects, urllib.request.HTTPSHandler(context=context))
    try:
        response = opener.open(request, timeout=_SERVER_SECONDS)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read(_MOST_BYTES)
