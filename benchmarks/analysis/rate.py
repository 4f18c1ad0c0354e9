"""Does the failure rate's 95% interval cover the truth, and how much does a proxy narrow it?

    python -m benchmarks.analysis.rate [--campaigns 1000]

Each campaign has its random target runs and a fair sample of 2,000 proxy runs. Scores are normal. The good
proxy's have a correlation of 0.95 with the target's, and the useless one's have none.
"""

import argparse

import numpy as np
from scipy.special import ndtri

from orchestrator.rate.interval import ProxySample, exact_rate, failure_rate, scored_estimate

PROXY_RUNS = 2000
CORRELATIONS = {"good": 0.95, "useless": 0.0}


def margins(count, rate, proxy, rng):
    """The target's and the proxy's, each (count, 1). A run fails from 0 up."""
    target, noise = rng.standard_normal((2, count, 1))
    correlation = CORRELATIONS[proxy]
    return target + ndtri(rate), correlation * target + (1 - correlation**2) ** 0.5 * noise + ndtri(rate)


def measure(runs, rate, proxy, campaigns, seed=0, scored=True):
    """The coverage, the mean width over the target-only interval's, and the bias.

    Without `scored` the estimate uses only the proxy's verdicts, which is much quicker.
    """
    rng = np.random.default_rng([seed, runs, round(1000 * rate), proxy == "good"])
    rows = []
    for _ in range(campaigns):
        (own, paired), everywhere = margins(runs, rate, proxy, rng), margins(PROXY_RUNS, rate, proxy, rng)[1]
        failed, sample = own[:, 0] >= 0, ProxySample(PROXY_RUNS, int((everywhere >= 0).sum()))
        (ours, helped), alone = (
            failure_rate(failed, 0, paired[:, 0] >= 0, sample),
            exact_rate(int(failed.sum()), runs),
        )
        estimate = scored_estimate(failed, own, paired, everywhere) if helped and scored else ours.estimate
        rows.append((ours.low <= rate <= ours.high, ours.high - ours.low, alone.high - alone.low, estimate))
    covered, width, width_alone, estimate = np.mean(rows, axis=0)
    return covered, width / width_alone, estimate - rate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=1000)
    parser.add_argument("--runs", type=int, nargs="+", default=[20, 100])
    arguments = parser.parse_args()
    print(
        "| Random runs | True rate | Proxy | Coverage | Width over target-only | Bias |\n" + "|---" * 6 + "|"
    )
    for runs in arguments.runs:
        for rate in (0.01, 0.07, 0.3):
            for proxy in ("good", "useless"):
                covered, width, bias = measure(runs, rate, proxy, arguments.campaigns)
                print(
                    f"| {runs} | {rate:.0%} | {proxy} | {covered:.1%} | {width:.2f} | {bias:+.4f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
