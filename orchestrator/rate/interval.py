"""The failure rate, from the runs that were drawn at random."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from orchestrator.scenarios.domain import Bools, Floats

TAIL = 0.025  # on each side of a 95% interval


@dataclass(frozen=True)
class Rate:
    """A share of scenarios that fail, with a 95% interval."""

    estimate: float
    low: float
    high: float

    def within(self, low: float, high: float) -> "Rate":
        """Cut to what is known for certain."""
        return Rate(*np.clip([self.estimate, self.low, self.high], low, high).tolist())


def exact_rate(failures: float, runs: float, unresolved: float = 0) -> Rate:
    """The Clopper-Pearson interval. Unresolved runs pass for its low end and fail for its high end."""
    passes = runs - failures
    low = betaincinv(failures, passes + unresolved + 1, TAIL) if failures else 0.0
    high = betaincinv(failures + unresolved + 1, passes, 1 - TAIL) if passes else 1.0
    return Rate(failures / runs, float(low), float(high))


def rate_by_weight(failed: Bools, weights: Floats, unresolved: float = 0) -> Rate:
    """From one run (n,) of each scenario on a noisy target. Unequal weights make them worth fewer runs (Kish's number).

    `unresolved` is the weight of the scenarios with no verdict.
    """
    worth = weights.sum() / (weights @ weights)  # in runs, of a unit of weight
    failures, passes = (float(worth * weights[some].sum()) for some in (failed, ~failed))
    return exact_rate(failures, failures + passes, worth * unresolved)


def runs_to_show(level: float, failures: int, runs: int) -> int | None:
    """About how many more random runs would bring `high` under `level`, if they fail as often as these; or None."""
    for more in np.unique(np.geomspace(1, 1e9, 400).astype(int)).tolist():
        total = runs + more
        expected = failures * total / runs
        if expected < total and betaincinv(expected + 1, total - expected, 1 - TAIL) < level:
            return int(more)
    return None
