"""One campaign on one problem, and how its answers hold against brute force."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import suite
from benchmarks.calibration.problems import Gap, Uncertain, problem_named
from benchmarks.causes import Columns
from orchestrator.bench.problem import Fresh, Problem
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.trial import StatedRule
from orchestrator.driver.simulate import simulate
from orchestrator.files import replacing
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.store.snapshot import Snapshot

Figures = dict[str, Any]


def fresh_scenarios(problem: Uncertain) -> Columns:
    return problem.draw(20_000 if problem.vectorized else 1_000, np.random.default_rng(1))


def brute_force(problem: Uncertain, gap: Gap, folder: Path, again: bool = False) -> np.ndarray:
    """The target's score in each fresh scenario; with `again`, in a second run. Slow ones are worth keeping."""
    file = folder / f"{problem.name}-{gap}-{1 + again}.npy"
    if not file.exists():
        scores = problem.scores(
            fresh_scenarios(problem), problem.physics(gap, 0), np.random.default_rng(2 + again)
        )
        with replacing(file) as partial, partial.open("wb") as opened:
            np.save(opened, scores)
    return np.load(file)


def agreement(flagged: np.ndarray, failed: np.ndarray) -> Figures:
    both = int((flagged & failed).sum())
    return {
        "recall": both / failed.sum(),
        "precision": both / flagged.sum() if flagged.any() else np.nan,
        "F1": 2 * both / (flagged.sum() + failed.sum()),
    }


_problem_named = cache(problem_named)


@dataclass(frozen=True)
class Trial:
    problem: str
    gap: Gap
    calibrated: bool
    target_runs: int
    proxy_runs: int | None  # by default, the problem's own
    seed: int
    data: Path | None
    truths: Path  # the folder for brute force
    folder: Path

    @property
    def file(self) -> Path:
        runs = f"{self.target_runs}-{self.proxy_runs or self.spec.proxy_runs}"
        return self.folder / f"{self.problem}-{self.gap}-{int(self.calibrated)}-{runs}-{self.seed}.json"

    @property
    def spec(self) -> Uncertain:
        problem = _problem_named(self.problem, self.data)
        return problem.with_true_nominal() if self.gap == "effect" else problem

    def play(self) -> Snapshot:
        problem, physics = self.spec, self.spec.physics(self.gap, self.seed)
        table = problem.campaign(
            self.target_runs, self.proxy_runs or problem.proxy_runs, calibrated=self.calibrated
        )
        systems = {
            "target": lambda scenario, seed: problem.run(scenario, physics, seed),
            "proxy": problem.proxy,
        }
        return simulate(suite.campaign_of(table | {"seed": self.seed}), systems=systems)

    def record(self) -> None:
        with threadpool_limits(1):
            found = CampaignFindings(self.play())
            figures = self.intervals(found) if self.gap == "values" else self.answers(found)
        with replacing(self.file) as partial:
            partial.write_text(json.dumps(figures))

    def intervals(self, found: CampaignFindings) -> Figures:
        truth, values = self.spec.physics(self.gap, self.seed), found.calibrations["proxy"].values
        ranges = [self.spec.values[value.name].high - self.spec.values[value.name].low for value in values]
        return {
            "held": np.mean([value.low <= truth[value.name] <= value.high for value in values]),
            "width": np.mean(
                [(value.high - value.low) / size for value, size in zip(values, ranges, strict=True)]
            ),
            "identified": np.mean([value.identified for value in values]),
        }

    def answers(self, found: CampaignFindings) -> Figures:
        problem, snapshot = self.spec, found.snapshot
        (part,), columns = found.by_requirement.values(), fresh_scenarios(problem)
        scores, points = brute_force(problem, self.gap, self.truths), snapshot.domain.encode(columns)
        failed = problem.score.fails(scores)
        chances = part.posterior.chances(points) if part.posterior else np.zeros(len(points))
        judge = AccountJudge(Problem(snapshot.settings.loaded), Fresh(points, scores[:, None]))
        rules, rate = judge.score_rules([StatedRule.of(mode) for mode in found.modes]), found.rate.rate
        assert rate
        figures = agreement(chances >= 0.5, failed) | {
            "Brier skill": 1 - np.mean((chances - failed) ** 2) / failed.var(),
            "rules' recall": rules.recall,
            "rules' precision": rules.precision,
            "rate held": float(rate.low <= failed.mean() <= rate.high),
        }
        if self.gap == "effect":  # two causes: the one that the proxy shows, and the effect that it lacks
            failures = snapshot.points(snapshot.state.failures)
            at = {name: snapshot.domain.column_at(name, failures) for name in problem.space}
            anyway = problem.score.fails(
                problem.scores(at, {**problem.truth, "noise": 0}, np.random.default_rng(0))
            )
            figures["causes"] = (int(anyway.any()) + int(not anyway.all())) / 2
        return figures
