"""Do planted failure regions come out as modes of their own, and do the rules hold on fresh points?

    python -m benchmarks.analysis.modes [--problems 40] [--first-seed 1000]

A region with three or more found failures is recovered if one mode holds over half of them, and they make
two thirds of that mode. A rule's precision is the share of fresh scenarios meeting it that fail.
"""

import argparse
from dataclasses import dataclass, field

import numpy as np

from benchmarks.analysis.planted import KINDS, Planted
from orchestrator import plugins
from orchestrator.modes.columns import Column
from orchestrator.modes.modes import find_modes
from orchestrator.scenarios.constraints import Constraint
from orchestrator.store.proxy_columns import columns_at

DESIGNS = {"random": 200, "proxy-top": 60, "fused": 60}  # runs


@dataclass
class Tally:
    recovered: list = field(default_factory=list)
    precision: list = field(default_factory=list)

    def add(self, problem, points, rng):
        space, fresh = problem.space, problem.space.draw(20_000, rng)
        values, everywhere = columns_at(space, points), columns_at(space, space.draw(2000, rng, even=True))
        severity = problem.target(points.x)
        columns = [Column(name, values[name], everywhere[name]) for name in space.names]
        modes = find_modes(columns, severity >= problem.threshold, severity)
        inside = problem.scores(points.x) >= problem.threshold
        for own in inside & (inside.sum(0) == 1):
            if own.sum() >= 3:
                shared = [(own[m.runs].sum(), (inside[:, m.runs].sum(0) == 1).sum()) for m in modes]
                self.recovered.append(
                    any(2 * both > own.sum() and 3 * both >= 2 * size for both, size in shared)
                )
        fails, fresh_values = problem.target(fresh.x) >= problem.threshold, columns_at(space, fresh)
        for mode in modes:
            meets = Constraint(str(mode.rule).replace("anywhere", "true"), space.choices).holds(fresh_values)
            self.precision.append(fails[meets].mean() if meets.any() else 0.0)
        return modes

    def __str__(self):
        return f"{len(self.recovered)} | {np.mean(self.recovered):.1%} | {np.mean(self.precision):.2f}"


def runs_on(kind, design, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    problem = Planted(kind, rng)
    if design == "random":
        return problem, problem.random_runs(DESIGNS[design], rng)
    return problem, problem.searched_runs(plugins.load("strategies", design)(), DESIGNS[design], rng)


def measure(kind, design, seeds):
    tally = Tally()
    for seed in seeds:
        tally.add(*runs_on(kind, design, seed), np.random.default_rng(seed))
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=40, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    print("| Runs | Planted | Regions | Own mode | Precision |")
    print("|---|---|---|---|---|")
    for design in arguments.designs:
        for kind in KINDS:
            print(f"| {DESIGNS[design]} `{design}` | {kind} | {measure(kind, design, seeds)} |", flush=True)


if __name__ == "__main__":
    main()
