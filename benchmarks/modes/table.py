"""The means over seeds as one table: a row for each problem and contender, then averages over the problems."""

from collections.abc import Iterable, Mapping

import numpy as np

from benchmarks import suite
from orchestrator.bench.problem import Problem
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.summary import known_mean, markdown
from orchestrator.bench.trial import Trial

Measures = dict[str, float]
Means = dict[str, dict[str, Measures]]  # by problem and contender

MAJOR_SHARE = 0.02  # a cause that fails on this much of the space should always be found
BASELINE = "proxy-top"
RATIO = f"÷ {BASELINE}"
_STYLES = {
    "failures": ".1f",
    RATIO: ".2f",
    "normal light": ".1f",
    "first": ".1f",
    "causes": ".0%",
    "recall": ".2f",
    "precision": ".2f",
    "calibration": ".0%",
    "width": ".2f",
    "rules": ".1f",
    "unreadable": ".1f",
    "on bound": ".0%",
    "seconds": ".1f",
    "propose": ".1f",
    "describe": ".2f",
}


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
        name: np.prod(values) ** (1 / len(values)) if name == RATIO else np.mean(values)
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
