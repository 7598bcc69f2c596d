"""A machine's /readyz, which answers "ok", or 503 with what is wrong."""

import contextlib
import socket
import socketserver
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler

from glbstream.errors import GlbstreamError, InputError
from glbstream.text import quoted

from ..forks import private_sockets
from .instance import Instance


@contextlib.contextmanager
def answering_probes(address: str | None, instance: Instance) -> Iterator[None]:
    """Answer at `address`, if there is one. It has threads of its own, so a handler may block."""
    if not address:
        yield
        return
    host, colon, port = address.rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise InputError(f"The probe's address must be HOST:PORT, not {quoted(address)}.")

    class Page(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            if self.path.partition("?")[0] != "/readyz":
                self.send_error(404, "The only page is /readyz")
                return
            problem = instance.why_not_ready
            self.send_response(503 if problem else 200)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(f"{problem or 'ok'}\n".encode())

        def log_message(self, *_: object) -> None:
            pass

    class Server(socketserver.ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        allow_reuse_address = daemon_threads = True

        def handle_error(self, *_: object) -> None:
            """A prober that hangs up is not worth a traceback."""

    try:
        server = Server((host.strip("[]"), int(port)), Page)
    except OSError as error:
        raise GlbstreamError(
            f"Cannot listen on {address}: {error.strerror}. Give the probe another address."
        ) from None
    private_sockets.add(server.socket)
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
