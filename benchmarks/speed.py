"""Time and memory to propose one batch from a wide pool: `python -m benchmarks.speed`."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.landscapes import Landscape, embed
from orchestrator.bench.summary import markdown
from orchestrator.model.evidence import Evidence, Results
from orchestrator.scenarios.pool import Pool
from orchestrator.strategies.base import Strategy
from orchestrator.strategies.fused import Fused

RESULTS, DIMS, BATCH = 170, 384, 5
_REPEATS = 2


def evidence_on(rows: int, seed: int) -> Evidence:
    """As after 20 random runs and 150 searched ones, with the proxy known in full."""
    rng = np.random.default_rng(seed)
    latent = rng.random((rows, 8))
    landscape = Landscape("waves", "biased", latent, seed)
    pool = Pool.of_numbers(embed(latent, DIMS, rng), embedding=True)
    proxy = landscape.proxy(latent)
    likely = 20 + np.argsort(-proxy[20:])[: rows // 20]
    tested = pool.members[np.r_[np.arange(20), rng.permutation(likely)[: RESULTS - 20]]]
    target = Results(tested, landscape.target(latent[tested.member]))
    return Evidence(pool, 1.0, target, (Results(pool.members, proxy),), tested, tested[:0], BATCH)


def _make(name: str) -> Strategy:
    if name == "fused":
        return Fused()
    from benchmarks.peers.botorch_models import QLogNei

    peer = QLogNei()
    peer.warm_start = False
    return peer


def measure(name: str, rows: int) -> tuple[float, float]:
    """The least seconds, each time on new evidence so that no cache helps, and the peak memory in GB."""
    seconds = []
    for seed in range(_REPEATS):
        strategy, evidence = _make(name), evidence_on(rows, seed)
        with threadpool_limits(1):
            start = time.process_time()
            strategy.propose(evidence, BATCH, np.random.default_rng(seed))
            seconds.append(time.process_time() - start)
        del evidence
    return min(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main() -> None:
    cases = [
        ("fused", 10_000),
        ("fused", 100_000),
        ("BoTorch qLogNEI on a shortlist of 256", 10_000),
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        results = list(pool.map(measure, *zip(*cases, strict=True)))
    table = [["method", "pool", "seconds", "÷ first row", "process peak, GB"]]
    for (name, rows), (seconds, memory) in zip(cases, results, strict=True):
        table.append([name, f"{rows:,}", f"{seconds:.2f}", f"{seconds / results[0][0]:.1f}", f"{memory:.2f}"])
    print(markdown(table))


if __name__ == "__main__":
    main()
