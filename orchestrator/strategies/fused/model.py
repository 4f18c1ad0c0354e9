"""The chance that the target fails, from an ensemble of Gaussian processes on (scenario, proxy signals)."""

import numpy as np

from orchestrator.domain import Floats, Points
from orchestrator.strategies.base import Evidence
from orchestrator.strategies.fused.hypotheses import Prior
from orchestrator.strategies.fused.signals import ProxyField, read_signals
from orchestrator.strategies.fused.warp import warp
from orchestrator.strategies.fused.weighing import FREEDOM, Observed, weigh
from orchestrator.surrogates.gp import inverse_cholesky, telling_rows
from orchestrator.surrogates.kernels import squared_distances

_WEIGHING_ROWS = 100
_CONDITIONING_ROWS = 400
_ROWS_AT_ONCE = 200


def _tail(t: Floats) -> Floats:
    """The distribution function of Student's t with 4 degrees of freedom."""
    u = t / np.sqrt(4 + t * t)
    return (1 + u) ** 2 * (2 - u) / 4


class FailureModel:
    """A function of the evidence alone: its search for hypotheses has a fixed seed."""

    def __init__(self, evidence: Evidence) -> None:
        self.fields = [ProxyField(results) for results in evidence.proxies if len(results) > 1]
        z, self._search_threshold, self._threshold = warp(evidence.target.y, evidence.threshold)
        rows = telling_rows(z, _CONDITIONING_ROWS)
        points, z = evidence.target.points[rows], z[rows]
        signals = read_signals(self.fields, points)
        self._observed = Observed(points.x, signals, z, signals.values.mean(0) if len(z) else 0.0)
        prior = Prior(evidence.domain, [field.kernel.lengths for field in self.fields])
        hypotheses, self._weights = weigh(prior, self._observed[telling_rows(z, _WEIGHING_ROWS)])
        self._hypotheses = hypotheses
        shares = hypotheses.x_weights / hypotheses.x_weights.sum(1, keepdims=True)
        self.relevance = prior.normalised(self._weights @ shares)
        """(d,) weights of a squared distance in what matters to the score: 1 between random scenarios."""

        self._g, covariance, residuals = self._observed.system(hypotheses)
        whiten = np.stack([inverse_cholesky(matrix) if len(z) else matrix for matrix in covariance])
        white = np.einsum("hij,hj->hi", whiten, residuals)
        self._amplitude = (FREEDOM + (white**2).sum(1)) / (FREEDOM + len(z))
        self._white, self._whiten = white.astype(np.float32), whiten.astype(np.float32).swapaxes(1, 2)
        self._stretch = np.sqrt(hypotheses.x_weights).astype(np.float32)[:, None]
        self._centre = points.x.mean(0) if len(z) else 0.5
        self._x = (points.x - self._centre).astype(np.float32) * self._stretch
        pull = np.einsum("hij,hi,hj->h", whiten, white, self._g)
        self._slope = hypotheses.trust + hypotheses.linear * pull

    def probability(self, points: Points) -> Floats | None:
        """The chance (m,) that the target fails, fit to be shown. None while the target's scores don't vary."""
        if self._threshold is None:
            return None
        return self._chance_above(self._threshold, points, optimism=0.0, rough=False)

    def promise(self, points: Points, optimism: float = 0.0, rough: bool = False) -> Floats:
        """What the search ranks by (m,): the chance of passing a threshold that is kept near the scores so far.

        With `optimism`, proxy runs not yet made are taken to come out that many deviations worse.
        A rough forecast asks only two of the hypotheses.
        """
        return self._chance_above(self._search_threshold, points, optimism, rough)

    def _chance_above(self, threshold: float, points: Points, optimism: float, rough: bool) -> Floats:
        some = slice(2 if rough else None)
        hypotheses, weights = self._hypotheses[some], self._weights[some] / self._weights[some].sum()
        g, doubt = self._observed.read(hypotheses, read_signals(self.fields, points))
        mean = hypotheses.trust[:, None] * g
        variance = hypotheses.covariance(np.zeros_like(g), g, g) + hypotheses.noise[:, None]
        g, known_g = g.astype(np.float32), self._g[some, None].astype(np.float32)
        for start in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            x = (points.x[rows] - self._centre).astype(np.float32) * self._stretch[some]
            cross = hypotheses.covariance(squared_distances(x, self._x[some]), g[:, rows, None], known_g)
            white = cross @ self._whiten[some]
            mean[:, rows] += (white @ self._white[some, :, None])[..., 0]
            variance[:, rows] -= np.einsum("hmn,hmn->hm", white, white)
        variance = np.maximum(variance, hypotheses.noise[:, None]) * self._amplitude[some, None]
        unchecked = self._slope[some, None] ** 2 * doubt
        margin = mean - threshold + optimism * np.sqrt(unchecked)
        return np.clip(weights @ _tail(margin / np.sqrt(variance + unchecked)), 0, 1)


def failure_probability(evidence: Evidence, points: Points) -> Floats | None:
    """The chance (m,) that the target fails at each scenario; None while its scores don't vary."""
    return FailureModel(evidence).probability(points)
