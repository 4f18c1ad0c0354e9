"""Problems whose failure rate is known."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks import suite
from orchestrator.bench.problem import Problem
from orchestrator.scenarios.pool import Pool

RUNS, PROXY_RUNS = 100, 1000
TABLES = ("quadruped", "navsim", "kitti")
PROXIES = ("own", "blind", "useless")


def _four_branch(a, b):
    bowl, along, across = 3 + 0.1 * (a - b) ** 2, (a + b) / 2**0.5, a - b
    return [bowl - along, bowl + along, across + 7 / 2**0.5, 7 / 2**0.5 - across]


def _saddle(a, b, level):
    """level − ab, as a branch for each of its two modes."""
    return [level - np.where(side * (a + b) > 0, a * b, np.minimum(a * b, 0)) for side in (1, -1)]


def _rp35(a, b):
    return [2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, *_saddle(a, b, 4.5)]


def _rp75(a, b):
    return _saddle(a, b, 3)


# From otbenchmark. A run fails where the least of the branches is under 0. The first is the largest mode.
PUBLIC = {"four-branch": (_four_branch, 2.2228e-3), "RP35": (_rp35, 3.479e-3), "RP75": (_rp75, 9.819e-3)}


def systems(name: str, proxy: str) -> tuple[Callable, Callable]:
    """The target's and the proxy's g(a, b). The proxy is shifted by 0.3 in a, b and g; a blind one lacks a branch."""
    branches = PUBLIC[name][0]

    def guide(a, b):
        if proxy == "useless":
            return 2.5 + np.sin(997 * a + 1009 * b) + np.sin(3 * a) * np.cos(2 * b)
        return np.min(branches(a + 0.3, b - 0.3)[proxy == "blind" :], axis=0) + 0.3

    return lambda a, b: np.min(branches(a, b), axis=0), guide


def public_problem(name: str, proxy: str) -> tuple[Problem, float]:
    normal = {"low": -7.0, "high": 7.0, "distribution": {"name": "norm"}}
    code = {"python": "rate/problems.py:systems"}  # stands for the functions below
    table = {
        "name": name,
        "failure": {"below": 0.0},
        "space": {"a": normal, "b": normal},
        "proxy": {**code, "runs": PROXY_RUNS},
        "target": {**code, "runs": RUNS, "repeatable": True},
    }
    target, guide = (lambda s, seed=0, g=g: float(g(s["a"], s["b"])) for g in systems(name, proxy))
    return Problem(suite.campaign_of(table), {"target": target, "proxy": guide}), PUBLIC[name][1]


def table_problem(name: str, proxy: str, data: Path) -> tuple[Problem, float]:
    """A useless proxy is the table's own, shuffled. A blind one scores the worse half of the failures as mildest."""
    file, (failure, features) = (
        data / f"paired/{name}.csv",
        suite.PUBLIC_TABLES.get(name, ({"above": 0.7}, ["vx", "vy", "wz"])),
    )
    file = suite.HERE / "tables/quadruped.csv" if name == "quadruped" else file
    loaded = suite.table(file.resolve(), failure, features, RUNS).loaded
    requirement, table = loaded.campaign.all_requirements.first, csv.read_csv(file)
    target, guide = (table[column].to_numpy().astype(float) for column in ("target", "proxy"))
    fails = requirement.fails(target)
    if proxy == "useless":
        guide = np.random.default_rng(0).permutation(guide)
    elif proxy == "blind":
        worst = np.argsort(-requirement.severity(target), kind="stable")[: fails.sum() // 2]
        guide[worst] = guide[requirement.severity(guide).argmin()]
    table = table.set_column(table.column_names.index("proxy"), "proxy", pa.array(guide))
    pool = Pool(table, loaded.domain.rows.layout)
    return Problem(suite.campaign_of(loaded.campaign.as_table(), pool)), float(fails.mean())
