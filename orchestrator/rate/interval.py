"""The failure rate, from the runs that were drawn at random."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtr

from orchestrator.scenarios.domain import Bools, Floats

TAIL = 0.025  # on each side of a 95% interval
# With fewer runs the proxy costs more width than it saves. The choice must not look at any outcome.
RUNS_FOR_PROXY = 20
_DRAWS = 20_000
_FOLDS = 10


@dataclass(frozen=True)
class Rate:
    estimate: float
    low: float
    high: float

    def within(self, low: float, high: float) -> "Rate":
        """Cut to what is known for certain."""
        return Rate(*np.clip([self.estimate, self.low, self.high], low, high).tolist())


@dataclass(frozen=True)
class ProxySample:
    """A fair sample of the proxy's verdicts. `complete` says that it covers every scenario there is."""

    runs: int
    failures: int
    complete: bool = False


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


def control_variate_rate(failed: Bools, flagged: Bools, sample: ProxySample) -> Rate:
    """The rate from n random runs: whether the target `failed` (n,), and whether the proxy did (n,).

    With a pass/fail proxy g, the estimate mean(f − βg) + β·mean(g over the sample) is the target's rate
    among the flagged runs and among the others, weighted by the sample. The interval is Clopper-Pearson's
    carried over to those two strata: Beta draws, with one more run against the bound where it hurts most.
    """
    rng = np.random.default_rng(0)
    share = sample.failures / sample.runs
    shares: Floats | float = share
    if not sample.complete:
        shares = rng.beta(sample.failures + 0.5, sample.runs - sample.failures + 0.5, _DRAWS)
    strata = [failed[flagged], failed[~flagged]]
    means = [stratum.mean() if len(stratum) else failed.mean() for stratum in strata]
    failures, passes = [int(s.sum()) for s in strata], [int((~s).sum()) for s in strata]
    estimate = float(share * means[0] + (1 - share) * means[1])
    low, high = _lowest(failures, passes, shares, rng), 1 - _lowest(passes, failures, shares, rng)
    return Rate(estimate, min(low, estimate), max(high, estimate))


def failure_rate(
    failed: Bools, unresolved: int = 0, flagged: Bools | None = None, sample: ProxySample | None = None
) -> tuple[Rate, bool]:
    """The rate from one or more random runs, and whether the proxy went into it.

    `flagged` has the proxy's verdict on the runs in `failed`, then on the `unresolved` ones.
    """
    if flagged is None or sample is None or min(len(failed), sample.runs // 2) < RUNS_FOR_PROXY:
        return exact_rate(int(failed.sum()), len(failed), unresolved), False
    rate = control_variate_rate(failed, flagged[: len(failed)], sample)
    if unresolved:
        best, worst = (
            control_variate_rate(np.r_[failed, np.full(unresolved, outcome)], flagged, sample)
            for outcome in (False, True)
        )
        rate = Rate(rate.estimate, min(best.low, rate.estimate), max(worst.high, rate.estimate))
    return rate, True


def scored_estimate(failed: Bools, margins: Floats, proxy: Floats, sample: Floats) -> float:
    """The rate from n random runs, with the proxy's scores as a control variate.

    The target's and the proxy's margins are (n, requirements), and those of a fair `sample` (m, requirements).
    A line from one to the other gives each scenario a chance of failure. The estimate is the sample's mean chance
    plus the runs' mean error. No run is judged by a line that it helped to fit, so the estimate is unbiased.
    """
    folds, total = np.arange(len(failed)) % _FOLDS, 0.0
    for fold in np.unique(folds):
        held = folds == fold
        everywhere, passes = np.vstack([proxy[held], sample]), np.ones(held.sum() + len(sample))
        for column in range(margins.shape[1]):
            passes *= 1 - _chance_by_line(margins[~held, column], proxy[~held, column], everywhere[:, column])
        at_runs, in_sample = np.split(1 - passes, [held.sum()])
        total += (in_sample.mean() + failed[held] - at_runs).sum()
    return float(np.clip(total / len(failed), 0, 1))


def _chance_by_line(target: Floats, proxy: Floats, at: Floats) -> Floats:
    """Of a target margin of 0 or more, where the proxy's is `at`. Both are compressed far from 0."""
    known = ~np.isnan(target)
    y = np.arcsinh(target[known] / (np.median(np.abs(target[known])) or 1.0)) if known.any() else target[:0]
    x, at = (np.arcsinh(values / (np.median(np.abs(proxy)) or 1.0)) for values in (proxy[known], at))
    if len(y) < 4 or not x.std() or not y.std():
        return np.zeros(len(at))
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    spread = (y - slope * x).std(ddof=2) + 1e-9
    # A margin of exactly 0 fails, as a pass/fail score's may. The edge then lies halfway to the passes.
    edge = y[y < 0].max() / 2 if (y == 0).any() and (y < 0).any() else 0.0
    return np.asarray(stdtr(len(y) - 2, (y.mean() + slope * (at - x.mean()) - edge) / spread))


def runs_to_show(level: float, failures: int, runs: int) -> int | None:
    """About how many more random runs would bring `high` under `level`, if they fail as often as these; or None."""
    for more in np.unique(np.geomspace(1, 1e9, 400).astype(int)).tolist():
        total = runs + more
        expected = failures * total / runs
        if expected < total and betaincinv(expected + 1, total - expected, 1 - TAIL) < level:
            return int(more)
    return None


def _lowest(hits: list[int], misses: list[int], shares: Floats | float, rng: np.random.Generator) -> float:
    """The lower bound on the weighted share of hits in two strata."""
    hit, miss = (rng.standard_gamma(np.array(counts)[:, None], (2, _DRAWS)) for counts in (hits, misses))
    extra = rng.standard_exponential(_DRAWS)
    bounds = []
    for against in np.eye(2):
        means = hit / np.maximum(hit + miss + against[:, None] * extra, 1e-300)
        bounds.append(np.quantile(shares * means[0] + (1 - shares) * means[1], TAIL))
    return float(min(bounds))
