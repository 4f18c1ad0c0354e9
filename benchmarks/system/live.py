"""How fast the live page answers on a large campaign, against `weakspot status` on the same folder.

python -m benchmarks.system.live
"""

import http.client
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import weakspot
from orchestrator.views.live.server import cookie_name

WEAKSPOT = str(Path(sys.executable).with_name("weakspot"))
TARGET_RUNS, PROXY_RUNS, REPEATS = 5000, 1_000_000, 9


def product(scenario: dict[str, float]) -> float:
    return scenario["x"] * scenario["y"]


def build(folder: Path) -> None:
    """A manual campaign with open runs, so that no entry below waits for a batch to be chosen."""
    table = {
        "name": "c",
        "failure": {"above": 0.8},
        "space": {name: {"low": 0.0, "high": 1.0} for name in "xy"},
        "target": {"manual": True, "runs": TARGET_RUNS},
        "proxy": {"python": product, "runs": PROXY_RUNS},
        "search": {"strategy": "random", "batch": 1000},
    }
    weakspot.create(table, folder).run({"target": product})
    with warnings.catch_warnings(action="ignore"):
        weakspot.create(table, folder, overrides={"target.runs": TARGET_RUNS + 100}).ask(100)


class Tablet:
    def __init__(self, address: str) -> None:
        parts = urlsplit(address)
        self._host, self._origin = parts.netloc, f"http://{parts.netloc}"
        self._cookie = (
            f"{cookie_name(parts.port or 0)}={parts.query.removeprefix('token=')}; weakspot-operator=bench"
        )
        self.rig = self._press({"do": "next"})

    def request(self, path: str, body: str | None = None) -> str:
        connection = http.client.HTTPConnection(self._host)
        headers = {
            "Cookie": self._cookie,
            "Origin": self._origin,
            "Content-Type": "application/x-www-form-urlencoded",
        }
        connection.request("POST" if body else "GET", path, body, headers)
        response = connection.getresponse()
        assert response.status == 200, path
        return response.read().decode()

    def _press(self, fields: dict[str, str]) -> str:
        answer = json.loads(self.request("/c/c/enter", urlencode(fields | {"operator": "bench"})))
        return self.request(answer["go"])

    def enter(self) -> None:
        """From the tap until the page with the verdict and the next scenario has arrived."""
        hidden = dict(re.findall(r'type="hidden" name="(\w+)" value="(.*?)"', self.rig))
        self.rig = self._press(hidden | {"do": "result", "metric.score": "0,5"})
        assert "passed" in self.rig


def measure(steps: dict[str, Callable[[], object]]) -> None:
    """In turns, so that other load on the machine falls on all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(REPEATS):
        for name, step in steps.items():
            began = time.perf_counter()
            step()
            seconds[name].append(time.perf_counter() - began)
    status = statistics.median(seconds["status"])
    for name, times in seconds.items():
        median = statistics.median(times)
        print(f"  {name}: {median:.3f} s, {median / status:.3f}x status; the slowest took {max(times):.3f} s")


def main(folder: Path) -> None:
    build(folder)
    with subprocess.Popen(
        [WEAKSPOT, "serve", folder, "--port", "0"], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            assert server.stdout
            tablet = Tablet(server.stdout.readline().strip())
            steps: dict[str, Callable[[], object]] = {
                "status": lambda: subprocess.run(
                    [WEAKSPOT, "status", folder], check=True, capture_output=True
                ),
                "overview": lambda: tablet.request("/"),
                "rig": lambda: tablet.request("/c/c/rig"),
                "runs": lambda: tablet.request("/c/c/runs?sort=metric.score"),
                "entry": tablet.enter,
            }
            print("With no other work:")
            measure(steps)
            began = time.perf_counter()
            tablet.request("/c/c/")
            print("While the findings are worked out:")
            measure(steps)
            assert "being worked out" in tablet.request("/c/c/"), "they came before the measuring was over"
            while "being worked out" in tablet.request("/c/c/"):
                time.sleep(1)
            assert "The findings rest on" in tablet.request("/c/c/")
            print(f"The findings took {time.perf_counter() - began:.0f} s.")
        finally:
            server.terminate()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch, "c"))
