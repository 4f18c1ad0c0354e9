"""The region that an envelope freezes, and draws from inside it."""

from dataclasses import replace

import numpy as np

from orchestrator.campaign.load import constrained
from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Evidence
from orchestrator.model.failure import FailureModel
from orchestrator.model.gp import squared_distances
from orchestrator.model.settings import FOR_A_REPORT
from orchestrator.modes.covering import Covering
from orchestrator.modes.rules import Rule
from orchestrator.modes.scenarios import Scenarios
from orchestrator.scenarios.domain import Bools, Domain, Floats, Points, encode_stored
from orchestrator.scenarios.signals import feature_of
from orchestrator.store.snapshot import Snapshot

MAX_NAMES = 6  # more than a mode's rule has, since one rule must keep out of all modes
_MAX_COLUMNS = 12
_STRICTER = 0.5 ** np.arange(1, 8)


def _risks(evidence: Evidence, points: Points) -> tuple[Floats, Floats]:
    """The chance (m,) that a run breaks a requirement or gives no result, and the relevance (d,) of each column."""
    safe, relevance = 1 - ErrorModel(evidence).chances(points), np.zeros(evidence.domain.dims)
    for part in evidence.by_requirement.values() or [evidence]:
        model = FailureModel(part, FOR_A_REPORT)
        if (chances := model.probability(points)) is not None:
            safe, relevance = safe * (1 - chances), np.maximum(relevance, model.relevance)
    return 1 - safe, relevance


def safest_rule(snapshot: Snapshot, evidence: Evidence, tests: int, under: float) -> tuple[Rule, float]:
    """The rule with the most share of service, times the chance that all its `tests` pass; and that share.

    A later try is made stricter, until its share is `under` that of the last.
    """
    scenarios = Scenarios(snapshot, snapshot.state.counted)
    risk, relevance = _risks(evidence, scenarios.sample)
    risk = (
        risk**2
    )  # the model's small chances are far too high, as a few dozen runs can't show one to be tiny
    failed = np.array([bool(snapshot.state.failed(run)) for run in scenarios.runs], dtype=bool)
    rule, share = _fitted(scenarios, risk, relevance, tests, under, np.zeros_like(failed))
    # The model may take a lone failure for a tiny spot. All that lies nearer to it than to any other run is suspect.
    held = failed & rule.holds({c.name: c.values for c in scenarios.parameters} or {"": failed})
    if not held.any():
        return rule, share
    nearest = squared_distances(
        *(x * np.sqrt(relevance + 1e-9) for x in (scenarios.sample.x, scenarios.points.x))
    )
    return _fitted(scenarios, np.maximum(risk, held[nearest.argmin(1)] / 2), relevance, tests, under, failed)


def _fitted(
    scenarios: Scenarios, risk: Floats, weights: Floats, tests: int, under: float, shunned: Bools
) -> tuple[Rule, float]:
    """A scenario is worth holding if its `risk` is under the region's own plus 1 / `tests`.

    To leave out one of the `shunned` runs, the rule gives up a fifth of its share at most.
    """
    sample, domain, ordered = scenarios.sample, scenarios.domain, np.sort(risk)
    means = np.cumsum(ordered) / np.arange(1, len(risk) + 1)
    most = float(means[np.argmax(np.log(np.arange(1, len(risk) + 1)) - tests * means)]) + 1 / tests
    relevance = {f.name: float((weights * sample.x.var(0))[f.columns].sum()) + 1e-9 for f in domain.features}
    # A constraint is ignored where it names an absent parameter, so such a rule would mean something else as one.
    columns = [c for c in scenarios.columns_at(sample, risk) if c.varies and not domain.scale(c.name).when]
    columns = sorted(columns, key=lambda column: -relevance[feature_of(column.name)])[:_MAX_COLUMNS]
    if not columns:
        return Rule(()), 1.0
    safest = np.flatnonzero(risk <= ordered[len(risk) // 10])
    centre = safest[[np.square(sample.x[safest] - sample.x[safest].mean(0)).sum(1).argmin()]]
    columns = [
        replace(c, values=c.everywhere[centre], everywhere=np.r_[c.everywhere, c.values[shunned]])
        for c in columns
    ]
    weighed = np.array([relevance[feature_of(column.name)] for column in columns])
    safe = np.r_[np.exp(-tests * (risk - ordered[0])), np.zeros(shunned.sum())]
    covering = Covering(columns, safe, np.ones(len(safe)), weighed)
    many = sample if scenarios.sample_is_complete else scenarios.large_sample
    for limit in (most, *np.quantile(risk[risk <= most], _STRICTER)):
        gain = limit - risk
        rule = covering.around(0, np.r_[gain, np.full(shunned.sum(), -gain[gain > 0].sum() / 5)], MAX_NAMES)
        if 0 < (share := float(scenarios.meeting(rule, many).mean())) < under:
            break
    return rule, share


def inside(snapshot: Snapshot, rule: str) -> Domain:
    """The campaign's scenarios that meet the rule, just as if it were one of the constraints."""
    campaign, rows = snapshot.campaign, snapshot.domain.rows
    narrowed = campaign.model_copy(update={"constraints": [*campaign.constraints, rule]})
    return constrained(narrowed, snapshot.source, *((rows.whole_table, rows.layout) if rows else ()))


def fresh_draws(snapshot: Snapshot, region: Domain, count: int, rng: np.random.Generator) -> Points:
    """Independent, and as in service. So one that was run before may come again."""
    if region.members is not None:
        drawn = region.members[rng.choice(len(region.members), count, p=region.weights)]
    else:
        stream = region.stream(rng, even=False, in_service=True)
        drawn = next(stream)
        while len(drawn) < count:
            drawn = Points.join([drawn, next(stream)])
    return encode_stored(snapshot.domain, region.store(drawn[:count]))
