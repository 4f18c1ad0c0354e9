"""What the failure model believes of one requirement, at scenarios that were never run too."""

import math
from dataclasses import replace

import numpy as np

from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Evidence, Lookup, Results
from orchestrator.model.failure import FailureModel
from orchestrator.model.settings import FOR_A_REPORT
from orchestrator.rate.interval import TAIL, Rate
from orchestrator.scenarios.columns import thin_out
from orchestrator.scenarios.domain import Floats, Points

# A rule's chance of failure, with an interval.


_MODEL_WORTH = 40  # however sure the model is, its word counts as no more than this many random runs
_RUNS_WEIGHT, _LEAST_RUNS = 0.25, 3


def chance_from(shares: Floats, scenarios: int, failures: int, passes: int, rng: np.random.Generator) -> Rate:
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
    return Rate(
        estimate, min(math.floor(100 * low) / 100, estimate), max(math.ceil(100 * high) / 100, estimate)
    )


MAX_PROXY_RUNS = 20_000  # more would change no figure
_POSTERIOR_DRAWS, _SCENARIOS_DRAWN_AT = 400, 128


class FailurePosterior:
    """The search's own model. A member of a finite domain that the target has run counts as it came out.

    An error is no failure, so the chance of failure is low where runs end in errors.
    """

    def __init__(self, evidence: Evidence, errors: ErrorModel, *, exact: bool) -> None:
        """Unless the target is `exact`, such results bound no interval."""
        target, self._errors, self._exact = evidence.target, errors, exact
        proxies = tuple(_thinned(results, target.points) for results in evidence.proxies)
        self.model = FailureModel(replace(evidence, proxies=proxies), FOR_A_REPORT)
        members = target.points.member >= 0
        self._seen = Lookup(Results(target.points[members], evidence.fails(target.y[members]).astype(float)))

    def chances(self, points: Points) -> Floats:
        """Of failure at each scenario (m,)."""
        chances, seen = self.model.probability(points), self._seen(points)
        assert chances is not None
        return np.where(np.isnan(seen), chances * (1 - self._errors.chances(points)), seen)

    def chance_among(self, points: Points, failures: int, passes: int, *, complete: bool) -> Rate:
        """From a fair sample of a rule's scenarios, which is `complete` if it has them all, and from its runs."""
        seen = self._seen(points)
        untested = np.flatnonzero(np.isnan(seen))
        known, unknown = float(np.nansum(seen)) / len(points), len(untested) / len(points)
        rng, shares = np.random.default_rng(0), np.full(_POSTERIOR_DRAWS, known)
        if len(untested):
            some = points[thin_out(untested, _SCENARIOS_DRAWN_AT)]
            verdicts = self.model.sample_verdicts(some, _POSTERIOR_DRAWS, rng)
            shares += unknown * (verdicts * (1 - self._errors.chances(some))).mean(1)
        chance = chance_from(shares.clip(0, 1), len(points), failures, passes, rng)
        return chance.within(known, known + unknown) if complete and self._exact else chance

    def rate(self, points: Points, shares: Floats, chances: Floats) -> Rate:
        """From a sample of all scenarios, with their shares and `chances`. Targets are drawn where it is in doubt."""
        estimate, doubt = float(shares @ chances), np.sqrt(chances * (1 - chances))
        if not (total := shares @ doubt):
            return Rate(estimate, estimate, estimate)
        rng = np.random.default_rng(0)
        places = rng.choice(len(points), 2 * _SCENARIOS_DRAWN_AT, p=shares * doubt / total)
        verdicts = self.model.sample_verdicts(points[places], _POSTERIOR_DRAWS, rng)
        surprises = verdicts * (1 - self._errors.chances(points[places])) - chances[places]
        low, high = np.quantile(estimate + total * (surprises / doubt[places]).mean(1), [TAIL, 1 - TAIL])
        return Rate(estimate, min(float(low), estimate), max(float(high), estimate)).within(0, 1)


def _thinned(results: Results, tested: Points) -> Results:
    if len(results) <= MAX_PROXY_RUNS:
        return results
    paired = tested.places_in(results.points)
    kept = np.union1d(thin_out(np.arange(len(results)), MAX_PROXY_RUNS), paired[paired >= 0])
    return Results(results.points[kept], results.y[kept])
