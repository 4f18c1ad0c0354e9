"""Each plays one problem with no proxy, until a run fails or the budget is spent."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from actors.robustness import robustness
from benchmarks import suite
from benchmarks.signals.problems import Driven
from orchestrator.campaign.formulas import parse_formula
from orchestrator.driver.simulate import simulate
from orchestrator.scenarios.signals import with_signals


class Ended(BaseException):
    """No search takes this for the system's own error."""


class Judge:
    """The target, which counts its runs. A peer gives it a number for each point of each signal."""

    def __init__(self, problem: Driven, budget: int, seed: int) -> None:
        self.problem, self.budget, self.seed, self.runs, self.failed = problem, budget, seed, 0, False
        self.loaded = suite.campaign_of(problem.campaign(budget, seed))
        self.bounds = {name: (each.low, each.high) for name, each in self.loaded.campaign.scalars.items()}
        self.robustness = np.nan

    def __call__(self, scenario: Mapping[str, Any], seed: int = 0) -> dict[str, Any]:
        result = self.problem.target(
            with_signals(self.loaded.domain.signals, scenario)
            if self.bounds.keys() <= scenario.keys()
            else scenario
        )
        self.robustness = robustness(parse_formula(self.problem.formula), result["trace"])
        self.runs, self.failed = self.runs + 1, self.robustness < 0
        if self.failed or self.runs == self.budget:
            raise Ended
        return result


def weakspot(judge: Judge) -> None:
    simulate(judge.loaded, systems={"target": judge})


def uniform(judge: Judge) -> None:
    rng = np.random.default_rng(judge.seed)
    while True:
        judge({name: rng.uniform(*ends) for name, ends in judge.bounds.items()})


def optuna_tpe(judge: Judge) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        judge({name: trial.suggest_float(name, *ends) for name, ends in judge.bounds.items()})
        return judge.robustness

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=judge.seed, multivariate=True)).optimize(
        objective
    )


def psy_taliro(judge: Judge) -> None:
    """Its dual annealing. It is given our robustness, which equals RTAMT's and is much quicker."""
    import staliro
    from staliro.optimizers import DualAnnealing

    @staliro.costfunc
    def cost(sample: staliro.Sample) -> float:
        judge(dict(sample.static))
        return judge.robustness

    options = staliro.TestOptions(static_inputs=judge.bounds, iterations=judge.budget, seed=judge.seed + 1)
    staliro.test(cost, DualAnnealing(), options)


METHODS: dict[str, Callable[[Judge], None]] = {
    "weakspot": weakspot,
    "PSY-TaLiRo": psy_taliro,
    "Optuna": optuna_tpe,
    "uniform": uniform,
}


def runs_to_fail(problem: Driven, method: str, budget: int, seed: int) -> float:
    """Infinite where none did."""
    judge = Judge(problem, budget, seed)
    with suppress(Ended):
        METHODS[method](judge)
    return judge.runs if judge.failed else np.inf
