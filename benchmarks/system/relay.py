"""A relay in front of an HTTP server on this machine, which is as slow or as unreliable as a network."""

import contextlib
import http.client
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

LOOPBACK = "127.0.0.1"


class Relay(ThreadingHTTPServer):
    """Its attributes may be changed while it runs."""

    request_queue_size = 256

    def __init__(self, port: int, delay: float = 0.0) -> None:
        super().__init__((LOOPBACK, 0), _Forward)
        self.upstream, self.delay = port, delay
        self.rewrite: Callable[[str, dict[str, str]], str] = lambda path, headers: path
        self.requests: list[tuple[str, str]] = []
        # Both take the method and the path. A request is lost before the server sees it, and a reply after.
        self.loses_request: Callable[[str, str], bool] = lambda method, path: False
        self.loses_reply: Callable[[str, str], bool] = lambda method, path: False
        self.statuses: dict[int, int] = {}  # what to answer in place of each
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, *_: object) -> None:
        """Clients are killed in mid-request."""


class _Forward(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: Relay

    def handle(self) -> None:
        with contextlib.closing(http.client.HTTPConnection(LOOPBACK, self.server.upstream)) as self._upstream:
            super().handle()

    def _forward(self) -> None:
        relay, request = self.server, (self.command, self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        relay.requests.append(request)
        time.sleep(relay.delay)
        self.close_connection = True
        if relay.loses_request(*request):
            return
        path = relay.rewrite(self.path, headers := dict(self.headers))
        self._upstream.request(self.command, path, body or None, headers)
        reply = self._upstream.getresponse()
        content = reply.read()
        if relay.loses_reply(*request):
            return
        self.close_connection = False
        self.send_response_only(relay.statuses.get(reply.status, reply.status))
        for name, value in reply.getheaders():
            if name.lower() != "transfer-encoding":
                self.send_header(name, value)
        if reply.getheader("Content-Length") is None:
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _forward
