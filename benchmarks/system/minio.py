"""A real MinIO on this machine."""

import os
import secrets
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

BUCKET = "bucket"
LOOPBACK = "127.0.0.1"


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as server:
        return server.getsockname()[1]


class Minio:
    def __init__(self, folder: Path, host: str = LOOPBACK, prefix: Sequence[str] = ()) -> None:
        """`prefix` is a command that enters the network which has `host`."""
        self.folder, self.host, self.port, self._prefix = folder, host, free_port(), prefix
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
