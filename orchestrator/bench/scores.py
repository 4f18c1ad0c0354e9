"""Measures trials against one yardstick for each problem."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis import metrics
from orchestrator.bench.account import Account, AccountJudge
from orchestrator.bench.fresh import Fresh
from orchestrator.bench.problem import Problem
from orchestrator.bench.trial import Trial
from orchestrator.domain import Bools, Floats, Points
from orchestrator.strategies.base import Results
from orchestrator.surrogates.gp import Gp

_HELD_OUT = 2000
_SEVERITIES = (0.5, 0.9)  # quantiles of the known failures' scores


@dataclass(frozen=True)
class Score:
    """One trial's measures. A curve has a value for each run of the budget; NaN means undefined."""

    curves: dict[str, Floats]  # failures, cells, coverage, and average, in the user's units
    positives: Floats  # the share of runs at or past each of the yardstick's levels
    missed_by_proxy: float
    accuracy: float
    seconds: float
    propose_seconds: float
    describe_seconds: float
    account: Account


class Yardstick:
    """The cells, severity levels and held-out scenarios on which a problem's trials are judged.

    Where the truth is unknown, all that the trials found stands in for it, and their initial runs,
    which are random, are the held-out scenarios.
    """

    def __init__(self, problem: Problem, trials: list[Trial], fresh: Fresh | None = None) -> None:
        self.judge = AccountJudge(problem, fresh)
        self.campaign = problem.loaded.campaign
        self.failure = self.campaign.all_requirements.combined
        self.knows_truth = problem.truth is not None
        known = problem.truth or _merge([trial.target for trial in trials], None)
        held_out = problem.truth or _merge([trial.target for trial in trials], self.campaign.initial)
        rows = np.arange(len(held_out))[:: len(held_out) // _HELD_OUT + 1]
        self._held_out = Results(held_out.points[rows], held_out.y[rows])
        failed = self.fails(known.y)
        self.cells = metrics.failure_cells(known.points.x[failed])
        severe = np.quantile(known.y[failed], _SEVERITIES) if failed.any() else [self.failure.threshold] * 2
        if problem.severities is not None:
            severe = list(map(self.failure.severity, problem.severities))
        self.levels = [self.failure.threshold, *map(float, severe)]

    def fails(self, severities: Floats) -> Bools:
        return self.failure.fails(self.failure.value_at(severities))

    def score(self, trial: Trial, with_accuracy: bool = True) -> Score:
        x, y = trial.target.points.x, trial.target.y
        # A scenario that fails in each of its replicates is still one failure.
        failed = self.fails(y)
        first = np.flatnonzero(failed)[trial.target.points[failed].new_places(trial.target.points[:0])]
        once = np.isin(np.arange(len(y)), first)
        curves = {
            "failures": np.cumsum(once),
            "cells": metrics.cumulative_cells_hit(x, failed, self.cells),
            "coverage": metrics.cumulative_coverage(x, once),
            "average": self.failure.value_at(metrics.cumulative_average(y)),
        }
        missed = metrics.share_missed_by_proxy(failed, ~np.isnan(trial.proxy), self.fails(trial.proxy))
        return Score(
            {name: _held(curve, self.campaign.target.runs) for name, curve in curves.items()},
            metrics.positive_samples(y, self.levels),
            np.nan if missed is None else missed,
            self._accuracy(trial.target) if with_accuracy else np.nan,
            trial.seconds,
            trial.propose_seconds,
            trial.describe_seconds,
            self.judge(trial),
        )

    def _accuracy(self, target: Results) -> float:
        """Of one and the same surrogate, so that it judges the runs chosen and not a strategy's model."""
        rows = self._held_out.points.new_places(target.points)
        if not len(rows) or not len(target):
            return np.nan
        predicted = Gp(target.points.x, target.y, np.random.default_rng(0)).mean(
            self._held_out.points.x[rows]
        )
        return float(metrics.surrogate_accuracy(predicted, self._held_out.y[rows], self.levels[:1])[0])


def _merge(parts: list[Results], first: int | None) -> Results:
    points = Points.join([part.points[:first] for part in parts])
    rows = points.new_places(points[:0])
    return Results(points[rows], np.concatenate([part.y[:first] for part in parts])[rows])


def _held(curve: np.ndarray, length: int) -> Floats:
    """A campaign that ends early, on errors or an empty pool, keeps its last value."""
    return np.r_[curve, np.full(length - len(curve), curve[-1] if len(curve) else 0.0)]


@dataclass(frozen=True)
class Standings:
    """All the scores on one problem, by the contender's label and the seed."""

    name: str
    yardstick: Yardstick
    scores: dict[str, dict[int, Score]]

    @staticmethod
    def of(
        problem: Problem,
        trials: Mapping[str, Mapping[int, Trial]],
        accuracy: bool = True,
        fresh: Fresh | None = None,
    ) -> "Standings":
        played = [trial for by_seed in trials.values() for trial in by_seed.values()]
        yardstick = Yardstick(problem, played, fresh)
        scores = {
            label: {seed: yardstick.score(trial, accuracy) for seed, trial in by_seed.items()}
            for label, by_seed in trials.items()
            if by_seed
        }
        return Standings(problem.name, yardstick, scores)

    def curves(self, label: str, measure: str) -> Floats:
        """(seeds, runs)."""
        return np.stack([score.curves[measure] for score in self.scores[label].values()])

    def finals(self, label: str, measure: str) -> Floats:
        """(seeds,) at the end of the budget."""
        return self.curves(label, measure)[:, -1]
