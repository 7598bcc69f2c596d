"""How aiokafka's clients find the brokers. They would bootstrap once, and never again."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterable
from typing import Any

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.conn import CloseReason
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.structs import BrokerMetadata

from .logging_in import log_in

_EVERY = 1.0
_metadata_update = AIOKafkaClient._metadata_update


def start_from(
    owner: AIOKafkaConsumer | AIOKafkaProducer, metadata: Any, topics: Iterable[str]
) -> None:
    """Spare a client its first bootstrap. With no topic named, it would ask about them all."""
    client = owner.client if isinstance(owner, AIOKafkaProducer) else owner._client

    async def bootstrap() -> None:
        client.cluster.update_metadata(metadata)
        client._sync_task = asyncio.create_task(client._md_synchronizer())

    client.bootstrap, client._topics = bootstrap, set(topics)


async def _update_or_bootstrap(client: AIOKafkaClient, cluster: Any, topics: Any) -> bool:
    is_updated = await _metadata_update(client, cluster, topics)
    if not is_updated and time.monotonic() >= vars(client).get("bootstrap_due", -math.inf):
        if await _find_moved_brokers(client):
            is_updated = await _metadata_update(client, cluster, topics)
        client.bootstrap_due = time.monotonic() + _EVERY
    # Brokers may have swapped addresses, and another would then answer in this one's place.
    for (node, _), opened in list(client._conns.items()):
        broker = client.cluster._brokers.get(node)
        if broker and (broker.host, broker.port) != (opened.host, opened.port):
            opened.close(CloseReason.SHUTDOWN)
    return bool(is_updated)


async def _find_moved_brokers(client: AIOKafkaClient) -> bool:
    """Take only the brokers from the answer. It names no topic, which would start a rebalance."""
    options = {
        name: getattr(client, f"_{name}")
        for name in (
            "client_id",
            "request_timeout_ms",
            "ssl_context",
            "security_protocol",
            "sasl_mechanism",
            "sasl_plain_username",
            "sasl_plain_password",
            "sasl_kerberos_service_name",
            "sasl_kerberos_domain_name",
            "sasl_oauth_token_provider",
        )
    }
    for host, port, _ in client.hosts:
        try:
            opened = await log_in(host, port, **options)
            with contextlib.closing(opened):
                found = (await opened.send(MetadataRequest([]))).brokers
        except (OSError, errors.KafkaError):
            continue
        brokers = {broker[0]: BrokerMetadata(*broker) for broker in found}
        if brokers and brokers != client.cluster._brokers:
            client.cluster._brokers = brokers
            return True
        break
    return False


def mend() -> None:
    """For the whole process, since Faust makes its clients itself."""
    AIOKafkaClient._metadata_update = _update_or_bootstrap
