"""A rule's chance of failure, with an interval."""

import math
from dataclasses import dataclass

import numpy as np

from orchestrator.domain import Floats

_MODEL_WORTH = 40  # however sure the model is, its word counts as no more than this many random runs
_RUNS_WEIGHT, _LEAST_RUNS = 0.25, 3


@dataclass(frozen=True)
class Chance:
    """The share of the scenarios meeting a rule that fail, with a 95% interval. It is a model's, and no guarantee."""

    estimate: float
    low: float
    high: float

    def within(self, least: float, most: float) -> "Chance":
        return Chance(*(min(max(value, least), most) for value in (self.estimate, self.low, self.high)))


def chance_from(
    shares: Floats, scenarios: int, failures: int, passes: int, rng: np.random.Generator
) -> Chance:
    """`shares` holds, for each target drawn from the posterior, how much of a sample of `scenarios` fails.

    A smooth model blurs a sharp edge. So a quarter of the weight goes to the plain count of the runs that meet
    the rule, less the failure that it was built around.
    """
    worth = min(scenarios, _MODEL_WORTH)
    draws = rng.beta(worth * shares + 0.5, worth * (1 - shares) + 0.5)
    centres = shares.copy()
    if failures + passes >= _LEAST_RUNS:
        count = int(_RUNS_WEIGHT * len(draws))
        replaced = rng.choice(len(draws), count, replace=False)
        draws[replaced] = centres[replaced] = rng.beta(max(failures - 1, 0) + 0.5, passes + 0.5, count)
    low, high = np.quantile(draws, [0.025, 0.975])
    estimate = round(float(centres.mean()), 2)
    return Chance(
        estimate, min(math.floor(100 * low) / 100, estimate), max(math.ceil(100 * high) / 100, estimate)
    )
