"""The one line that tells a test engineer why a scenario was chosen."""

from collections.abc import Sequence

import numpy as np

from orchestrator.model.evidence import Evidence
from orchestrator.model.failure import FailureModel
from orchestrator.scenarios.domain import Floats, Points
from orchestrator.strategies.fused.acquisition import Aim
from orchestrator.strategies.fused.candidates import failures_of

_AIMS = {
    Aim.EDGE: "maps the edge of a failing region",
    Aim.ELSEWHERE: "explores outside the failing regions found",
    Aim.SPREAD: "spreads the failures found, which lie closer together than those of random runs would",
    Aim.IDENTIFY: "helps to calibrate the proxy: the verdict here hangs on its uncertain values",
    Aim.SWEEP: "looks for a regression where the earlier build passed",
    Aim.FOLLOW_UP: "follows up a possible regression: a run nearby did worse than the earlier build",
}


def for_target(
    evidence: Evidence, model: FailureModel, points: Points, aims: Sequence[Aim]
) -> tuple[str, ...]:
    proxies = model.proxies[: sum(len(results) > 1 for results in evidence.proxies)]  # no earlier build
    ranks = np.array([proxy.rank(points) for proxy in proxies]).reshape(len(proxies), len(points)).T
    failures = failures_of(evidence)
    lines = []
    for x, chance, rank, aim in zip(points.x, _chances(model, points), ranks, aims, strict=True):
        purpose = _AIMS.get(aim) or _difference(evidence, failures, x)
        lines.append("; ".join(filter(None, (chance, _standing(rank), purpose))))
    return tuple(lines)


def for_proxy(model: FailureModel, points: Points, aims: Sequence[Aim]) -> tuple[str, ...]:
    lines = []
    for chance, aim in zip(_chances(model, points), aims, strict=True):
        purpose = _AIMS.get(aim) or "probes a promising region"
        lines.append(f"{purpose}; {chance} on the target" if chance else purpose)
    return tuple(lines)


def _chances(model: FailureModel, points: Points) -> list[str]:
    """A phrase for each scenario, which is empty where the model has no figure."""
    chances = model.probability(points)
    if chances is None:
        return [""] * len(points)
    figures = ("under 1%" if chance < 0.01 else f"{min(chance, 0.99):.0%}" for chance in chances)
    return [f"{figure} likely to fail" for figure in figures]


def _standing(ranks: Floats) -> str:
    """From a scenario's rank (p,) among each proxy's results."""
    if np.isnan(ranks).all():
        return "no proxy result yet" if len(ranks) else ""
    whose = "the proxy's" if len(ranks) == 1 else "a proxy's"
    return f"worse than {np.floor(np.nanmax(ranks) * 1000) / 1000:.1%} of {whose} runs"


def _difference(evidence: Evidence, failures: Floats, x: Floats) -> str:
    if not len(failures):
        return "no failure found yet"
    steps = (failures - x) ** 2
    step = steps[steps.sum(1).argmin()]
    feature = max(evidence.domain.features, key=lambda feature: step[feature.columns].sum())
    name, gap = " ".join(feature.name.split()), float(np.sqrt(step[feature.columns].sum()))
    if feature.kind == "embedding":
        return f"{gap:.2g} from the nearest failure in {name}"
    if gap < 0.005:
        return "next to a known failure"
    by = f" by {gap:.0%} of its range" if feature.kind == "number" else ""
    return f"differs from the nearest failure in {name}{by}"
