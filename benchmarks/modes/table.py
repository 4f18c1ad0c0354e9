"""The means over seeds as one table: a row for each problem and contender, then averages over the problems."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache

import numpy as np

from benchmarks import planted, suite
from orchestrator.bench.problem import Problem
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.summary import known_mean, markdown
from orchestrator.bench.trial import Trial
from orchestrator.views.measures import cumulative_cells_hit, failure_cells

Measures = dict[str, float]
Means = dict[str, dict[str, Measures]]  # by problem and contender

MAJOR_SHARE = 0.02  # a cause that fails on this much of the space should always be found
_IDLE = {"highway": ["cabin_temperature"]}
BASELINE = "proxy-top"
RATIO = f"÷ {BASELINE}"
CELL_RATIO = "÷ random"
_STYLES = {
    "failures": ".1f",
    RATIO: ".2f",
    "cells": ".1f",
    CELL_RATIO: ".2f",
    "normal light": ".1f",
    "first": ".1f",
    "causes": ".0%",
    "recall": ".2f",
    "precision": ".2f",
    "calibration": ".0%",
    "width": ".2f",
    "rules": ".1f",
    "most modes": ".1f",
    "name an idle one": ".0%",
    "unreadable": ".1f",
    "on bound": ".0%",
    "seconds": ".1f",
    "propose": ".1f",
    "describe": ".2f",
}


def _idle(name: str) -> list[str]:
    return planted.PROBLEMS[name].idle if name in planted.PROBLEMS else _IDLE.get(name, [])


@cache
def _cells(judge: AccountJudge) -> np.ndarray:
    return failure_cells(judge.fresh.points.x[judge.broken.any(1)])


def trial_measures(problem: Problem, judge: AccountJudge, trial: Trial) -> Measures:
    account, combined = judge(trial), problem.loaded.campaign.all_requirements.combined
    rules = account.rule_score
    measures = {
        "failures": combined.fails(combined.value_at(trial.target.y)).sum(),
        "first": account.first_failure,
        "recall": rules.recall,
        "precision": rules.precision,
        "calibration": rules.calibration,
        "width": rules.width,
        "rules": account.rules,
        "on bound": account.on_bound,
        "seconds": trial.seconds,
        "propose": trial.propose_seconds,
        "describe": trial.describe_seconds,
    }
    if major := {name for name, share in judge.cause_shares.items() if share >= MAJOR_SHARE}:
        measures["causes"] = len(major & account.causes) / len(major)
    if trial.rules:
        measures["most modes"] = max(Counter(rule.requirement for rule in trial.rules).values())
    if trial.rules and (idle := _idle(problem.name)):
        named = [any(name in rule.text for name in idle) for rule in trial.rules]
        measures["name an idle one"] = np.mean(named)
    if problem.name in suite.PUBLIC_TABLES:
        failed = combined.fails(combined.value_at(trial.target.y))
        measures["cells"] = cumulative_cells_hit(trial.target.points.x, failed, _cells(judge))[-1]
    if problem.name == "manipulation":
        measures["normal light"] = suite.failures_in_normal_light(problem, trial)
    if rules.unreadable:
        measures["unreadable"] = rules.unreadable
    return measures


def mean_of(rows: Iterable[Measures]) -> Measures:
    """Each measure over the rows that have it. The ratio's mean is geometric."""
    known: dict[str, list[float]] = {}
    for row in rows:
        for name, value in row.items():
            if not np.isnan(value):
                known.setdefault(name, []).append(value)
    return {
        name: np.prod(values) ** (1 / len(values)) if name in (RATIO, CELL_RATIO) else np.mean(values)
        for name, values in known.items()
    }


def problem_means(problem: Problem, trials: Mapping[str, Mapping[int, Trial]]) -> dict[str, Measures]:
    judge = AccountJudge(problem)
    means = {
        label: mean_of(trial_measures(problem, judge, trial) for trial in by_seed.values())
        for label, by_seed in trials.items()
        if by_seed
    }
    if problem.name in suite.PUBLIC_TABLES:
        for row in means.values():
            row[RATIO] = row["failures"] / means[BASELINE]["failures"]
            row[CELL_RATIO] = row["cells"] / means["random"]["cells"]
    return means


def _averages(means: Means) -> Means:
    """Over all the problems, or over the tuning tables and the held-out ones apart."""
    groups: dict[str, dict[str, list[Measures]]] = {}
    for name, by_contender in means.items():
        group = "mean"
        if name in suite.PUBLIC_TABLES:
            group = "tuning mean" if name in suite.TUNING_TABLES else "held-out mean"
        for label, row in by_contender.items():
            groups.setdefault(group, {}).setdefault(label, []).append(row)
    return {
        group: {f"{label} ({len(rows)})": mean_of(rows) for label, rows in by_contender.items()}
        for group, by_contender in groups.items()
    }


def table(means: Means) -> str:
    """An average says in brackets over how many problems it is. A measure that no row has is left out."""
    everything = means | _averages(means)
    rows = [
        (name, label, row) for name, by_contender in everything.items() for label, row in by_contender.items()
    ]
    shown = [measure for measure in _STYLES if any(measure in row for _, _, row in rows)]
    lines = [
        [name, label, *(known_mean([row.get(measure, np.nan)], _STYLES[measure]) for measure in shown)]
        for name, label, row in rows
    ]
    return markdown([["problem", "contender", *shown], *lines])
