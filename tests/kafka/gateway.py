"""A stand-in for the network before a real broker on loopback. It speaks a little of Kafka.

It answers SASL PLAIN itself, and refuses logins beyond a rate in the words of Amazon MSK. It names
itself as the broker, at an address that can change, and it can let connections fall silent.
"""

import asyncio
import contextlib
import math
import struct
import threading
import time
from collections import Counter, deque

from ..broker import HOST, free_port

PRODUCE, FETCH, METADATA, FIND_COORDINATOR, HANDSHAKE, AUTHENTICATE = 0, 1, 3, 10, 17, 36
_LOGIN_FAILED = 58


def _text(text):
    return struct.pack(">h", len(text)) + text


async def _frame(reader):
    return await reader.readexactly(int.from_bytes(await reader.readexactly(4)))


def _send(writer, frame):
    writer.write(len(frame).to_bytes(4) + frame)


class _Connection:
    def __init__(self, writer):
        self.writer, self.user, self.is_silent = writer, None, False
        self.asked, self.kinds = deque(), set()


class Gateway:
    """Bootstrap at `address`. Unless `is_named`, the broker's answers name the broker itself."""

    def __init__(self, broker, logins_a_second=math.inf, is_named=True):
        self.broker, self.logins_a_second, self._is_named = broker, logins_a_second, is_named
        self._port = self._named_port = free_port()
        self.address = f"{HOST}:{self._port}"
        # Each is by user.
        self.logins, self.throttled, self.asked_for_all_topics = Counter(), Counter(), Counter()
        self._recent, self._connections, self._servers = deque(), set(), {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        self._run(self._listen(self._port))
        return self

    def __exit__(self, *_):
        self._run(self._end())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def settings_for(self, user):
        """As variables of the environment."""
        login = {"MECHANISM": "PLAIN", "USERNAME": user, "PASSWORD": "any"}
        return {"GLB_BROKER": self.address} | {f"GLB_SASL_{k}": v for k, v in login.items()}

    def move(self, is_reachable=True):
        """The broker has a new address, and nothing answers at its last one."""
        self._run(self._move(is_reachable))

    def silence(self, user, kind):
        """The user's connections that have carried such a request stay open, and pass nothing."""
        silenced = [c for c in list(self._connections) if c.user == user and kind in c.kinds]
        for connection in silenced:
            connection.is_silent = True
        return len(silenced)

    def _run(self, work):
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _listen(self, port):
        self._servers[port] = await asyncio.start_server(self._serve, HOST, port)

    async def _move(self, is_reachable):
        if self._named_port != self._port and self._named_port in self._servers:
            self._servers.pop(self._named_port).close()
        for connection in self._connections:
            connection.writer.transport.abort()
        self._named_port = free_port()
        if is_reachable:
            await self._listen(self._named_port)

    async def _end(self):
        for server in self._servers.values():
            server.close()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._connections.add(connection := _Connection(writer))
        with contextlib.suppress(Exception, asyncio.CancelledError), contextlib.closing(writer):
            answers, broker = await asyncio.open_connection(*self.broker.split(":"))
            with contextlib.closing(broker):
                async with asyncio.TaskGroup() as both_ways:
                    both_ways.create_task(self._pass_requests(connection, reader, broker))
                    both_ways.create_task(self._pass_answers(connection, answers))
        self._connections.remove(connection)

    async def _pass_requests(self, connection, reader, broker):
        while frame := await _frame(reader):
            kind, version, number, name_size = struct.unpack_from(">hh4sh", frame)
            body = frame[10 + max(name_size, 0) :]
            if connection.is_silent:
                continue
            if kind == HANDSHAKE:
                _send(connection.writer, number + struct.pack(">hi", 0, 1) + _text(b"PLAIN"))
            elif kind == AUTHENTICATE:
                connection.user = body[4:].split(b"\0")[1].decode()
                verdict = self._log_in(connection.user)
                _send(connection.writer, number + verdict + bytes(12 if version else 4))
            else:
                if kind == METADATA and body.startswith(b"\xff" * 4):
                    self.asked_for_all_topics[connection.user] += 1
                connection.asked.append(kind)
                connection.kinds.add(kind)
                _send(broker, frame)

    async def _pass_answers(self, connection, answers):
        while frame := await _frame(answers):
            if connection.asked.popleft() in (METADATA, FIND_COORDINATOR) and self._is_named:
                ports = int(self.broker.split(":")[1]), self._named_port
                frame = frame.replace(*(HOST.encode() + port.to_bytes(4) for port in ports))
            if not connection.is_silent:
                _send(connection.writer, frame)

    def _log_in(self, user):
        now = time.monotonic()
        while self._recent and self._recent[0] <= now - 1:
            self._recent.popleft()
        if len(self._recent) >= self.logins_a_second:
            self.throttled[user] += 1
            return struct.pack(">h", _LOGIN_FAILED) + _text(b"[1f0c]: Too many connects")
        self._recent.append(now)
        self.logins[user] += 1
        return struct.pack(">hh", 0, -1)
