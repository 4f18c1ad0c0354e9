"""What each part of `fused` earns: the default beside itself with one part swapped out, on the tuning problems.

python -m benchmarks.ablation map|find|pool [--seeds 5] [--data DIR]
"""

import argparse
from pathlib import Path

from benchmarks import suite
from benchmarks.modes import problems
from benchmarks.modes.table import mean_of, trial_measures
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.trial import Contender, play
from orchestrator.model.settings import ModelSettings
from orchestrator.strategies.fused import Fused
from orchestrator.strategies.fused.acquisition import SearchConstants
from orchestrator.views.measures import mean_pairwise_distance

# Each changes the search's constants; `screening` is the user's setting of that name.
_OF_THE_MODEL = {
    "screening": {"screening": 0},
    "fitted lengths": {"model": ModelSettings(results_for_a_fit=float("inf"))},
    "the lowered prior mean": {"model": ModelSettings(results_mean=0)},
}
ABLATIONS = {
    "map": {
        "steps from failures": {"steps": False},
        "looking elsewhere": {"elsewhere": 0},
        "the proxy's peaks": {"at_a_peak": 0},
        **_OF_THE_MODEL,
    },
    "find": {"evolution": {"generations": 0}, "spacing": {"spacing": 0}, **_OF_THE_MODEL},
    "pool": {"keeping up with proxy-top": {"keeps_up": False}, "spacing only sure failures": {"sure": 0.5}},
}
MEASURES = {
    "map": ("failures", "causes", "recall", "precision"),
    "find": ("failures", "first", "spread"),
    "pool": ("failures",),
}


def _contender(changes, goal):
    settings = {name: value for name, value in changes.items() if name in Fused.settings_type.model_fields}

    class Ablated(Fused):
        constants = SearchConstants(**{name: changes[name] for name in changes.keys() - settings.keys()})

    return Contender("fused", "fused", settings, Ablated, {"goal": goal})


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
    print(f"| Without | {' | '.join(shown)} |\n|{'---|' * (len(shown) + 1)}")
    rows = list({"nothing": {}, **ABLATIONS[stage]}.items())
    for part, changes in (rows[row] for row in options.part or range(len(rows))):
        contender = _contender(changes, "failures" if stage == "find" else "modes")
        means = mean_of(
            _measures(problem, judge, contender, seed, describe=stage == "map")
            for problem, judge in judged
            for seed in range(options.seeds)
        )
        print(f"| {part} | {' | '.join(f'{means[name]:.3g}' for name in shown)} |", flush=True)


if __name__ == "__main__":
    main()
