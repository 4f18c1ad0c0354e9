"""The problems of each half."""

import csv
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import planted, suite
from orchestrator.bench.problem import Fresh, Problem, Recipe, load_problem
from orchestrator.errors import InputError
from orchestrator.scenarios.domain import Points

HALVES = ("tuning", "held-out", "real", "tables")
FRESH_SCENARIOS = 20_000  # of a planted problem
TABLE_RUNS = 100


def planted_problem(name: str) -> Problem:
    spec = planted.PROBLEMS[name]
    table = spec.campaign()
    # The methods below stand in for these. Naming both files makes a change to either start new trials.
    table["target"]["python"], table["proxy"]["python"] = "planted.py:PROBLEMS", "causes.py:Planted"
    loaded = suite.campaign_of(table)

    def sample_fresh() -> Fresh:
        rng = np.random.default_rng(1)
        columns = spec.draw(FRESH_SCENARIOS, rng)
        values, _ = spec.target_results(columns, rng)
        return Fresh(loaded.domain.encode(columns), values[:, None])

    def causes(points: Points) -> dict[str, np.ndarray]:
        return spec.regions({name: loaded.domain.column_at(name, points) for name in spec.space})

    return Problem(
        loaded, {"target": spec.target, "proxy": spec.proxy}, sample_fresh=sample_fresh, causes=causes
    )


def simulated_problem(campaign: str | Path, runs: int, value_columns: list[str] | None = None) -> Problem:
    """Its fresh scenarios are in tables/NAME.csv, whose values by default stand under the requirements' names."""
    problem = load_problem(campaign, {"target.runs": runs})
    domain, headings = problem.loaded.domain, value_columns or list(problem.loaded.campaign.all_requirements)

    def sample_fresh() -> Fresh:
        with (suite.HERE / f"tables/{problem.name}.csv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        points = domain.encode({name: [row[name] for row in rows] for name in domain.names})
        return Fresh(points, np.array([[row[heading] for heading in headings] for row in rows], dtype=float))

    return replace(problem, sample_fresh=sample_fresh)


def table_problem(file: Path) -> Problem:
    """It has no more runs than failures, so that no method runs out of them."""
    failure, features = suite.PUBLIC_TABLES[file.stem]
    problem = suite.table(file, failure, features)
    failures = int(problem.loaded.campaign.all_requirements.any_fails(problem.fresh.values).sum())
    return suite.table(file, failure, features, runs=min(TABLE_RUNS, failures - failures % 5))


def recipes(half: str, data: Path | None) -> dict[str, Recipe]:
    if half == "real":
        return {
            "quadruped": partial(simulated_problem, "quadruped", 30, ["target"]),
            "highway": partial(simulated_problem, suite.HERE.parent / "examples/highway/campaign.toml", 60),
            "manipulation": partial(suite.paper_task, "manipulation"),
        }
    if half == "tables":
        if data is None:
            raise InputError("--half tables needs --data, the folder that holds paired/.")
        paired = data / "paired" if (data / "paired").is_dir() else data
        return {
            name: partial(table_problem, paired.resolve() / f"{name}.csv") for name in suite.PUBLIC_TABLES
        }
    problems = planted.TUNING if half == "tuning" else planted.HELD_OUT
    found: dict[str, Recipe] = {problem.name: partial(planted_problem, problem.name) for problem in problems}
    if half == "tuning" and data:
        from benchmarks.go1 import go1_problem  # it loads MuJoCo

        found["go1"] = partial(go1_problem, data)
    return found
