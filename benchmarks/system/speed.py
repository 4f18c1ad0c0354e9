"""The driver's speed and size, as ratios within one run.

python -m benchmarks.system.speed [startup] [throughput] [short] [busy] [scale]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

from benchmarks.system import peers

WEAKSPOT = str(Path(sys.executable).with_name("weakspot"))
LOADS = Path(__file__).with_name("loads.py")
CAMPAIGN = """
[failure]
above = 0.8
[space]
x = {{ low = 0.0, high = 1.0 }}
y = {{ low = 0.0, high = 1.0 }}
[target]
python = "{loads}:target"
runs = {target_runs}
[proxy]
python = "{loads}:{load}"
runs = {runs}
{proxy}
[search]
strategy = "{strategy}"
"""


class Benchmark:
    """One campaign, run with the command's defaults, MLflow included."""

    def __init__(
        self,
        runs: int,
        proxy: str,
        strategy: str = "random",
        target_runs: int = 10,
        load: str = "Load",
        flags: Sequence[str] = (),
    ) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        self.folder, self.runs = Path(self._scratch.name), runs
        text = CAMPAIGN.format(
            loads=LOADS, load=load, runs=runs, proxy=proxy, strategy=strategy, target_runs=target_runs
        )
        (self.folder / "c.toml").write_text(text)
        self.peak_bytes = 0
        self.cpu_seconds: list[tuple[float, float]] = []  # the driver's, by the time of day
        self.seconds = self.command("run", "c.toml", *flags)

    def command(self, *arguments: str) -> float:
        began = time.time()
        process = psutil.Popen(
            [WEAKSPOT, *arguments], cwd=self.folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        while arguments[0] == "run" and process.status() != psutil.STATUS_ZOMBIE:
            self.peak_bytes = max(self.peak_bytes, process.memory_info().rss)
            self.cpu_seconds.append((time.time(), sum(process.cpu_times()[:2])))
            time.sleep(0.25)
        assert os.waitstatus_to_exitcode(os.waitpid(process.pid, 0)[1]) == 0, arguments
        return time.time() - began

    @property
    def starts(self) -> list[list[float]]:
        return [list(map(float, path.read_text().split())) for path in self.folder.glob("times-*.txt")]

    @property
    def log(self) -> Path:
        return self.folder / "runs/c/proxies/proxy.jsonl"

    @property
    def window(self) -> tuple[float, float]:
        """From the first run's start until the last result is on disk."""
        return min(map(min, self.starts)), self.log.stat().st_mtime

    @property
    def rate(self) -> float:
        return self.runs / (self.window[1] - self.window[0])

    @property
    def cpu_per_chunk(self) -> float:
        """All of the driver's CPU time in the second half of the window, over the chunks in that half."""
        first, last = self.window
        spent = np.interp([(first + last) / 2, last], *zip(*self.cpu_seconds, strict=True))
        return float(spent[1] - spent[0]) / (self.log.read_bytes().count(b"\n") / 2)


def startup() -> None:
    benchmark = Benchmark(2000, "options = { seconds = 0 }")

    def python() -> float:
        began = time.time()
        subprocess.run([sys.executable, "-c", "import numpy"], check=True)
        return time.time() - began

    (benchmark.folder / "m.toml").write_text(
        (benchmark.folder / "c.toml").read_text().replace(f'python = "{LOADS}:target"', "manual = true")
    )
    benchmark.command("ask", "m.toml")
    for command in ("--help", "status runs/c", "tell runs/m --id t0001 --score 1", "export runs/c"):
        pairs = [(benchmark.command(*command.split()), python()) for _ in range(9)]
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        print(f"{command}: {ours:.2f} s, {ours / theirs:.1f}x import numpy")


def throughput() -> None:
    ours, pool = Benchmark(2400, "options = { seconds = 0.05 }").rate, peers.bare_pool(0.05, 400)
    print(f"50 ms runs: {ours:.1f}/s, {ours / pool:.3f}x a bare pool")


def short() -> None:
    benchmark = Benchmark(80_000, "options = { seconds = 0.001 }")
    print(
        f"1 ms runs: {benchmark.rate:.0f}/s; the driver spends {benchmark.cpu_per_chunk * 1000:.1f} ms on a chunk"
    )
    for peer, runs in ((peers.bare_pool, 20_000), (peers.optuna_journal, 2000), (peers.ray_tune, 200)):
        rate = peer(0.001, runs)
        print(f"  {benchmark.rate / rate:.2f}x {peer.__name__} ({rate:.1f}/s)")


def busy() -> None:
    benchmark = Benchmark(32 * 70, "workers = 32\noptions = { seconds = 1, sleep = true }", "scout", 30)
    first, last = max(map(min, benchmark.starts)), min(map(max, benchmark.starts))
    running = sum(
        max(0, min(start + 1, last) - max(start, first)) for starts in benchmark.starts for start in starts
    )
    rounds = (benchmark.folder / "runs/c/ledger.jsonl").read_text().count('"event":"planned"') - 1
    print(
        f"{len(benchmark.starts)} actors: {running / (32 * (last - first)):.1%} busy "
        f"over {last - first:.0f} s; {rounds} rounds of training in the campaign"
    )
    print(f"  the driver spends {benchmark.cpu_per_chunk * 1000:.1f} ms on a chunk, training included")


def scale() -> None:
    figures = []
    for runs in (100_000, 1_000_000):
        benchmark = Benchmark(runs, "options = { seconds = 0 }", "fused", 30)
        resume = benchmark.command("run", "c.toml", "--set", "target.runs=35")
        status = statistics.median(benchmark.command("status", "runs/c") for _ in range(5))
        figures.append(
            {
                "run": benchmark.seconds,
                "resume": resume,
                "export": benchmark.command("export", "runs/c"),
                "status": status,
            }
        )
        print(f"{runs:,} runs: the driver's peak is {benchmark.peak_bytes / 2**30:.2f} GB")
    for key, small in figures[0].items():
        print(f"  {key}: {small:.2f} s and {figures[1][key]:.2f} s, {figures[1][key] / small:.1f}x")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (startup, throughput, short, busy, scale)}
    for name in sys.argv[1:] or parts:
        parts[name]()
