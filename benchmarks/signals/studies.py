"""The two studies. Each gives the rows of a table."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

import weakspot
from actors.robustness import robustness
from benchmarks import suite
from benchmarks.signals.falsifiers import runs_to_fail
from benchmarks.signals.problems import ARCH_COMP, MAPPED, TUNING, problem_named
from orchestrator.bench.problem import Fresh, Problem
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.summary import known_mean
from orchestrator.bench.trial import StatedRule
from orchestrator.campaign.formulas import parse_formula
from orchestrator.scenarios.domain import distance_from_nominal
from orchestrator.scenarios.signals import with_signals
from orchestrator.store.folder import read_folder

BUDGET = 200
TARGET_RUNS, PROXY_RUNS, FRESH_SCENARIOS = 40, 600, 1500


def _falsified(name: str, method: str, seed: int, data: Path | None) -> float:
    with threadpool_limits(1):
        return runs_to_fail(problem_named(name, data), method, BUDGET, seed)


def falsify(pool: ProcessPoolExecutor, options: argparse.Namespace) -> list[list[str]]:
    names = list(ARCH_COMP) if options.data else [problem.name for problem in TUNING]
    trials = list(product(names, options.method, range(options.seeds), [options.data]))
    runs = np.reshape(list(pool.map(_falsified, *zip(*trials, strict=True))), (len(names), -1, options.seeds))

    def cell(some: np.ndarray) -> str:
        median = f"{np.median(some):g}" if np.median(some) < np.inf else f"over {BUDGET}"
        return f"{np.isfinite(some).sum()} of {len(some)}; {median}"

    return [
        ["requirement", *options.method],
        *([n, *map(cell, row)] for n, row in zip(names, runs, strict=True)),
    ]


@cache
def _judge(name: str) -> AccountJudge:
    problem = problem_named(name, None)
    loaded, formula = suite.campaign_of(problem.campaign(TARGET_RUNS, 0)), parse_formula(problem.formula)
    points = loaded.domain.sample(FRESH_SCENARIOS, np.random.default_rng(1))
    traces = (
        problem.target(with_signals(loaded.domain.signals, s))["trace"]
        for s in loaded.domain.scenarios(points)
    )
    return AccountJudge(
        Problem(loaded), Fresh(points, np.array([[robustness(formula, trace)] for trace in traces]))
    )


def _mapped(name: str, seed: int) -> list[float]:
    problem = problem_named(name, None)
    table = problem.campaign(TARGET_RUNS, seed, PROXY_RUNS)
    table["target"]["python"], table["proxy"]["python"] = problem.target, problem.proxy
    with TemporaryDirectory() as folder, threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        campaign = weakspot.create(table, Path(folder, "c"))
        campaign.run()
        modes = campaign.findings()["modes"]
        score = _judge(name).score_rules([StatedRule(mode["rule"], "score") for mode in modes])
        worst = min(
            read_folder(campaign.folder).state.failures, key=lambda run: min(run.outcome.metrics.values())
        )
        campaign.shrink(worst.id)
        snapshot = read_folder(campaign.folder)
    shrunk = [worst, *(run for run in snapshot.state.failures if run.shrink is not None)]
    mildest = shrunk[distance_from_nominal(snapshot.domain, snapshot.points(shrunk)).argmin()]
    (signal,) = snapshot.domain.signals.values()
    before, after = (np.count_nonzero(np.diff(signal.points_of(run.scenario))) for run in (worst, mildest))
    return [score.recall, score.precision, len(modes), before, after, after <= 2]


def rules(pool: ProcessPoolExecutor, options: argparse.Namespace) -> list[list[str]]:
    rows = [
        [
            "problem",
            "recall",
            "precision",
            "modes",
            "switches of the worst failure",
            "shrunk",
            "share with at most 2",
        ]
    ]
    for problem in MAPPED:
        figures = np.array(list(pool.map(_mapped, [problem.name] * options.seeds, range(options.seeds))))
        rows.append([problem.name, *(known_mean(column.tolist(), ".2f") for column in figures.T)])
    return rows
