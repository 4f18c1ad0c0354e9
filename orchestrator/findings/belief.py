"""What the failure model believes of one requirement, at scenarios that were never run too."""

from dataclasses import replace

import numpy as np

from orchestrator.analysis.chance import Chance, chance_from
from orchestrator.analysis.columns import thin_out
from orchestrator.analysis.rate import TAIL, Rate
from orchestrator.domain import Floats, Points
from orchestrator.strategies.base import Evidence, Results
from orchestrator.strategies.candidates import Lookup
from orchestrator.strategies.fused.errors import ErrorModel
from orchestrator.strategies.fused.model import PROXY_ROWS_FOR_A_REPORT, FailureModel

MAX_PROXY_RUNS = 20_000  # more would change no figure
_POSTERIOR_DRAWS, _SCENARIOS_DRAWN_AT = 400, 128


class Belief:
    """The search's own model. A member of a finite domain that the target has run counts as it came out.

    An error is no failure, so the chance of failure is low where runs end in errors.
    """

    def __init__(self, evidence: Evidence, errors: ErrorModel, *, exact: bool) -> None:
        """Unless the target is `exact`, such results bound no interval."""
        target, self._errors, self._exact = evidence.target, errors, exact
        proxies = tuple(_thinned(results, target.points) for results in evidence.proxies)
        self.model = FailureModel(replace(evidence, proxies=proxies), PROXY_ROWS_FOR_A_REPORT)
        members = target.points.member >= 0
        self._seen = Lookup(Results(target.points[members], evidence.fails(target.y[members]).astype(float)))

    def chances(self, points: Points) -> Floats:
        """Of failure at each scenario (m,)."""
        chances, seen = self.model.probability(points), self._seen(points)
        assert chances is not None
        return np.where(np.isnan(seen), chances * (1 - self._errors.chances(points)), seen)

    def chance_among(self, points: Points, failures: int, passes: int, *, complete: bool) -> Chance:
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
