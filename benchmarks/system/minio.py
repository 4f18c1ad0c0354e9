"""A real MinIO on this machine, and a relay in front of it that is as slow or as unreliable as a network."""

import contextlib
import http.client
import os
import secrets
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Self

BUCKET = "bucket"
LOOPBACK = "127.0.0.1"


def _free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as server:
        return server.getsockname()[1]


class Minio:
    def __init__(self, folder: Path, host: str = LOOPBACK, prefix: Sequence[str] = ()) -> None:
        """`prefix` is a command that enters the network which has `host`."""
        self.folder, self.host, self.port, self._prefix = folder, host, _free_port(), prefix
        self._password = secrets.token_hex(12)

    def variables(self, port: int | None = None) -> dict[str, str]:
        """For its clients. With a key among them, none asks a cloud's metadata address for one."""
        return {
            "AWS_ENDPOINT_URL": f"http://{self.host}:{port or self.port}",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "weakspot",
            "AWS_SECRET_ACCESS_KEY": self._password,
        }

    def __enter__(self) -> Self:
        (self.folder / "data" / BUCKET).mkdir(parents=True, exist_ok=True)
        settings = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.folder),
            "MINIO_UPDATE": "off",
            "MINIO_BROWSER": "off",
            "MINIO_ROOT_USER": "weakspot",
            "MINIO_ROOT_PASSWORD": self._password,
        }
        command = ["minio", "server", "--address", f"{self.host}:{self.port}", str(self.folder / "data")]
        with (log := self.folder / "log.txt").open("w") as file:
            self._process = subprocess.Popen(
                [*self._prefix, *command], env=settings, stdout=file, stderr=file
            )
        while "API:" not in log.read_text():
            assert self._process.poll() is None, log.read_text()
            time.sleep(0.05)
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()


class Relay(ThreadingHTTPServer):
    """Its attributes may be changed while it runs."""

    request_queue_size = 256

    def __init__(self, minio: Minio, delay: float = 0.0) -> None:
        super().__init__((LOOPBACK, 0), _Forward)
        self.minio, self.delay = minio, delay
        self.variables = minio.variables(self.server_port)
        self.requests: list[tuple[str, str]] = []
        # Both take the method and the path. A request is lost before MinIO sees it, and a reply after.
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
        minio = self.server.minio
        with contextlib.closing(http.client.HTTPConnection(minio.host, minio.port)) as self._upstream:
            super().handle()

    def _forward(self) -> None:
        relay, request = self.server, (self.command, self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        relay.requests.append(request)
        time.sleep(relay.delay)
        self.close_connection = True
        if relay.loses_request(*request):
            return
        self._upstream.request(*request, body or None, dict(self.headers))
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
