"""What weakspot costs a vectorized proxy, as ratios within one run.

python -m benchmarks.system.vectorized [throughput] [instant] [scale]
"""

import multiprocessing
import statistics
import sys
import time

import numpy as np

from benchmarks.system.loads import work
from benchmarks.system.speed import Benchmark
from orchestrator.driver.workers.cluster import cores

CALL = 4096


def proxy(seconds: float, vectorized: bool = True) -> str:
    return f"options = {{ seconds = {seconds} }}" + f"\nvectorized = {CALL}" * vectorized


def _bare_loop(calls: int) -> None:
    scenarios = {name: np.random.default_rng().random(CALL) for name in "xy"}
    for _ in range(calls):
        work(0.1, scenarios["x"] * scenarios["y"])


def throughput() -> None:
    ours = Benchmark(600 * CALL, proxy(0.1), load="Vectorized").rate
    with multiprocessing.Pool(cores()) as pool:
        began = time.time()
        pool.map(_bare_loop, [100] * cores())
        bare = 100 * cores() * CALL / (time.time() - began)
    print(f"100 ms for {CALL} scenarios: {ours:,.0f}/s, {ours / bare:.3f}x a bare loop on each core")


def instant() -> None:
    ours = Benchmark(4_000_000, proxy(0), load="Vectorized").rate
    singly = Benchmark(150_000, proxy(0, vectorized=False), load="Vectorized").rate
    print(
        f"instant runs: {ours:,.0f}/s, {ours / singly:.0f}x the same function called singly ({singly:,.0f}/s)"
    )


def scale() -> None:
    figures = []
    for runs in (1_000_000, 10_000_000):
        benchmark = Benchmark(runs, proxy(0), "fused", 30, load="Vectorized")
        resume = benchmark.command("run", "c.toml", "--set", "target.runs=35")
        status = statistics.median(benchmark.command("status", "runs/c") for _ in range(5))
        figures.append({"run": benchmark.seconds, "resume": resume, "status": status})
        peak, size = benchmark.peak_bytes / 2**30, benchmark.log.stat().st_size / 2**20
        print(f"{runs:,} runs: the driver's peak is {peak:.2f} GB, and the log has {size:.0f} MB")
    for key, small in figures[0].items():
        print(f"  {key}: {small:.2f} s and {figures[1][key]:.2f} s, {figures[1][key] / small:.1f}x")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (throughput, instant, scale)}
    for name in sys.argv[1:] or parts:
        parts[name]()
