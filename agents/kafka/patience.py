"""Outlasting a broker that is away, and putting Kafka's other errors in plain words."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from aiokafka import errors

from glbstream.errors import GlbstreamError

from ..telemetry.logger import logger

T = TypeVar("T")
PAUSE = 0.5
_GRANT = "Grant the ACLs listed in docs/reference/security.md."
_IDEMPOTENT = "Under MSK's IAM, a writer also needs WriteDataIdempotently on the cluster."


def is_refusal(error: BaseException) -> bool:
    """Whether the broker denied us something that it will go on denying."""
    cause = error.__cause__ if type(error) is GlbstreamError else error
    return _is_denial(cause) or isinstance(cause, errors.InvalidSessionTimeoutError)


def may_pass(error: BaseException) -> bool:
    """Whether it is a broker's or the network's trouble, which trying again may outlast."""
    return isinstance(error, errors.KafkaError | OSError) and not is_refusal(error)


def explain(error: BaseException) -> str:
    if isinstance(error, errors.InvalidSessionTimeoutError):
        return "The brokers refuse this group_timeout. By default they take 6 seconds or more."
    if isinstance(error, errors.ClusterAuthorizationFailedError):
        return f"Kafka refused access: {error}. {_GRANT} {_IDEMPOTENT}"
    if _is_denial(error):
        return f"Kafka refused access: {error}. {_GRANT}"
    if isinstance(error, errors.InvalidTimestampError):
        return "A topic's message.timestamp limits refused a record. If it recurs, check our clock."
    if isinstance(error, TimeoutError | errors.KafkaTimeoutError | errors.RequestTimedOutError):
        return "Kafka did not answer in time."
    return str(error) or type(error).__name__


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except (errors.KafkaError, TimeoutError) as error:
        raise GlbstreamError(explain(error)) from error


async def pause_or_raise(error: Exception) -> None:
    """After a failure: say why we wait, or raise it if waiting cannot help."""
    if not may_pass(error):
        with plain_errors():
            raise error
    logger.waiting(explain(error))
    await asyncio.sleep(PAUSE)


async def patiently(call: Callable[[], Awaitable[T]]) -> T:
    while True:
        try:
            return await call()
        except Exception as error:
            await pause_or_raise(error)


def _is_denial(error: BaseException | None) -> bool:
    return "Authorization" in type(error).__name__ and isinstance(error, errors.KafkaError)
