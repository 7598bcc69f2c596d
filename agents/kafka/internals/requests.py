"""Single requests and their answers, where aiokafka drops a part that matters."""

from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Any

from aiokafka import AIOKafkaClient, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.protocol.produce import ProduceRequest

_REQUEST_OVERHEAD, _BATCH_OVERHEAD = 1000, 300  # bytes, with the longest names

_random_node = AIOKafkaClient.get_random_node


def _any_broker(client: AIOKafkaClient) -> Any:
    """A cluster names no broker while it has fenced them all. aiokafka would fail an assertion."""
    if (node := _random_node(client)) is None:
        raise errors.NodeNotReadyError("The cluster names no broker yet.")
    return node


AIOKafkaClient.get_random_node = _any_broker


def admin_over(
    ask_any: Callable[[Any], Awaitable[Any]],
    ask_controller: Callable[[Any], Awaitable[Any]],
    timeout: float,
) -> AIOKafkaAdminClient:
    """An admin client that only makes the requests, and opens no connection of its own."""
    admin = AIOKafkaAdminClient(request_timeout_ms=int(timeout * 1000))
    admin._send_request, admin._send_to_controller = ask_any, ask_controller
    return admin


def limit_size(producer: AIOKafkaProducer, most: int) -> None:
    """aiokafka puts a batch for each of a broker's partitions in one request, however large."""
    accumulator, cluster = producer._message_accumulator, producer.client.cluster
    drain = accumulator.drain_by_nodes

    def drain_what_fits(ignore_nodes: Any, muted_partitions: Any = frozenset()) -> Any:
        sizes, later = Counter[int](), set(muted_partitions)
        for tp, batches in accumulator._batches.items():
            if tp not in later and (leader := cluster.leader_for_partition(tp)) not in (None, -1):
                size = batches[0]._builder.size() + _BATCH_OVERHEAD
                if sizes[leader] and sizes[leader] + size > most - _REQUEST_OVERHEAD:
                    later.add(tp)
                else:
                    sizes[leader] += size
        return drain(ignore_nodes, later)

    accumulator.drain_by_nodes = drain_what_fits


def watch(producer: AIOKafkaProducer, note: Callable[[float, dict[str, int]], None]) -> None:
    """Report the answer to each write: the seconds of throttling, and each topic's error code."""
    send = producer.client.send

    async def send_and_look(node: int, request: Any, **options: Any) -> Any:
        response = await send(node, request, **options)
        if isinstance(request, ProduceRequest):
            codes = {topic: max((p[1] for p in own), key=abs) for topic, own in response.topics}
            note(response.throttle_time_ms / 1000, codes)
        return response

    producer.client.send = send_and_look
