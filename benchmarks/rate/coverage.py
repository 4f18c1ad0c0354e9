"""`python -m benchmarks.rate.coverage [--trials 1000] [--data DIR]`: the interval's coverage, on cheap trials.

The draws and the estimator are the product's, without the loop and the ledger. The model is a stand-in that never
learns, and trusts the proxy far too much: it is all but sure that the proxy's worst scenarios fail, and no others.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.special import expit

from benchmarks.rate import problems
from orchestrator.rate import sampling
from orchestrator.rate.interval import Draw, PlainStart, weighted_rate

FRAME, PLAIN = 2**14, 10


def trial(fails, guide, truth, frame, rng, runs=problems.RUNS):
    """`fails` and `guide`, the proxy's score with higher worse, are those of equally likely scenarios."""
    share, order = 1 / len(fails), rng.permutation(len(fails))
    left = 1 - share * np.arange(PLAIN)
    draws = [Draw(share, bool(fails[i]), w, max_weight=w) for i, w in zip(order[:PLAIN], left, strict=True)]
    fails, guide = fails[order[PLAIN:]], guide[order[PLAIN:]]
    chances = expit(20 * (guide - np.quantile(guide, 1 - truth)) / guide.std())
    for pick in sampling.draw(
        np.full(len(fails), share), np.zeros(len(fails), bool), chances[None], runs - PLAIN, rng
    ):
        prediction = pick.chance[0], pick.expected[0], pick.max_weighted_chance[0]
        draws.append(
            Draw(share, bool(fails[pick.place]), share / pick.probability, True, pick.max_weight, *prediction)
        )
    start = PlainStart(PLAIN, sum(draw.failed for draw in draws[:PLAIN]), 0, runs)
    return weighted_rate(draws, frame, start=start)


def public_trials(name, proxy, count, rng):
    (target, guide), truth = problems.systems(name, proxy), problems.PUBLIC[name][1]
    samples = (rng.standard_normal((2, FRAME)) for _ in range(count))
    return truth, [trial(target(*ab) < 0, -guide(*ab), truth, FRAME, rng) for ab in samples]


def table_trials(name, proxy, count, rng, data):
    problem, truth = problems.table_problem(name, proxy, data)
    requirement, domain = problem.loaded.campaign.all_requirements.first, problem.loaded.domain
    target, guide = (np.array(domain.rows.results(column), dtype=float) for column in ("target", "proxy"))
    return truth, [
        trial(requirement.fails(target), requirement.severity(guide), truth, 0, rng) for _ in range(count)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--data", type=Path, help="The folder that holds paired/.")
    options = parser.parse_args()
    print(f"| Problem | {' | '.join(problems.PROXIES)} |\n|{'---|' * 4}")
    for name in (*problems.PUBLIC, *(problems.TABLES if options.data else ())):
        cells = []
        for proxy in problems.PROXIES:
            arguments = name, proxy, options.trials, np.random.default_rng(0)
            truth, rates = (
                public_trials(*arguments)
                if name in problems.PUBLIC
                else table_trials(*arguments, options.data)
            )
            cells.append(f"{np.mean([rate.low <= truth <= rate.high for rate in rates]):.1%}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
