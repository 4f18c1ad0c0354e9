"""The planted problems as systems that workers can load, and what a campaign on one has found."""

import os
import time
from typing import Any

import numpy as np

from benchmarks.planted import PROBLEMS

SLOW_SHARE, SLOW_SECONDS, USUAL_SECONDS = 0.15, 10.0, 1.0


def target(scenario: dict[str, Any], seed: int, problem: str, sleep: bool = False) -> dict[str, Any]:
    began = time.time()
    if sleep:
        time.sleep(SLOW_SECONDS if np.random.default_rng([seed, 1]).random() < SLOW_SHARE else USUAL_SECONDS)
    return PROBLEMS[problem].target(scenario, seed) | {
        "began": began,
        "ended": time.time(),
        "worker": os.getpid(),
    }


def proxy(scenarios: dict[str, Any], problem: str) -> dict[str, Any]:
    values, kinds = PROBLEMS[problem].proxy_results(scenarios)
    return {PROBLEMS[problem].score.metric: values, "kind": kinds}


def campaign_table(problem: str, **sections: Any) -> dict[str, Any]:
    """The problem's campaign, with a vectorized proxy, and with these sections' keys changed."""
    table = PROBLEMS[problem].campaign()
    for name in ("target", "proxy"):
        table[name] |= {"python": f"{__name__}:{name}", "options": {"problem": problem}}
    table["proxy"] |= {"vectorized": 4096, "workers": 1}
    return table | {name: table[name] | keys if name in table else keys for name, keys in sections.items()}


def failures_and_causes(problem: str, rows: list[dict[str, Any]]) -> tuple[int, int]:
    """`rows` are the target's, as they are exported."""
    spec, failures = PROBLEMS[problem], [row for row in rows if row["failed"]]
    if not failures:
        return 0, 0
    regions = spec.regions({name: np.array([row[f"x.{name}"] for row in failures]) for name in spec.space})
    return len(failures), sum(bool(inside.any()) for inside in regions.values())
