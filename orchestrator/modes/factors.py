"""Which factors matter: how many failures go away when one factor alone is drawn afresh."""

from dataclasses import dataclass

import numpy as np

from orchestrator.model.evidence import rank_correlation
from orchestrator.modes.columns import Column
from orchestrator.modes.regions import FailurePosterior, Regions
from orchestrator.modes.rules import literal
from orchestrator.modes.scenarios import Scenarios
from orchestrator.scenarios.domain import Feature, Floats, Points
from orchestrator.scenarios.signals import feature_of

MATTERS = 0.05  # the least importance that is worth a mention
MAX_FACTORS = 24  # of a wide pool, only the model's most relevant features are measured
_FAILING_SCENARIOS = 192
_ONE_SIDED = 0.3  # the length of the failures' mean direction, from which an angle has a worse side
_RAISED = 1.15  # times the mean chance of failure, from which a part of a range counts as worse


@dataclass(frozen=True)
class Factor:
    name: str
    importance: float  # the share of the expected failures that would pass, were this factor drawn afresh
    worse: str  # where failures are likelier: "low", "high", "middle", "both ends", some choices, or ""


def factors(posterior: FailurePosterior, regions: Regions, scenarios: Scenarios) -> list[Factor]:
    """Most important first."""
    domain, rng = scenarios.domain, np.random.default_rng(0)
    expected = regions.weights * regions.chance
    if not expected.any():
        return []
    failing = regions.points.x[rng.choice(len(expected), _FAILING_SCENARIOS, p=expected / expected.sum())]
    donors = scenarios.sample.x[rng.integers(len(scenarios.sample), size=_FAILING_SCENARIOS)]
    # As loose points, since a changed scenario has no proxy result and both must be judged alike.
    before = posterior.chances(Points.at(failing))

    def importance(feature: Feature) -> float:
        x = failing.copy()
        x[:, feature.columns] = donors[:, feature.columns]
        changed, valid = (Points.at(x), np.ones(len(x), dtype=bool)) if domain.rows else domain.snap(x)
        if not before[valid].any():
            return 0.0
        after = posterior.chances(Points.at(changed.x[valid]))
        return round(float(max(1 - after.sum() / before[valid].sum(), 0)), 3)

    measured, columns = list(regions.relevance)[:MAX_FACTORS], {c.name: c for c in scenarios.parameters}
    found = []
    for feature in (feature for feature in domain.features if feature.name in measured):
        size, worse = importance(feature), ""
        if size >= MATTERS and feature.name in columns:
            worse = _worse(columns[feature.name], scenarios.values(feature.name, regions.points), regions)
        elif size >= MATTERS and (
            windows := [c for c in regions.columns if feature_of(c.name) == feature.name]
        ):
            best = max(
                windows, key=lambda c: abs(rank_correlation(np.nan_to_num(c.everywhere), regions.chance))
            )
            worse = f"{where} {best.name}" if (where := _worse(best, best.everywhere, regions)) else ""
        found.append(Factor(feature.name, size, worse))
    return sorted(found, key=lambda factor: -factor.importance)


def _worse(column: Column, values: np.ndarray, regions: Regions) -> str:
    if column.is_category:
        choices = list(dict.fromkeys(values.tolist()))
        index = {choice: place for place, choice in enumerate(choices)}
        lifts = _lifts(np.array([index[value] for value in values.tolist()]), regions, len(choices))
        return ", ".join(
            literal(choices[place]) for place in np.argsort(-lifts)[:3] if lifts[place] >= _RAISED
        )
    if column.period:
        first, last = column.period
        known = ~np.isnan(values)
        pull = (regions.weights * regions.chance)[known] @ np.exp(
            2j * np.pi * (values[known] - first) / (last - first)
        )
        centre = first + (last - first) * (round(12 * np.angle(pull) / (2 * np.pi)) % 12) / 12
        return (
            f"near {centre:.3g}" if abs(pull) > _ONE_SIDED * (regions.weights * regions.chance).sum() else ""
        )
    thirds = np.nan_to_num(np.minimum(3 * column.position(values), 2), nan=3).astype(int)
    lifts = _lifts(thirds, regions, 4)[:3]
    low, middle, high = lifts
    if min(low, high) >= _RAISED * middle and min(low, high) > 0.9:
        return "both ends"
    return ("low", "middle", "high")[lifts.argmax()] if lifts.max() >= _RAISED else ""


def _lifts(groups: np.ndarray, regions: Regions, count: int) -> Floats:
    """Each group's mean chance of failure, over that of all scenarios."""
    expected, sizes = (
        np.bincount(groups, w, count) for w in (regions.weights * regions.chance, regions.weights)
    )
    return expected / np.maximum(sizes, 1e-300) / (expected.sum() / sizes.sum())
