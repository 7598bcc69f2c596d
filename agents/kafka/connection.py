"""How every connection that we open reaches the brokers."""

import asyncio
import ssl
from collections.abc import Callable, Mapping
from typing import Any

from aiokafka import errors
from aiokafka.conn import AIOKafkaConnection, collect_hosts
from aiokafka.protocol.metadata import MetadataRequest

from glbstream.errors import GlbstreamError, InputError
from glbstream.settings import Settings

from ..telemetry.logger import logger
from .internals import bootstrapping, logging_in
from .internals.hanging_up import hang_up
from .tokens import TokenError, Tokens

Connection = Mapping[str, Any]  # keyword arguments for aiokafka's clients
PROBE_SECONDS = 5.0
# By OpenSSL's reason for not trusting a certificate.
_OUT_OF_DATE, _OTHER_HOST = (9, 10), (62, 64)

logging_in.mend()
bootstrapping.mend()


class UnreachableError(GlbstreamError, errors.KafkaConnectionError):  # type: ignore[misc]
    """No broker answers. Waiting may help."""

    def __str__(self) -> str:
        return str(self.args[0])


def connection_for(settings: Settings) -> Connection:
    context = _tls_context(settings)
    protocol = "SSL" if context else "PLAINTEXT"
    connection: dict[str, Any] = {
        "bootstrap_servers": [address.strip() for address in settings.broker.split(",")],
        "security_protocol": f"SASL_{protocol}" if settings.sasl_mechanism else protocol,
        "ssl_context": context,
    }
    if settings.sasl_mechanism:
        connection["sasl_mechanism"] = settings.sasl_mechanism
    if settings.sasl_mechanism == "OAUTHBEARER":
        connection["sasl_oauth_token_provider"] = Tokens(settings)
    elif settings.sasl_mechanism:
        connection["sasl_plain_username"] = settings.sasl_username
        connection["sasl_plain_password"] = settings.sasl_password
    return connection


def _tls_context(settings: Settings) -> ssl.SSLContext | None:
    if not (settings.tls or settings.tls_ca_file or settings.tls_cert_file or settings.msk_region):
        return None
    files = f"tls_ca_file {settings.tls_ca_file}"
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca_file)
        # From Python 3.13 this demands extensions that Strimzi's certificates lack, and that
        # Kafka's own clients do without. The chain and the host name are still verified.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if settings.tls_cert_file:
            key = settings.tls_key_file or "the same file"
            files = f"tls_cert_file {settings.tls_cert_file} with the key in {key}"
            password = settings.tls_key_password or ""  # or OpenSSL would ask at the terminal
            context.load_cert_chain(settings.tls_cert_file, settings.tls_key_file, password)
    except OSError as error:
        raise InputError(
            f"Cannot load {files}: {error}. Give PEM files, and the password of an encrypted key."
        ) from None
    return context


async def wait_for_broker(
    connection: Connection, say_why: Callable[[str], None] = logger.waiting
) -> None:
    while True:
        try:
            return await probe(connection)
        except UnreachableError as error:
            say_why(str(error))
        await asyncio.sleep(1)


async def probe(connection: Connection) -> None:
    hang_up((await bootstrap(connection))[0])


async def bootstrap(connection: Connection) -> tuple[AIOKafkaConnection, Any]:
    """A connection to any one broker, and its metadata. Or why not, which aiokafka only logs."""
    options = {key: value for key, value in connection.items() if key != "bootstrap_servers"}
    tokens, problems = connection.get("sasl_oauth_token_provider"), []
    if isinstance(tokens, Tokens):
        try:
            await tokens.token()
        except TokenError as error:
            raise (UnreachableError if error.may_pass else GlbstreamError)(str(error)) from None
    for host, port, _ in collect_hosts(connection["bootstrap_servers"]):
        try:
            return await _greet(host, port, options)
        except ssl.SSLCertVerificationError as error:
            raise GlbstreamError(
                f"The certificate of {host}:{port} is not trusted: {error.verify_message}. "
                + _certificate_advice(error.verify_code)
            ) from None
        except (errors.SaslAuthenticationFailed, errors.UnsupportedSaslMechanismError) as error:
            login = " and the token's settings" if tokens else ", sasl_username and the password"
            raise GlbstreamError(
                f"{host}:{port} refused the login ({type(error).__name__}). "
                f"Check sasl_mechanism{login}."
            ) from None
        except (ConnectionRefusedError, TimeoutError) as error:
            cause = "no answer" if isinstance(error, TimeoutError) else "connection refused"
            problems.append(f"{host}:{port} ({cause})")
        except logging_in.TokenRefusedError as error:
            problems.append(f"{host}:{port} (it refused the token: {error.args[0]})")
            if isinstance(tokens, Tokens):
                tokens.refused()
        except (ConnectionResetError, errors.KafkaConnectionError):
            problems.append(f"{host}:{port} (it hung up: {_mismatch(connection)})")
        except (OSError, errors.KafkaError) as error:
            problems.append(f"{host}:{port} ({error})")
    raise UnreachableError(
        f"Cannot reach Kafka at {', '.join(problems)}. "
        "Check that it is running, and the broker, TLS and SASL settings."
    )


async def _greet(host: str, port: int, options: Connection) -> tuple[AIOKafkaConnection, Any]:
    opened = await logging_in.log_in(host, port, limit=PROBE_SECONDS, **options)
    try:
        async with asyncio.timeout(PROBE_SECONDS):
            return opened, await opened.send(MetadataRequest([]))  # A missing login shows only now.
    except BaseException:
        hang_up(opened)
        raise


def _certificate_advice(reason: int) -> str:
    if reason in _OUT_OF_DATE:
        return "Renew it, or check this host's clock."
    if reason in _OTHER_HOST:
        return "In broker, use a host name that the certificate lists."
    return "Set tls_ca_file to the authority that signed it."


def _mismatch(connection: Connection) -> str:
    if connection.get("ssl_context"):
        return "the port may not speak TLS, or may expect a client certificate or SASL"
    return "the port may expect TLS or SASL"
