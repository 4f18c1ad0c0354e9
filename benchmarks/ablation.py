"""What each part of `fused` earns: the default beside itself with one part swapped out, on the tuning problems.

python -m benchmarks.ablation model|map|find|pool [--seeds 5] [--data DIR]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.metrics import f1_score, log_loss

from benchmarks import closed_loop, predict, suite
from benchmarks.modes import problems
from benchmarks.modes.table import mean_of, trial_measures
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.trial import Contender, play
from orchestrator.driver.simulate import simulate
from orchestrator.model.failure import FailureModel
from orchestrator.model.settings import FOR_A_REPORT
from orchestrator.store.evidence import evidence_of
from orchestrator.strategies.fused import Fused
from orchestrator.strategies.fused.acquisition import SearchConstants
from orchestrator.views.measures import mean_pairwise_distance

# Each changes the search's constants; `screening` is the user's setting of that name.
ABLATIONS = {
    "map": {
        "steps from failures": {"steps": False},
        "following up surprises": {"surprises": False},
        "looking elsewhere": {"elsewhere": 0},
        "the proxy's peaks": {"at_a_peak": 0},
        "screening": {"screening": 0},
    },
    "find": {"evolution": {"generations": 0}, "spacing": {"spacing": 0}, "screening": {"screening": 0}},
    "pool": {"keeping up with proxy-top": {"keeps_up": False}, "spreading": {"keeps_varied": False}},
}
OF_THE_MODEL = {
    "nothing": {},
    "the networks": {"networks": False},
    "the proxy's slopes": {"slopes": False},
    "censoring: verdicts are regressed on": {"censoring": False},
    "the process for blind spots": {"depth": 1000},
    "the ensemble: one pair": {"pairs": 1},
}
MEASURES = {
    "map": ("failures", "causes", "recall", "precision"),
    "find": ("failures", "first", "spread"),
    "pool": ("failures", "cells"),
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


def _predictions(evidence, points, failed, changes):
    """F1 at a chance of 0.5, and the log loss as a share of that of the failure rate alone."""
    chance = FailureModel(evidence, replace(FOR_A_REPORT, **changes)).probability(points)
    chance = np.zeros(len(points)) if chance is None else chance
    loss, plain = (log_loss(failed, np.clip(p, 1e-3, 1 - 1e-3)) for p in (chance, 0 * chance + failed.mean()))
    return f1_score(failed, chance >= 0.5), loss / plain


def _model_ablations(seeds):
    """Each campaign is played once, by the default, and the model is then fitted to its runs in each way."""
    cases = {"closed loops": [], "planted": []}
    for seed in range(seeds):
        for loop in closed_loop.TUNING:
            evidence, (columns, failed) = (
                evidence_of(predict.play(loop, "good", 10_000, seed)),
                predict.fresh(loop),
            )
            cases["closed loops"].append((evidence, evidence.domain.encode(columns), failed))
        for problem in _problems("map", None):
            loaded = replace(
                problem.loaded, campaign=problem.loaded.campaign.model_copy(update={"seed": seed})
            )
            evidence, truth = evidence_of(simulate(loaded, systems=problem.systems)), problem.truth
            cases["planted"].append((evidence, truth.points, evidence.fails(truth.y)))
    print(f"| Without | {' | '.join(f'{group}: F1 | log loss' for group in cases)} |\n|---|{'--:|' * 4}")
    for part, changes in OF_THE_MODEL.items():
        means = [
            np.mean([_predictions(e, points[:5000], failed[:5000], changes) for e, points, failed in some], 0)
            for some in cases.values()
        ]
        print(f"| {part} | {' | '.join(f'{value:.3f}' for value in np.ravel(means))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stage", choices=["model", *ABLATIONS])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--data", type=Path, help="The folder that holds paired/, for `pool`.")
    parser.add_argument("--part", type=int, nargs="+", help="Only these rows, counted from 0.")
    options = parser.parse_args()
    if options.stage == "model":
        _model_ablations(options.seeds)
        return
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
