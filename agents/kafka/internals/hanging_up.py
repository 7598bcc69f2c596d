"""Closing aiokafka's clients without waiting for the broker."""

import os
import weakref

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.conn import AIOKafkaConnection, CloseReason

opened_here: weakref.WeakSet[AIOKafkaConnection] = weakref.WeakSet()


def hang_up(connection: AIOKafkaConnection) -> None:
    """Closing TLS waits 30 s for a farewell, which a broker with a request in hand may not send."""
    if writer := connection._writer:
        connection.close(CloseReason.SHUTDOWN)
        writer.transport.abort()


def close_without_waiting(owner: AIOKafkaConsumer | AIOKafkaProducer) -> None:
    client = owner.client if isinstance(owner, AIOKafkaProducer) else owner._client
    close = client.close

    async def hang_up_and_close() -> None:
        for connection in list(client._conns.values()):
            hang_up(connection)
        await close()

    client.close = hang_up_and_close


def _let_go_in_child() -> None:
    """A fork must neither keep its parent's connections open, nor write to them as it ends.

    Each socket's number stays taken, so that whatever closes it later closes nothing else.
    """
    writers = [connection._writer for connection in opened_here if connection._writer]
    for connection in opened_here:
        connection._reader = None  # It then counts as closed.
    opened_here.clear()
    if writers:
        with open(os.devnull, "rb") as nothing:
            for writer in writers:
                socket = writer.get_extra_info("socket")
                if socket and socket.fileno() >= 0:
                    os.dup2(nothing.fileno(), socket.fileno(), inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go_in_child)
