"""The chance that the target fails, from an ensemble of Gaussian processes on (scenario, proxy signals)."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtr

from orchestrator.model.ensemble import (
    DEGREES_OF_FREEDOM,
    Observed,
    Prior,
    ProxyModel,
    choose_ensemble,
    read_signals,
)
from orchestrator.model.evidence import Evidence, highest
from orchestrator.model.gp import (
    inverse_cholesky,
    location_and_scale,
    squared_distances,
    subsample_keeping_worst,
)
from orchestrator.model.settings import FOR_A_SEARCH, ModelSettings
from orchestrator.scenarios.domain import Floats, Ints, Points


class Warped(NamedTuple):
    z: Floats
    """The scores (n,)."""
    search_threshold: float
    """The threshold, moved to within reach of the scores. It ranks scenarios, and gives no true chance."""
    threshold: float | None
    """Where failure begins. None if the scores don't vary, as nothing then says how far away that is."""


def warp(y: Floats, threshold: float, results_mean: float) -> Warped:
    """Scores (n,) and the threshold, with unit spread: linear near the threshold, logarithmic far from it."""
    centre, scale = location_and_scale(y)
    values, failed = y / scale - centre / scale, y >= threshold
    mixed = failed.any() and not failed.all()
    edge = float(np.clip(float(threshold) / scale - centre / scale, -1e6, 1e6))
    if not len(y) or values.std() < 0.5:  # they are equal, or differ only by rounding
        if not mixed:
            return Warped(np.zeros(len(y)), -1.0 if failed.any() else 2.0, None)
        values, edge = np.where(failed, 2.0, 0.0), 1.0
    level, distinct = edge, len(np.unique(values))
    if mixed and distinct <= 4:
        level = (values[failed].min() + values[~failed].max()) / 2  # verdicts: the edge lies between them
        if distinct < len(y) or threshold in y:  # otherwise they may just be a continuous score's first few
            edge = level
    gap = values - level
    width = np.median(np.abs(gap)) + 1e-3
    z = np.arcsinh(gap / width)
    mean, spread = z.mean(), z.std()
    z = (z - mean) / spread
    # A threshold far beyond the results would send the search to the corners, where doubt is greatest.
    within_reach = float(np.clip(-mean / spread, z.min() - 1.5, z.max() + 1))
    true = float((np.arcsinh((edge - level) / width) - mean) / spread)
    return Warped(z + results_mean, within_reach + results_mean, true + results_mean)


_ROWS_AT_ONCE = 200
_NEGLIGIBLE = 0.005  # a weight for which a process isn't worth its time


def _heavy_tail(t: Floats) -> Floats:
    """The distribution function of Student's t with 4 degrees of freedom."""
    u = t / np.sqrt(4 + t * t)
    return (1 + u) ** 2 * (2 - u) / 4


class FailureModel:
    """A function of the evidence alone: its draws of hyperparameters have a fixed seed."""

    def __init__(self, evidence: Evidence, settings: ModelSettings = FOR_A_SEARCH) -> None:
        self.proxies = [
            ProxyModel(results, settings.proxy_rows) for results in evidence.hints if len(results) > 1
        ]
        z, self._search_threshold, self._threshold = warp(
            evidence.target.y, evidence.threshold, settings.results_mean
        )
        rows = subsample_keeping_worst(z, settings.conditioning_rows)
        order = np.argsort(evidence.target.y)
        self._warp = evidence.target.y[order], z[order]
        points, z = evidence.target.points[rows], z[rows]
        signals = read_signals(self.proxies, points)
        self._observed = Observed(points.x, signals, z, signals.values.mean(0) if len(z) else 0.0)
        prior = Prior(evidence.domain, [proxy.kernel.lengths for proxy in self.proxies], settings)
        self._ensemble = choose_ensemble(
            prior, self._observed[subsample_keeping_worst(z, settings.weighing_rows)]
        )
        processes, self._weights = self._ensemble.processes, softmax(self._ensemble.log_weights)

        shares = processes.x_weights / processes.x_weights.sum(1, keepdims=True)
        self.relevance = prior.normalised(self._weights @ shares)
        """(d,) weights of a squared distance in what matters to the score: 1 between random scenarios."""
        self.even_relevance = prior.normalised(np.ones(evidence.domain.dims))
        """Likewise, were all columns to matter equally."""

        self._g, covariance, residuals = self._observed.linear_system(processes, quick=False)
        whiten = np.stack([inverse_cholesky(matrix) if len(z) else matrix for matrix in covariance])
        white = np.einsum("hij,hj->hi", whiten, residuals)
        self._freedom = DEGREES_OF_FREEDOM + len(z)
        self._amplitude = (DEGREES_OF_FREEDOM + (white**2).sum(1)) / self._freedom
        self._white, self._whiten = white.astype(np.float32), whiten.astype(np.float32).swapaxes(1, 2)
        self._stretch = np.sqrt(processes.x_weights).astype(np.float32)[:, None]
        self._centre = points.x.mean(0) if len(z) else 0.5
        self._x = (points.x - self._centre).astype(np.float32) * self._stretch
        # The posterior mean's slope in g, through which a guessed proxy result passes on its variance.
        self._slope = processes.trust + processes.linear * np.einsum("hij,hi,hj->h", whiten, white, self._g)

    @property
    def gives_chances(self) -> bool:
        """Not while the target's scores are all equal, since nothing then says how far away failure is."""
        return self._threshold is not None

    def probability(self, points: Points) -> Floats | None:
        """The chance (m,) that the target fails, fit to be shown."""
        if self._threshold is None:
            return None
        used, weights = _weighty(self._weights)
        mean, variance, guessed = self._predict(used, points)
        t = (mean - self._threshold) / np.sqrt(variance + guessed)
        return np.clip(weights @ stdtr(self._freedom, t), 0, 1)

    def chance_as_mild(self, points: Points, y: Floats) -> Floats:
        """The chance (m,) that a run at each scenario scores y (m,) or lower."""
        return self._chance_under(points, self._warped(y, upper=True))

    def chance_as_bad(self, points: Points, y: Floats) -> Floats:
        """The chance (m,) that it scores y (m,) or higher. It is 0 for a score above all, if those were all equal."""
        scores = self._warp[0]
        if scores[0] == scores[-1]:
            return (y <= scores[0]).astype(float)
        return 1 - self._chance_under(points, self._warped(y, upper=False))

    def _warped(self, y: Floats, *, upper: bool) -> Floats:
        """Where scores tie, as verdicts do, each stands for all up to halfway to the next: this is one end of that."""
        scores, z = self._warp
        ends = levels = np.unique(z)
        if len(levels) <= len(z) / 2:
            ends = (levels + (np.r_[levels[1:], 1e6] if upper else np.r_[-1e6, levels[:-1]])) / 2
        return np.interp(y, scores, ends[np.searchsorted(levels, z)])

    def _chance_under(self, points: Points, z: Floats) -> Floats:
        used, weights = _weighty(self._weights)
        mean, variance, guessed = self._predict(used, points)
        return np.clip(weights @ stdtr(self._freedom, (z - mean) / np.sqrt(variance + guessed)), 0, 1)

    @property
    def noise_share(self) -> float:
        """How much of the scores' variance neither the scenario nor the proxies explain."""
        return float(self._weights @ (self._ensemble.processes.noise * self._amplitude))

    def search_probability(self, points: Points, optimism: float = 0.0, rough: bool = False) -> Floats:
        """What the search ranks by (m,): a chance with heavy tails, of passing a threshold kept near the scores.

        With `optimism`, proxy runs not yet made are taken to come out that many deviations worse.
        A `rough` figure asks only the likeliest processes.
        """
        used, weights = _weighty(self._weights, 1 if rough else None)
        mean, variance, guessed = self._predict(used, points)
        margin = mean - self._search_threshold + optimism * np.sqrt(guessed)
        return np.asarray(weights @ _heavy_tail(margin / np.sqrt(variance + guessed)).clip(0, 1))

    def sample_verdicts(self, points: Points, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, m): which of these scenarios fail, for each of `count` targets drawn from the posterior."""
        assert self._threshold is not None
        processes = self._ensemble.processes
        g, g_variance = self._observed.mixed(processes, read_signals(self.proxies, points))
        x = (points.x - self._centre) * self._stretch.astype(np.float64)
        cross = processes.covariance(squared_distances(x, self._x), g[:, :, None], self._g[:, None])
        white = cross @ self._whiten
        means = processes.trust[:, None] * g + (white @ self._white[:, :, None])[..., 0]
        covariances = processes.covariance(squared_distances(x, x), g[:, :, None], g[:, None])
        covariances -= white @ white.swapaxes(1, 2)
        verdicts = []
        for h, times in enumerate(rng.multinomial(count, self._weights)):
            if times:
                values, vectors = np.linalg.eigh(covariances[h])
                smooth = (
                    rng.standard_normal((times, len(points))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
                )
                size = np.sqrt(self._amplitude[h] * self._freedom / rng.chisquare(self._freedom, (times, 1)))
                noise = np.sqrt(size**2 * processes.noise[h] + self._slope[h] ** 2 * g_variance[h])
                z = means[h] + size * smooth + noise * rng.standard_normal(smooth.shape)
                verdicts.append(z >= self._threshold)
        return np.concatenate(verdicts)

    def _predict(self, used: Ints, points: Points) -> tuple[Floats, Floats, Floats]:
        """Each (len(used), m): the mean, its variance, and the variance from proxy results that are guessed."""
        processes = self._ensemble.processes[used]
        known_x, known_g = self._x[used], self._g[used, None].astype(np.float32)
        stretch, whiten, known_white = self._stretch[used], self._whiten[used], self._white[used, :, None]
        g, g_variance = self._observed.mixed(processes, read_signals(self.proxies, points))
        mean = processes.trust[:, None] * g
        variance = processes.covariance(np.zeros_like(g), g, g) + processes.noise[:, None]
        g = g.astype(np.float32)
        for start in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            x = (points.x[rows] - self._centre).astype(np.float32) * stretch
            white = processes.covariance(squared_distances(x, known_x), g[:, rows, None], known_g) @ whiten
            mean[:, rows] += (white @ known_white)[..., 0]
            variance[:, rows] -= np.einsum("hmn,hmn->hm", white, white)
        variance = np.maximum(variance, processes.noise[:, None]) * self._amplitude[used, None]
        return mean, variance, self._slope[used, None] ** 2 * g_variance


def _weighty(weights: Floats, at_most: int | None = None) -> tuple[Ints, Floats]:
    """The processes that are worth asking, and their weights among themselves."""
    used = highest(weights, at_most or int((weights > _NEGLIGIBLE).sum()))
    return used, weights[used] / weights[used].sum()
