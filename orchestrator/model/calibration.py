"""The posterior of a proxy's uncertain values, from its reruns of the target's scenarios.

For scenario i, output k and setting θ, the *gap* is the proxy's output less the target's. Near the posterior, a local
regression on the reruns gives each gap as a function of θ. What is left of an output's gaps is its discrepancy: an
offset, and heavy-tailed scatter of unknown size. So an output or a run that no setting explains has little pull.

A real run's outputs are far from independent. So each draw comes from the posterior of its own bootstrap sample of
the runs (bagged posteriors; Huggins and Miller 2019), and the draws that lack a run show how well it is predicted.

Shapes: n scenarios, r reruns of each at most, k outputs, p values, and `DRAWS` chains.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orchestrator.model.errors import error_forest
from orchestrator.model.settings import CalibrationSettings
from orchestrator.scenarios.domain import Bools, Floats, Ints

DRAWS = 128
LEAST_SCENARIOS = 3
_FINEST = 1e-3  # of an output's typical gap, or of a value's range
_WIDE, _RIDGE = 0.025, 0.05  # a standard deviation, and the share of the variance that is a value's own
_IMPOSSIBLE = -1e9


@dataclass(frozen=True)
class Reruns:
    """Settings are encoded. A scenario with fewer than r reruns is padded."""

    real: Floats  # (n, k), NaN where the target has none
    simulated: Floats  # (n, r, k), likewise
    settings: Floats  # (n, r, p)
    crashed: Bools  # (n, r)


@dataclass(frozen=True)
class Start:
    """What is believed before this build's runs."""

    draws: Floats  # (DRAWS, p) from the prior that the campaign declares
    log_prior: Floats  # (p, cells), as in `Physics`
    steps: Floats  # (p,): between two settings that can be made; 0 for a continuous value
    earlier: Floats | None  # draws from an earlier build's posterior


@dataclass(frozen=True)
class Fit:
    draws: Floats  # (DRAWS, p)
    held_out: Floats  # (n, p): the centre of the draws that have not seen each scenario
    scenarios: int  # that it rests on; 0 where they were too few, and the draws are those of the start


def centre_of(draws: Floats) -> Floats:
    """The median (p,). Unlike the mean, it stays on a curved ridge of settings that are equally good."""
    return np.asarray(np.median(draws, axis=0))


def whitening(draws: Floats, steps: Floats | float = 0.0) -> Floats:
    """The matrix (p, p) that gives the draws' offsets from their mean a unit covariance.

    With `steps`, a value's neighbouring settings stay near, however sure the draws are.
    """
    covariance = np.atleast_2d(np.cov(draws.T)) + (_FINEST + steps / 2) ** 2 * np.eye(draws.shape[1])
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)).T)


def on_a_ridge(draws: Floats) -> Bools:
    """Which values (p,) vary widely, and are all but fixed once the others are given."""
    given_the_others = 1 / (whitening(draws) ** 2).sum(1)
    return np.asarray((draws.std(0) > _WIDE) & (given_the_others < _RIDGE * draws.var(0)))


def interval(draws: Floats, tail: float) -> Floats:
    """(3, p): the low end, the median and the high end. An end that all but touches a bound is put on it.

    On a ridge it is the whole range, since the regression's own small errors decide where along it the draws lie.
    """
    low, middle, high = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0, method="weibull")
    near = np.where(on_a_ridge(draws), np.inf, (high - low) / 10)
    return np.array([np.where(low < near, 0, low), middle, np.where(1 - high < near, 1, high)])


def exploring(draws: Floats, rng: np.random.Generator) -> Floats:
    """Settings to rerun: wider than the posterior, and some much wider, so that a wrong one can be left."""
    centre = centre_of(draws)
    x = centre + (draws - centre) * rng.choice([1.0, 2.0, 2.0, 4.0], (len(draws), 1))
    return np.asarray(1 - np.abs(1 - (x + 2 * _FINEST * rng.standard_normal(x.shape)) % 2))


def scaled_gaps(reruns: Reruns) -> Floats:
    """(n, r, k): in units of each output's typical gap, and logarithmic beyond that, as when one run falls over."""
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.where(reruns.simulated == reruns.real[:, None], 0, reruns.simulated - reruns.real[:, None])
        sizes = np.ma.masked_invalid(np.abs(gaps))
        typical = np.ma.median(np.ma.masked_equal(sizes.mean(1), 0), axis=0).filled(1)
        return np.asarray(np.arcsinh((gaps / (2 * typical)).clip(-1e3, 1e3)))


class _Gaps:
    """The gaps that can be regressed on: (n, r, k), with 0 where `usable` (n, k) or `ran` (n, r) is false."""

    def __init__(self, reruns: Reruns, steps: Floats) -> None:
        gaps, self.steps = scaled_gaps(reruns), steps
        known = ~np.isnan(gaps)
        usable = 2 * known.sum(1) > known.any(2).sum(1)[:, None]
        self.ran = (known | ~usable[:, None]).all(2) & known.any(2)
        usable &= (self.ran.sum(1) > reruns.settings.shape[2] + 2)[:, None]
        present = self.ran[:, :, None] & usable[:, None]
        low, high = gaps.min(1, initial=np.inf, where=present), gaps.max(1, initial=-np.inf, where=present)
        usable &= (low < high) | (low != 0)  # a gap that is always 0 says nothing of the scatter either
        responds = (low < high).any(0)
        self.usable, self.settings = usable[:, responds], reruns.settings
        self.values = np.where(present & usable[:, None], gaps, 0)[:, :, responds]
        # An extreme that several reruns share is a limit of the output, such as a verdict or a gap of 0.
        self.floor, self.ceiling = (
            np.where((((gaps == end[:, None]) & present).sum(1) > 1) & usable, end, beyond)[:, responds]
            for end, beyond in ((low, -np.inf), (high, np.inf))
        )


class _Regression:
    """Each gap as a quadratic in the setting, fitted to the reruns that lie near some draws."""

    def __init__(self, gaps: _Gaps, draws: Floats, settings: CalibrationSettings) -> None:
        self._centre, self._whiten, self._gaps = draws.mean(0), whitening(draws, gaps.steps), gaps
        self._pairs = np.triu_indices(draws.shape[1] * settings.curvature)
        terms, count = self._terms(gaps.settings), draws.shape[1]
        apart = np.where(gaps.ran, (terms[..., 1 : count + 1] ** 2).sum(2), np.inf)
        nearest = np.minimum(settings.nearest * (count + 1), gaps.ran.sum(1)) - 1
        reach = np.maximum(np.sort(apart)[np.arange(len(apart)), nearest], settings.reach * count)
        self._weights = np.exp(-apart / np.where(np.isfinite(reach), reach, 1)[:, None])
        penalties = np.full((len(terms), terms.shape[2]), 1e-6)
        penalties[:, 0] = 1e-12  # so that a value which all reruns share gets no slope
        # Over a value's whole range, curvature is expected to be as large as the slope of a linear fit.
        _, slopes, scatter = self._solved(terms[..., : count + 1], penalties[:, : count + 1])
        rise = ((self._whiten @ slopes[:, 1:]) ** 2).sum((1, 2))
        penalties[:, count + 1 :] = (scatter.sum(1) / (rise + 1e-12) + 1e-9)[:, None]
        hat, slopes, self.scatter = self._solved(terms, penalties)
        if settings.shrinkage:
            # Slopes that are only noise would pin a value that has no effect. Each is judged over all scenarios.
            errors = (hat**2).sum(2)[..., None] * self.scatter[:, None] + 1e-18
            cases = np.maximum((gaps.usable & (self.scatter > 0)).sum(0), 1)
            signal = (slopes**2 / errors * gaps.usable[:, None]).sum(0) / cases
            kept = np.maximum(1 - (1 + 4 / np.sqrt(cases)) / np.maximum(signal, 1e-9), 0)
            kept[0] = 1
            shares = self._weights / np.maximum(self._weights.sum(1, keepdims=True), 1e-9)
            slopes[:, 0] += np.einsum("nt,ntk->nk", (shares[:, None] @ terms)[:, 0], slopes * (1 - kept))
            slopes *= kept
        self._slopes = slopes.swapaxes(0, 1).reshape(terms.shape[2], -1).astype(np.float32)

    def _solved(self, terms: Floats, penalties: Floats) -> tuple[Floats, Floats, Floats]:
        """Ridge regression on t terms: its matrix (n, t, r), its slopes (n, t, k), and the variance (n, k) left."""
        weights, values = self._weights, self._gaps.values
        weighted = (terms * weights[..., None]).swapaxes(1, 2)
        hat = np.linalg.solve(weighted @ terms + penalties[:, None] * np.eye(terms.shape[2]), weighted)
        slopes, leverage = hat @ values, np.einsum("nrt,ntr->nr", terms, hat)
        residuals = (values - terms @ slopes) / np.maximum(1 - leverage, 0.05)[..., None] ** 0.5
        return (
            np.asarray(hat, np.float64),
            slopes,
            (weights[:, None] @ residuals**2)[:, 0] / np.maximum(weights.sum(1), 1e-9)[:, None],
        )

    def _terms(self, settings: Floats) -> Floats:
        offsets, (first, second) = settings - self._centre, self._pairs
        parts = (
            np.ones((*offsets.shape[:-1], 1)),
            offsets @ self._whiten,
            offsets[..., first] * offsets[..., second],
        )
        return np.concatenate(parts, axis=-1)

    def __call__(self, settings: Floats) -> Floats:
        """The gaps (m, n, k) at m settings."""
        flat = self._terms(settings).astype(np.float32) @ self._slopes
        gaps = flat.reshape(len(settings), *self._gaps.usable.shape)
        return np.asarray(
            np.minimum(np.maximum(gaps, self._gaps.floor, out=gaps), self._gaps.ceiling, out=gaps)
        )


class _Likelihood:
    """Of each chain's own bootstrap sample, with the discrepancies that the chains' present settings leave."""

    def __init__(self, gaps: _Gaps, draws: Floats, counts: Ints, settings: CalibrationSettings) -> None:
        self._regression = regression = _Regression(gaps, draws, settings)
        usable, fitted = gaps.usable, regression(draws)
        share, cases = counts / counts.sum(0), np.maximum(usable.sum(0), 1)
        weights, variance = usable.astype(float), np.ones(usable.shape)
        for _ in range(8):  # expectation maximisation, in which an outlier loses its weight
            self._pooling = counts[..., None] * weights
            self._pooling /= np.maximum(self._pooling.sum(1, keepdims=True), 1e-9)
            # An offset as large as the scatter: the mean gap then counts as one run, and not as all of them.
            self._pooling = (self._pooling * (1 - 1 / np.sqrt(1 + cases)) * settings.offsets).astype(
                np.float32
            )
            left = self._less_offsets(fitted.copy())
            squares = np.einsum("cn,cnk->nk", share, left**2)
            variance = (weights * squares).sum(0) / np.maximum(weights.sum(0), 1e-9) + _FINEST**2
            variance = variance + regression.scatter
            weights = usable * (settings.tails + 1) / (settings.tails + squares / variance)
        self._precision = (usable / (settings.tails * variance)).astype(np.float32)
        # Outputs whose residuals rise and fall together count as one.
        residuals = np.tanh(np.einsum("cn,cnk->nk", share, left) * usable / np.sqrt(variance))
        residuals /= np.maximum(np.linalg.norm(residuals, axis=0), 1e-9)
        worth = 1 / np.maximum(((residuals.T @ residuals) ** 2).sum(0), 1)
        self._worth, self._counts = (worth * (settings.tails + 1) / 2).astype(np.float32), counts

    def _less_offsets(self, gaps: Floats) -> Floats:
        gaps -= np.einsum("cnk,cnk->ck", self._pooling, gaps)[:, None]
        return gaps

    def __call__(self, settings: Floats) -> Floats:
        """The logarithm (DRAWS,), given a setting for each chain."""
        gaps = self._less_offsets(self._regression(settings))
        gaps *= gaps
        gaps *= self._precision
        gaps += 1
        return -np.einsum("cn,cn->c", np.log(gaps, out=gaps) @ self._worth, self._counts)


def _log_prior(start: Start, reruns: Reruns, trust: float) -> Callable[[Floats], Floats]:
    """With an earlier posterior, the share `trust` of it lies there. Settings like those that crashed are ruled out."""
    worked = ~np.isnan(reruns.simulated).all(2)
    tried = (worked | reruns.crashed) & (worked.sum(1) > 0)[:, None]  # else the scenario is at fault
    crashes = reruns.crashed[tried]
    forest = error_forest(reruns.settings[tried], crashes, np.ones(len(crashes))) if crashes.any() else None
    values, cells = start.log_prior.shape

    def log_prior(x: Floats) -> Floats:
        density = start.log_prior[np.arange(values), (x * cells).astype(int).clip(0, cells - 1)].sum(1)
        if start.earlier is not None:
            density -= np.log(np.exp(start.log_prior).mean(1)).sum()
            whiten = whitening(start.earlier) / _WIDENING
            near = -(((x - start.earlier.mean(0)) @ whiten) ** 2).sum(1) / 2
            near += np.log(np.diag(whiten) / np.sqrt(2 * np.pi)).sum()
            density = np.logaddexp(density + np.log(1 - trust), near + np.log(trust))
        possible = ((x >= 0) & (x <= 1)).all(1)
        if forest:
            possible &= forest.predict_proba(x)[:, 1] < 0.5
        return np.where(possible, density, _IMPOSSIBLE)

    return log_prior


_WIDENING = 1.5  # of an earlier posterior, since the real system has changed a little since


def _sampled(
    x: Floats, log_density: Callable[[Floats], Floats], steps: int, rng: np.random.Generator, *, jumps: bool
) -> Floats:
    """Metropolis steps along the differences between chains (ter Braak 2006), or in one value over its whole range.

    With `jumps`, a chain may also move to where another stands. That is for burn-in: it frees a straggler.
    """
    density, count = log_density(x), len(x)
    for step in range(steps):
        first, second = x[rng.permutation(count)], x[rng.permutation(count)]
        proposed = x + (first - second) * np.exp(rng.uniform(-2.3, 0, (count, 1)))
        if step % 8 == 0:
            proposed = x.copy()
            proposed[np.arange(count), rng.integers(x.shape[1], size=count)] = rng.random(count)
        elif step == 1 and jumps:
            proposed = first
        new = log_density(proposed)
        accepted = new - density > -rng.standard_exponential(count)
        x, density = np.where(accepted[:, None], proposed, x), np.where(accepted, new, density)
    return x


def fit(reruns: Reruns, start: Start, settings: CalibrationSettings) -> Fit:
    """A function of its arguments alone. Each round regresses nearer to the posterior, which then narrows further."""
    gaps, rng = _Gaps(reruns, start.steps), np.random.default_rng(0)
    draws = start.draws if start.earlier is None else np.resize(start.earlier, start.draws.shape)
    count, fitted = len(reruns.real), np.flatnonzero(gaps.usable.any(1))
    log_prior = _log_prior(start, reruns, settings.earlier)
    if len(fitted) < LEAST_SCENARIOS:
        if reruns.crashed.any():
            draws = _sampled(draws, log_prior, 2 * settings.steps, rng, jumps=True)
        return Fit(draws, np.tile(centre_of(draws), (count, 1)), 0)
    draws = np.where(np.arange(DRAWS)[:, None] % 2, draws, start.draws)
    counts = np.ones((DRAWS, count), np.int64)
    if settings.bagging:
        counts[:, fitted] = rng.multinomial(len(fitted), np.full(len(fitted), 1 / len(fitted)), DRAWS)
    for left in reversed(range(settings.rounds)):
        likelihood = _Likelihood(gaps, draws, counts, settings)

        def log_density(x: Floats, likelihood: _Likelihood = likelihood) -> Floats:
            return log_prior(x) + likelihood(x)

        draws = _sampled(draws, log_density, settings.steps * (1 if left else 2), rng, jumps=left > 1)
    unseen = (draws[lacking] if lacking.any() else draws for lacking in counts.T == 0)
    return Fit(draws, np.array([centre_of(some) for some in unseen]), len(fitted))
