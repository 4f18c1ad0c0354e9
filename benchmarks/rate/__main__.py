"""`python -m benchmarks.rate [PROBLEM...] [--proxy own|blind|useless] [--trials 100] [--data DIR]`.

Each trial is a campaign with `search.goal = "rate"`, played through the real loop and ledger. It is resumable.
"""

import argparse
import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from scipy.stats import binom

from benchmarks.rate import problems
from orchestrator.driver.simulate import simulate
from orchestrator.rate.interval import exact_rate
from orchestrator.rate.runs import rate_of

HEADINGS = (
    "Problem|Proxy|Trials|True rate|Guided|Squared error, plain ÷ ours|Bias ± s.e.|Coverage|`low` ÷ truth|`high`"
    "|Width, ours ÷ plain"
)


def play(problem, seed):
    campaign = problem.loaded.campaign
    changes = {"seed": seed, "search": campaign.search.model_copy(update={"goal": "rate"})}
    loaded = replace(problem.loaded, campaign=campaign.model_copy(update=changes))
    snapshot = simulate(loaded, systems=problem.systems)
    found = rate_of(snapshot, list(snapshot.state.requirements))
    return asdict(found.rate) | {"guided": found.guided > 0}


def row(truth, size, trials):
    """Plain random runs have a known variance, which is less on a table since no row is drawn twice."""
    estimate, low, high = (np.array([trial[key] for trial in trials]) for key in ("estimate", "low", "high"))
    plain = truth * (1 - truth) / problems.RUNS * (1 - (problems.RUNS - 1) / (size - 1))
    errors, counts = estimate / truth - 1, np.arange(problems.RUNS + 1)
    exact = [exact_rate(count, problems.RUNS) for count in counts]
    plain_width = binom.pmf(counts, problems.RUNS, truth) @ [rate.high - rate.low for rate in exact]
    return [
        str(len(trials)),
        f"{truth:.2%}",
        f"{np.mean([trial['guided'] for trial in trials]):.0%}",
        f"{plain / np.mean((estimate - truth) ** 2):.3g}",
        f"{errors.mean():+.1%} ± {errors.std(ddof=1) / len(errors) ** 0.5:.1%}",
        f"{np.mean((low <= truth) & (truth <= high)):.1%}",
        f"{np.median(low) / truth:.2f}",
        f"{np.mean(high):.1%}",
        f"{np.mean(high - low) / plain_width:.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=list(problems.PUBLIC), help=f"Also {', '.join(problems.TABLES)}."
    )
    parser.add_argument("--proxy", choices=problems.PROXIES, default="own")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=Path(), help="The folder that holds paired/.")
    parser.add_argument("--out", type=Path, default=Path("runs/rate"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    print(f"| {HEADINGS.replace('|', ' | ')} |\n|{'---|' * 11}")
    for name in options.names:
        if name in problems.PUBLIC:
            problem, truth = problems.public_problem(name, options.proxy)
        else:
            problem, truth = problems.table_problem(name, options.proxy, options.data)
        trials = []
        for seed in range(options.first_seed, options.first_seed + options.trials):
            file = options.out / f"{name}-{options.proxy}-{seed}.json"
            if not file.exists():
                file.write_text(json.dumps(play(problem, seed)))
            trials.append(json.loads(file.read_text()))
        cells = [name, options.proxy, *row(truth, problem.loaded.domain.size, trials)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
