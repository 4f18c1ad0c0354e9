"""What each part of `fused` earns: the default beside itself with one part swapped out, on the tuning problems.

python -m benchmarks.ablation map|find|pool [--seeds 5] [--data DIR]
"""

import argparse
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks import suite
from benchmarks.modes import problems
from benchmarks.modes.table import mean_of, trial_measures
from orchestrator.bench.contender import Contender
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.trial import play
from orchestrator.model import ensemble, failure
from orchestrator.modes.regions import Regions
from orchestrator.modes.rule_search import RuleSearch
from orchestrator.strategies.fused import acquisition, batch, candidates, search, strategy
from orchestrator.strategies.fused.search import KindNovelty
from orchestrator.views.measures import mean_pairwise_distance


def _nothing(evidence, rng):
    return evidence.taken[:0]


def _no_steps(domain, parents, relevance, rng):
    return domain.draw(1, rng)


_EDGE = acquisition.edge
_NO_FITTED_LENGTHS = patch.object(ensemble, "_RESULTS_FOR_A_FIT", np.inf)
_NO_SCREENING = patch.object(strategy, "_SCREENED_PER_TARGET_RUN", 0)
ABLATIONS = {
    "map": {
        "the edge aim": patch.object(acquisition, "edge", partial(acquisition.worst, variety=1)),
        "its distance term": patch.object(acquisition, "edge", lambda p, novelty, _: _EDGE(p, novelty, 1)),
        "looking elsewhere": patch.object(search, "_ELSEWHERE_FOR_TARGET", 0),
        "its constant": patch.object(acquisition, "_UNFORESEEN", 0),
        "the proxy's peaks": patch.object(acquisition, "_AT_A_PEAK", acquisition._UNFORESEEN),
        "the even share of distances": patch.object(batch, "_EVENNESS", 0),
        "novelty of kinds": patch.object(KindNovelty, "__call__", lambda _, points: np.ones(len(points))),
        "steps from failures": patch.object(candidates, "steps_within", _no_steps),
        "the proxy's runs as candidates": patch.object(candidates, "from_proxies", _nothing),
        "screening": _NO_SCREENING,
        "fitted lengths": _NO_FITTED_LENGTHS,
        "the lowered prior mean": patch.object(failure, "_RESULTS_MEAN", 0),
        "slanted rules": patch.object(RuleSearch, "_slanted_starts", lambda *_: []),
        "the denser sample": patch.object(Regions, "_look_closer", lambda _: None),
    },
    "find": {
        "evolution": patch.object(search, "_GENERATIONS", 0),
        "spacing": patch.object(acquisition, "_SPACING", 0),
        "screening": _NO_SCREENING,
        "fitted lengths": _NO_FITTED_LENGTHS,
        "the lowered prior mean": patch.object(failure, "_RESULTS_MEAN", 0),
    },
    "pool": {
        "the hedge": patch.object(failure, "_HEDGE", 0),
        "keeping up with proxy-top": patch.object(search.Search, "_affordable", lambda _: 10**6),
        "spacing only sure failures": patch.object(search, "_SURE", 0.5),
    },
}
MEASURES = {
    "map": ("failures", "causes", "recall", "precision"),
    "find": ("failures", "first", "spread"),
    "pool": ("failures",),
}


def _problems(stage, data):
    if stage == "map":
        return [recipe() for recipe in problems.recipes("tuning", None).values()]
    if stage == "find":
        return [recipe() for recipe in suite.TUNED if recipe.proxy_runs]
    tables = problems.recipes("tables", data)
    return [tables[name]() for name in suite.TUNING_TABLES]


def _measures(problem, judge, contender, seed, describe):
    trial = play(problem, contender, seed, describe=describe)
    failures = trial.target.points.x[
        trial.target.y >= problem.loaded.campaign.all_requirements.combined.threshold
    ]
    spread = {"spread": mean_pairwise_distance(failures)} if len(failures) > 1 else {}
    return trial_measures(problem, judge, trial) | spread


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stage", choices=ABLATIONS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--data", type=Path, help="The folder that holds paired/, for `pool`.")
    parser.add_argument("--part", type=int, nargs="+", help="Only these rows, counted from 0.")
    options = parser.parse_args()
    stage, shown = options.stage, MEASURES[options.stage]
    judged = [(problem, AccountJudge(problem)) for problem in _problems(stage, options.data)]
    contender = Contender("fused", "fused", search={"goal": "failures" if stage == "find" else "modes"})
    print(f"| Without | {' | '.join(shown)} |\n|{'---|' * (len(shown) + 1)}")
    swaps = list({"nothing": nullcontext(), **ABLATIONS[stage]}.items())
    for part, swap in (swaps[row] for row in options.part or range(len(swaps))):
        with swap:
            means = mean_of(
                _measures(problem, judge, contender, seed, describe=stage == "map")
                for problem, judge in judged
                for seed in range(options.seeds)
            )
        print(f"| {part} | {' | '.join(f'{means[name]:.3g}' for name in shown)} |", flush=True)


if __name__ == "__main__":
    main()
