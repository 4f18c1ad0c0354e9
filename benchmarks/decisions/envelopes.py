"""Whole campaigns with the goal `envelope`, each judged by brute force."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cache
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import closed_loop, suite
from benchmarks.predict import fresh
from orchestrator.driver.simulate import simulate
from orchestrator.envelope.tries import tries_of
from orchestrator.scenarios.constraints import Constraint

RUNS, LEVEL, PROXY_RUNS = 100, 0.05, 2000
PROXIES = ("good", "blind")
_fresh = cache(lambda name: fresh(closed_loop.PROBLEMS[name]))


def play(name: str, proxy: str, seed: int) -> list[float]:
    """A blind proxy has the first parameter at its nominal value, whatever the scenario says."""
    problem = closed_loop.PROBLEMS[name]
    table = problem.campaign(RUNS, PROXY_RUNS) | {"seed": seed}
    table["target"]["python"] = table["proxy"]["python"] = "closed_loop.py:PROBLEMS"  # `systems` stand in
    table["search"] |= {"goal": "envelope", "level": LEVEL}
    first, parameter = next(iter(problem.space.items()))

    def blind(scenarios: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return problem.proxy(scenarios | {first: np.full(len(scenarios[first]), float(parameter.nominal))})

    with threadpool_limits(1):
        systems = {"target": problem.target, "proxy": blind if proxy == "blind" else problem.proxy}
        last = tries_of(simulate(suite.campaign_of(table), systems=systems).state)[-1]
    columns, failed = _fresh(name)
    inside = Constraint(last.frozen.rule, dict.fromkeys(columns)).holds(columns)
    rate = failed[inside].mean()
    return [rate <= last.high, last.shown, inside[~failed].mean(), rate, last.high]


def envelopes(pool: Executor, names: Sequence[str], seeds: int) -> list[list[str]]:
    rows = [
        ["problem", "proxy", "bound holds", "level shown", "passing scenarios held", "fail inside", "bound"]
    ]
    cases = list(product(names, PROXIES))
    trials = [(*case, seed) for case in cases for seed in range(seeds)]
    figures = np.reshape(list(pool.map(play, *zip(*trials, strict=True))), (len(cases), seeds, -1))
    return rows + [
        [*case, *(f"{mean:.1%}" for mean in some.mean(0))] for case, some in zip(cases, figures, strict=True)
    ]
