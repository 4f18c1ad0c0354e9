"""The region that an envelope freezes, and draws from inside it."""

from dataclasses import replace

import numpy as np

from orchestrator.campaign.load import constrained
from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Evidence
from orchestrator.model.failure import FailureModel
from orchestrator.model.settings import FOR_A_REPORT
from orchestrator.modes.covering import Covering
from orchestrator.modes.rules import Rule
from orchestrator.modes.scenarios import Scenarios
from orchestrator.scenarios.domain import Domain, Floats, Points, encode_stored
from orchestrator.scenarios.signals import feature_of
from orchestrator.store.snapshot import Snapshot

MAX_NAMES = 6  # more than a mode's rule has, since one rule must keep out of all modes
_MAX_COLUMNS = 12
_STRICTER = 0.5 ** np.arange(8)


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

    A scenario is worth holding if its risk is under the region's own plus 1 / `tests`. A later try is made stricter,
    until its share is `under` that of the last.
    """
    scenarios, domain = Scenarios(snapshot, []), snapshot.domain
    sample = scenarios.sample
    risk, weights = _risks(evidence, sample)
    risk = (
        risk**2
    )  # the model's small chances are far too high, as a few dozen runs can't show one to be tiny
    ordered = np.sort(risk)
    means = np.cumsum(ordered) / np.arange(1, len(risk) + 1)
    own = float(means[np.argmax(np.log(np.arange(1, len(risk) + 1)) - tests * means)])
    relevance = {f.name: float((weights * sample.x.var(0))[f.columns].sum()) for f in domain.features}
    # A constraint is ignored where it names an absent parameter, so such a rule would mean something else as one.
    columns = [c for c in scenarios.columns_at(sample, risk) if c.varies and not domain.scale(c.name).when]
    columns = sorted(columns, key=lambda column: -relevance[feature_of(column.name)])[:_MAX_COLUMNS]
    if not columns:
        return Rule(()), 1.0
    safest = np.flatnonzero(risk <= ordered[len(risk) // 10])
    centre = safest[[np.square(sample.x[safest] - sample.x[safest].mean(0)).sum(1).argmin()]]
    columns = [replace(column, values=column.everywhere[centre]) for column in columns]
    weighed = np.array([relevance[feature_of(column.name)] + 1e-9 for column in columns])
    covering = Covering(columns, np.exp(-tests * (risk - ordered[0])), np.ones(len(risk)), weighed)
    for strictness in _STRICTER:
        gain = np.quantile(risk[risk <= own + 1 / tests], strictness) if strictness < 1 else own + 1 / tests
        rule = covering.around(0, gain - risk, MAX_NAMES)
        many = scenarios.sample if scenarios.sample_is_complete else scenarios.large_sample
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
