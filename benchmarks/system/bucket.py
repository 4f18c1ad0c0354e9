"""A campaign on a real MinIO, with 50 ms added to each request, against the same on a disk.

python -m benchmarks.system.bucket [throughput] [status]
"""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.system.minio import BUCKET, Minio
from benchmarks.system.relay import Relay
from benchmarks.system.speed import Benchmark

DELAY = 0.05


def throughput(relay: Relay) -> None:
    """From the first run's start until the last result is stored. MLflow is off in both."""
    stored = []

    def note(method: str, path: str) -> bool:
        stored.extend([time.time()] * (method == "PUT" and "/proxies/" in path))
        return False

    relay.delay, relay.loses_reply = DELAY, note
    for seconds, runs in ((0.05, 1600), (0.001, 70_000)):
        load, flags = f"options = {{ seconds = {seconds} }}", ["--no-mlflow", "--no-report"]
        disk = Benchmark(runs, load, flags=flags).rate
        played = Benchmark(runs, load, flags=[*flags, "--out", f"s3://{BUCKET}/{runs}"])
        rate = runs / (stored[-1] - min(map(min, played.starts)))
        print(f"{1000 * seconds:g} ms runs: {rate:.1f}/s, {rate / disk:.3f}x a disk")


def status(relay: Relay) -> None:
    """A driver writes the campaign into the bucket, with no delay, and `copy` brings it to the disk."""
    address, relay.delay = f"s3://{BUCKET}/long", 0.0
    flags = ["--no-report", "--out", address]
    played = Benchmark(1_000_000, "options = { seconds = 0 }", target_runs=1000, flags=flags)
    played.command("copy", address, "copy")
    relay.delay, before = DELAY, len(relay.requests)
    pairs = [(played.command("status", address), played.command("status", "copy")) for _ in range(5)]
    bucket, disk = map(statistics.median, zip(*pairs, strict=True))
    requests = (len(relay.requests) - before) / len(pairs)
    print(f"status: {bucket:.2f} s and {requests:.0f} requests, {bucket / disk:.1f}x a disk ({disk:.2f} s)")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (throughput, status)}
    with tempfile.TemporaryDirectory() as folder, Minio(Path(folder)) as minio, Relay(minio.port) as relay:
        os.environ.update(minio.variables(relay.server_port))
        for name in sys.argv[1:] or parts:
            parts[name](relay)
