"""What `fused` gains by screening its candidates on a plentiful proxy.

python -m benchmarks.system.screening [tuning | held-out] [SEEDS]

Each planted problem has a vectorized proxy with 30,000 runs. `unscreened` uses them as an unbatched proxy's.
"""

import contextlib
import math
import sys
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

from benchmarks import planted, suite
from benchmarks.modes.problems import planted_problem
from benchmarks.system import planted_systems
from orchestrator.bench.contender import Contender
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.trial import play
from orchestrator.strategies.fused import plenty

PROXY_RUNS = 30_000


def figures(name: str, seed: int) -> list[float]:
    problem = planted_problem(name)
    loaded = suite.campaign_of(planted_systems.campaign_table(name, proxy={"runs": PROXY_RUNS}))
    systems = {**problem.systems, "proxy": partial(planted_systems.proxy, problem=name)}
    problem = replace(problem, loaded=loaded, systems=systems)
    trial = play(problem, Contender.parse("fused"), seed)
    account = AccountJudge(problem)(trial)
    failures = (trial.target.y >= loaded.campaign.all_requirements.first.threshold).sum()
    return [failures, len(account.causes), account.rule_score.recall, account.rule_score.precision]


def main(half: str = "held-out", seeds: str = "2") -> None:
    problems = planted.TUNING if half == "tuning" else planted.HELD_OUT
    for arm, setting in (
        ("unscreened", mock.patch.object(plenty, "_PLENTY", math.inf)),
        ("screened", contextlib.nullcontext()),
    ):
        with setting:
            found = [figures(problem.name, seed) for problem in problems for seed in range(int(seeds))]
        means, errors = np.nanmean(found, axis=0), np.nanstd(found, axis=0) / math.sqrt(len(found))
        parts = zip(("failures", "causes", "recall", "precision"), means, errors, strict=True)
        print(
            f"{arm}: " + ", ".join(f"{name} {mean:.2f} ± {error:.2f}" for name, mean, error in parts),
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
