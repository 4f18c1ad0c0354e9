"""An address of its own for each test, on a real MinIO behind a relay."""

import random
import secrets
import shutil

import pytest

from benchmarks.system.minio import BUCKET, Minio
from benchmarks.system.relay import Relay
from orchestrator.store.bucket import lease
from orchestrator.store.location import location
from tests.support.project import lacking

QUICK = {"BEAT": 0.3, "SILENCE": 3.0}  # so that a dead process is soon taken for one


class Bucket:
    def __init__(self, relay):
        self.relay, self.address, self.lost = relay, location(f"s3://{BUCKET}/{secrets.token_hex(6)}/c"), 0

    def lose_replies(self, share):
        """To writes, which have then been made."""
        chance = random.Random(0)

        def loses(method, path):
            self.lost += (lost := method == "PUT" and chance.random() < share)
            return lost

        self.relay.loses_reply = loses

    def cut_off(self, *words):
        """The requests whose path has one of the words, or else all."""
        self.relay.loses_request = lambda method, path: not words or any(word in path for word in words)

    def mend(self):
        self.relay.loses_request = lambda method, path: False


@pytest.fixture(scope="session")
def minio(tmp_path_factory):
    if not shutil.which("minio"):
        lacking("MinIO is not installed; conda-forge has it as minio-server")
    with Minio(tmp_path_factory.mktemp("minio")) as server:
        yield server


@pytest.fixture
def bucket(minio, monkeypatch):
    with Relay(minio.port) as relay:
        for name, value in minio.variables(relay.server_port).items():
            monkeypatch.setenv(name, value)
        for name, value in QUICK.items():
            monkeypatch.setattr(lease, name, value)
            monkeypatch.setenv(f"WEAKSPOT_TEST_{name}", str(value))
        yield Bucket(relay)
