"""How far a proxy can be trusted, from the scenarios that both systems ran."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri
from scipy.stats import hypergeom

from orchestrator.model.evidence import rank_correlation
from orchestrator.model.luck import LUCK
from orchestrator.scenarios.domain import Bools, Floats, Ints

ENOUGH_PAIRS = 8
WEAK, STRONG = 0.3, 0.6  # rank correlations

ProxyRating = Literal["unknown", "reversed", "unhelpful", "partial", "good"]


@dataclass(frozen=True)
class Trust:
    """Runs are indices. `correlation` is Spearman's, None where either system's score never varied."""

    pairs: int
    correlation: float | None
    interval: tuple[float, float] | None
    caught: Ints  # both fail
    missed: Ints  # only the target fails
    false_alarms: Ints  # only the proxy fails
    verdict: ProxyRating

    @property
    def filters(self) -> bool:
        """Whether it flags most failures, and flags them more often than passes beyond chance."""
        caught, failures = len(self.caught), len(self.caught) + len(self.missed)
        flagged = caught + len(self.false_alarms)
        return bool(
            caught >= 0.75 * failures > 0 and hypergeom.sf(caught - 1, self.pairs, failures, flagged) < 0.05
        )

    @property
    def cleared(self) -> int:
        return self.pairs - len(self.caught) - len(self.missed) - len(self.false_alarms)

    @property
    def warns(self) -> bool:
        return self.verdict in ("reversed", "unhelpful")


def _fisher_interval(correlation: float, pairs: int, tail: float) -> tuple[float, float]:
    """With Bonett and Wright's variance for a rank correlation."""
    half = -ndtri(tail) * np.sqrt((1 + correlation**2 / 2) / (pairs - 3))
    centre = np.arctanh(np.clip(correlation, -0.999999, 0.999999))
    return float(np.tanh(centre - half)), float(np.tanh(centre + half))


def judge_proxy(target: Floats, proxy: Floats, fails: Bools, flags: Bools, tail: float = LUCK) -> Trust:
    """From each system's severities (n,), the proxy's NaN where it has none, and where each system fails."""
    paired = ~np.isnan(proxy)
    caught, missed, false_alarms = (
        np.flatnonzero(paired & which) for which in (fails & flags, fails & ~flags, ~fails & flags)
    )
    pairs = int(paired.sum())
    varied = pairs >= 3 and all(scores[paired].min() < scores[paired].max() for scores in (target, proxy))
    correlation = rank_correlation(target[paired], proxy[paired]) if varied else None
    interval = _fisher_interval(correlation, pairs, tail) if correlation is not None and pairs > 3 else None
    failures, alarms = len(caught) + len(missed), len(caught) + len(false_alarms)
    # Among the worst cases, where a search spends its runs, a proxy may tell failures from passes well
    # and yet order them poorly.
    passes = pairs - failures
    separates = min(failures, passes) >= 3 and len(caught) / failures - len(false_alarms) / passes >= 0.5
    verdict: ProxyRating
    if pairs < ENOUGH_PAIRS or np.ptp(target[paired]) == 0:
        verdict = "unknown"
    elif interval and interval[1] < 0:
        verdict = "reversed"
    elif (correlation or 0) < WEAK and not separates:
        verdict = "unhelpful"
    elif interval and interval[0] < 0 and not separates:
        verdict = "unknown"
    elif (separates or (correlation or 0) >= STRONG) and len(caught) >= 0.75 * max(failures, alarms):
        verdict = "good"
    else:
        verdict = "partial"
    return Trust(pairs, correlation, interval, caught, missed, false_alarms, verdict)
