"""An OIDC server on loopback, which grants unsigned tokens to one client."""

import base64
import contextlib
import json
import secrets
import ssl
import threading
import time
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from ...broker import HOST


def unsigned_token(subject, seconds, scope="kafka"):
    claims = {"sub": subject, "scope": scope, "exp": time.time() + seconds}
    parts = [json.dumps(part).encode() for part in ({"alg": "none"}, claims)]
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


class TokenServer(ThreadingHTTPServer):
    def __init__(self, client, keystore):
        super().__init__((HOST, 0), _Handler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(keystore)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"https://{HOST}:{self.server_port}/token"
        self.client, self.secret = client, f"a:b+c {secrets.token_hex(12)}"
        self.seconds = 3600
        self.answer = None  # a status and a body to give instead
        self.audience = None  # one that it insists on, as Auth0 does
        self.granted, self.paths = [], []

    @contextlib.contextmanager
    def running(self):
        with self:
            threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
            try:
                yield self
            finally:
                self.shutdown()

    def grant(self, authorization, form):
        login = base64.b64decode(authorization.removeprefix("Basic ")).decode().split(":")
        if list(map(urllib.parse.unquote_plus, login)) != [self.client, self.secret]:
            return 401, json.dumps({"error": "invalid_client", "error_description": login})
        if form["grant_type"] != "client_credentials":
            return 400, '{"error": "unsupported_grant_type"}'
        if self.audience not in (None, form.get("audience")):
            return 403, '{"error": "access_denied"}'
        self.granted.append(unsigned_token(self.client, self.seconds, form.get("scope", "other")))
        # Some servers give the seconds as text.
        return 200, json.dumps({"access_token": self.granted[-1], "expires_in": str(self.seconds)})


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.paths.append(self.path)
        body = self.rfile.read(int(self.headers["Content-Length"] or 0)).decode()
        form = dict(urllib.parse.parse_qsl(body))
        status, text = self.server.answer or self.server.grant(self.headers["Authorization"], form)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text.encode())

    do_GET = do_POST

    def log_message(self, *_):
        pass
