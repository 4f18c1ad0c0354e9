"""Measures trials against one yardstick for each problem: what they found, and whether their rules hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orchestrator.bench.problem import Fresh, Problem
from orchestrator.bench.trial import StatedRule, Trial
from orchestrator.errors import InputError
from orchestrator.kinds import split_kinds
from orchestrator.model.evidence import Results
from orchestrator.scenarios.constraints import Constraint
from orchestrator.scenarios.domain import Bools, Floats, Points, context_columns, single_features
from orchestrator.strategies.surrogates import Gp
from orchestrator.tables.cells import number_or_nan
from orchestrator.views import measures

_BOUND_TOLERANCE = 1e-9


@dataclass(frozen=True)
class RuleScore:
    """NaN means undefined. A scenario counts once for each requirement."""

    recall: float = np.nan  # of the fresh failures, the share that a rule of the broken requirement holds
    precision: float = np.nan  # of the fresh scenarios under a requirement's rules, the share that break it
    calibration: float = np.nan  # the share of stated intervals that hold their rule's true chance
    width: float = np.nan  # of the stated intervals, on average
    unreadable: int = 0  # rules that are no valid constraint, and so hold no scenario


@dataclass(frozen=True)
class Account:
    first_failure: float  # its place among the runs, from 1; one more than the budget where there is none
    causes: frozenset[str] | None  # those whose region holds a failing run; None where they are unknown
    kinds: frozenset[str] | None  # of the failing runs; None where the target names none
    on_bound: float  # the share of searched runs with a number at an end of its range; NaN for a pool
    rules: float  # how many
    rule_score: RuleScore


class AccountJudge:
    def __init__(self, problem: Problem, fresh: Fresh | None = None) -> None:
        """`fresh` serves where the problem has no fresh scenarios of its own."""
        self._problem, self._domain = problem, problem.loaded.domain
        self._requirements = problem.loaded.campaign.all_requirements
        self.fresh = problem.fresh or fresh

    def __call__(self, trial: Trial) -> Account:
        target, combined = trial.target, self._requirements.combined
        failed = combined.fails(combined.value_at(target.y))
        first = int(failed.argmax()) if failed.any() else self._problem.loaded.campaign.target.runs
        kinds = None
        if target.kinds is not None:
            kinds = frozenset(kind for text in target.kinds[failed] for kind in split_kinds(text))
        return Account(
            first_failure=first + 1,
            causes=self._causes_among(target.points[failed]),
            kinds=kinds,
            on_bound=self._share_on_a_bound(trial.searched),
            rules=np.nan if trial.rules is None else len(trial.rules),
            rule_score=RuleScore() if trial.rules is None else self.score_rules(trial.rules, target.points),
        )

    @cached_property
    def broken(self) -> Bools:
        """Which requirements each fresh scenario breaks."""
        assert self.fresh
        return self._requirements.fails(self.fresh.values)

    @cached_property
    def cause_shares(self) -> dict[str, float]:
        """The share of the fresh scenarios in each known cause's region."""
        if not (self._problem.causes and self.fresh):
            return {}
        return {
            name: float(inside.mean()) for name, inside in self._problem.causes(self.fresh.points).items()
        }

    def _causes_among(self, failures: Points) -> frozenset[str] | None:
        if not self._problem.causes:
            return None
        return frozenset(name for name, inside in self._problem.causes(failures).items() if inside.any())

    def _share_on_a_bound(self, searched: Floats | None) -> float:
        domain = self._domain
        if domain.rows or searched is None or not len(searched):
            return np.nan
        # A number with two levels is always on a bound, which says nothing of the search.
        columns = [
            f.columns.start for f in domain.features if f.kind == "number" and domain.scale(f.name).count > 2
        ]
        to_bound = np.minimum(searched, 1 - searched)[:, columns]
        return float((to_bound < _BOUND_TOLERANCE).any(axis=1).mean())

    def score_rules(self, rules: Sequence[StatedRule], seen: Points | None = None) -> RuleScore:
        """A pool's rows that were `seen` count for no recall or precision: the rules were drawn around them."""
        checked = [rule for rule in rules if not self._is_on_an_embedding(rule)]
        if self.fresh is None or (rules and not checked):
            return RuleScore()
        broken, judged = self.broken, ~np.isnan(self.fresh.values)
        held = np.zeros_like(broken)
        intervals_hold, unreadable = [], 0
        for rule in checked:
            column = list(self._requirements).index(rule.requirement)
            try:
                inside = self._meeting(rule.text) & judged[:, column]
            except InputError:
                unreadable += 1
                continue
            held[:, column] |= inside
            if rule.interval and inside.any():
                low, high = rule.interval
                intervals_hold.append(low <= broken[inside, column].mean() <= high)
        widths = [rule.interval[1] - rule.interval[0] for rule in checked if rule.interval]
        if seen is not None:
            unseen = self.fresh.points.places_in(seen) < 0
            held, broken = held[unseen], broken[unseen]
        return RuleScore(
            _mean(held[broken]), _mean(broken[held]), _mean(intervals_hold), _mean(widths), unreadable
        )

    def _is_on_an_embedding(self, rule: StatedRule) -> bool:
        return "distance(" in rule.text and any(
            feature.kind == "embedding" for feature in self._domain.features
        )

    def _meeting(self, text: str) -> Bools:
        assert self.fresh
        if text == "anywhere":
            return np.ones(len(self.fresh.points), dtype=bool)
        domain = self._domain
        choices = {
            name: domain.choices[name] if domain.scale(name).is_category else None for name in self._columns
        }
        return Constraint(text, choices, signals=domain.signals).holds(self._columns)

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        """The fresh scenarios, in all the names that a rule may use."""
        assert self.fresh
        domain = self._domain
        columns = {}
        for name in single_features(domain) + context_columns(domain):
            values = domain.column_at(name, self.fresh.points)
            if domain.choices[name] and not domain.scale(name).is_category:
                values = [number_or_nan(v) if isinstance(v, str) else v for v in values]
            columns[name] = np.array(values, object if domain.scale(name).is_category else float)
        return columns


def _mean(values: Sequence[float] | np.ndarray) -> float:
    return float(np.mean(values)) if len(values) else np.nan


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
        self.cells = measures.failure_cells(known.points.x[failed])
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
            "cells": measures.cumulative_cells_hit(x, failed, self.cells),
            "coverage": measures.cumulative_coverage(x, once),
            "average": self.failure.value_at(measures.cumulative_average(y)),
        }
        missed = measures.share_missed_by_proxy(failed, ~np.isnan(trial.proxy), self.fails(trial.proxy))
        return Score(
            {name: _held(curve, self.campaign.target.runs) for name, curve in curves.items()},
            measures.positive_samples(y, self.levels),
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
        return float(measures.surrogate_accuracy(predicted, self._held_out.y[rows], self.levels[:1])[0])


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
