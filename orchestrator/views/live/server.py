"""Listening: the socket, TLS and the token."""

import contextlib
import errno
import hashlib
import ipaddress
import os
import re
import secrets
import signal
import socket
import ssl
from collections.abc import Sequence
from pathlib import Path

import uvicorn

from orchestrator.errors import InputError
from orchestrator.views.live.app import application
from orchestrator.views.live.guard import Guard
from orchestrator.views.live.site import Site, spool_to_disk

USUAL_PORT = 8642
TOKEN = re.compile(r"[A-Za-z0-9_-]{32,200}")
URL = re.compile(
    r"(https?://(?:[\w.-]+|\[[0-9a-f:]+\])(?::[0-9]{1,5})?)((?:/[\w.~%@+:=-]+)*/?)", re.ASCII | re.I
)


def _token(file: Path | None) -> str:
    token = secrets.token_urlsafe(24)
    if file is None:
        return token
    try:
        if not file.exists():
            with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as new:
                print(token, file=new)
        token = file.read_text(encoding="utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise InputError(f"--token-file {file}: {error.strerror}. Check the path and its rights.") from None
    if not TOKEN.fullmatch(token):
        raise InputError(f"{file} holds no token. Name a file that doesn't exist yet, and one is made.")
    return token


def _require_certificate(cert: Path, key: Path | None) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError as error:
        why = "they are no such pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"--cert {cert} and --key {key or cert} can't be used: {why}. "
            "Give a certificate and its private key, as PEM files with no passphrase."
        ) from None


def outer_address(url: str | None) -> str:
    """As a browser writes it in `Origin`, and with no slash at its end."""
    if not url:
        return ""
    if not (found := URL.fullmatch(url)):
        raise InputError(
            "--url is the page's address in the browser, such as https://hub.example.org/user/me/proxy/8642/."
        )
    origin = re.sub(r"^(http:.*):80$|^(https:.*):443$", r"\1\2", found[1].lower())
    return origin + found[2].rstrip("/")


def cookie_name(port: int) -> str:
    """Through tunnels, a browser has several machines' servers at one name, and ports share their cookies."""
    return "weakspot-" + hashlib.sha256(f"{socket.gethostname()}:{port}".encode()).hexdigest()[:10]


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, USUAL_PORT if port is None else port), family=family)
    except (OSError, TypeError) as error:
        taken = isinstance(error, OSError) and error.errno in (errno.EADDRINUSE, errno.EACCES)
        if taken and port is None:
            return _listen(host, 0)
        if taken:
            raise InputError(f"Port {port} is in use, or reserved. Choose another with --port.") from None
        raise InputError(
            f"--host {host} is no address of this machine. Give one that is, or 0.0.0.0 for all of them."
        ) from None


class Server:
    """It listens once it is made, so its address can be opened before `run` is called."""

    def __init__(
        self,
        site: Site,
        host: str,
        port: int | None,
        names: Sequence[str],
        token_file: Path | None,
        cert: Path | None,
        key: Path | None,
        url: str,
    ) -> None:
        if key and not cert:
            raise InputError("--key belongs to a certificate. Give --cert too.")
        if not host.strip():  # which a socket takes for every address
            raise InputError("--host is empty. Give an address of this machine, or leave it out.")
        for name in names:
            if not re.fullmatch(r"[\w.-]+", name):
                raise InputError(f"--allow-host {name}: give the name alone, such as rig.example.org.")
        if cert:
            _require_certificate(cert, key)
        self._site, self._socket = site, _listen(host, port)
        # asyncio sets this only on sockets that it made. Without it, a small reply waits 40 ms.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        bound, port = self._socket.getsockname()[:2]
        address, machine, token = ipaddress.ip_address(bound), socket.gethostname(), _token(token_file)
        self.is_open = not address.is_loopback
        own = [host, *names, *([machine, f"{machine}.local"] if self.is_open else [])]
        shown = next(iter(names), machine) if address.is_unspecified else f"[{host}]" if ":" in host else host
        direct = f"{'https' if cert else 'http'}://{shown}:{port}"
        self.address = f"{url or direct}/?token={token}"
        self._config = uvicorn.Config(
            Guard(application(site), token, own, cookie_name(port), url, read_only=site.read_only),
            ssl_certfile=cert,
            ssl_keyfile=key,
            ws="none",
            lifespan="off",
            log_level="error",
            access_log=False,  # it would hold the token
            server_header=False,
            proxy_headers=False,
            timeout_graceful_shutdown=5,
        )

    def run(self) -> None:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # uvicorn raises it again once it has ended
        spool_to_disk()
        try:
            with contextlib.suppress(KeyboardInterrupt):
                uvicorn.Server(self._config).run([self._socket])
        finally:
            self._site.close()
