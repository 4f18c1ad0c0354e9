"""Which hypotheses explain the target's results best."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import softmax

from orchestrator.domain import Floats, Ints
from orchestrator.strategies.candidates import highest
from orchestrator.strategies.fused.hypotheses import Hypotheses, Prior
from orchestrator.strategies.fused.signals import Signals, fitted_kernel
from orchestrator.surrogates.kernels import squared_distances

FREEDOM = 4  # of the prior on a process's amplitude, which is integrated out
_DRAWS, _FITTED, _CHILDREN, _KEPT = 96, 24, 32, 8
_RESULTS_FOR_A_FIT = 15
_TEMPER = 0.7  # of the evidence, which is too sure of itself on few and chosen results
_UNFITTED = 0.35  # the weight that stays with plain draws, since fitted lengths can follow chance
_HEDGE = 0.25  # the weight that stays with "the proxies alone explain the target", whatever the evidence


@dataclass(frozen=True)
class Observed:
    """The target's n results, with z on the warped scale."""

    x: Floats
    signals: Signals
    z: Floats
    origin: Floats | float  # the signals at which g = 0

    def __getitem__(self, rows: np.ndarray) -> "Observed":
        return Observed(self.x[rows], self.signals[rows], self.z[rows], self.origin)

    def read(self, hypotheses: Hypotheses, signals: Signals) -> tuple[Floats, Floats]:
        """g (h, m) and its variance (h, m)."""
        g = np.tensordot(hypotheses.mix, signals.values - self.origin, axes=([1, 2], [1, 2]))
        return g, hypotheses.mix.sum(2) ** 2 @ signals.doubt.T

    def system(self, hypotheses: Hypotheses) -> tuple[Floats, Floats, Floats]:
        """g (h, n), the lower triangles of the covariances (h, n, n), and the residuals (h, n)."""
        g, doubt = self.read(hypotheses, self.signals)
        count = len(self.z)
        quick: np.ndarray = g.astype(np.float32)
        i, j = np.tril_indices(count)
        # Single precision is enough to weigh many hypotheses. The few that are kept must not be indefinite.
        if len(g) > 2 * _KEPT:
            x = self.x.astype(np.float32)
            squared = hypotheses.x_weights.astype(np.float32) @ ((x[i] - x[j]) ** 2).T
        else:
            stretched = (self.x * np.sqrt(weights) for weights in hypotheses.x_weights)
            squared, quick = np.stack([squared_distances(x, x)[i, j] for x in stretched]), g
        covariance = np.zeros((len(g), count, count))
        covariance[:, i, j] = hypotheses.covariance(squared, quick.take(i, axis=1), quick.take(j, axis=1))
        trust, diagonal = hypotheses.trust[:, None], np.arange(count)
        covariance[:, diagonal, diagonal] += hypotheses.noise[:, None] + 0.5 * trust**2 * doubt
        return g, covariance, self.z - trust * g

    def log_evidence(self, hypotheses: Hypotheses) -> Floats:
        _, covariance, residuals = self.system(hypotheses)
        out, power = np.full(len(residuals), -1e30), (FREEDOM + len(self.z)) / 2
        for place, (matrix, residual) in enumerate(zip(covariance, residuals, strict=True)):
            factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
            if not failed:
                white = lapack.dtrtrs(factor, residual, trans=1)[0]
                out[place] = -np.log(factor.diagonal()).sum() - power * np.log(FREEDOM + white @ white)
        return out


def weigh(prior: Prior, observed: Observed) -> tuple[Hypotheses, Floats]:
    """A few hypotheses and their weights. The first two are the ones to ask for a rough forecast."""
    rng = np.random.default_rng(len(observed.z))
    draws = rng.standard_normal((_DRAWS, prior.size))
    if not observed.z.any():
        return prior(draws[:_KEPT]), np.full(_KEPT, 1 / _KEPT)
    normals, scores = _refined(prior, observed, draws, rng)
    if len(observed.z) < _RESULTS_FOR_A_FIT:
        best, weights = _best(scores, _KEPT)
    else:
        best, weights = _best(scores, _KEPT - 2)
        plain, plain_weights = _best(scores[:_DRAWS], 2)
        best, weights = np.r_[best, plain], np.r_[(1 - _UNFITTED) * weights, _UNFITTED * plain_weights]
    hypotheses = prior(normals[best])
    if not observed.signals.doubt.shape[1]:
        return hypotheses, weights
    simple = prior.proxies_alone(_DRAWS // 4, rng)
    best, simple_weights = _best(observed.log_evidence(simple), 2)
    weights = np.r_[(1 - _HEDGE) * weights, _HEDGE * simple_weights]
    order = np.r_[0, _KEPT, 1:_KEPT, _KEPT + 1]
    return hypotheses.join(simple[best])[order], weights[order]


def _best(scores: Floats, count: int) -> tuple[Ints, Floats]:
    places = highest(scores, count)
    return places, softmax(_TEMPER * scores[places])


def _refined(
    prior: Prior, observed: Observed, normals: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The draws, then variations on the best of them, and the log evidence of each."""
    scores = observed.log_evidence(prior(normals))

    def best_repeated(count: int) -> Floats:
        return normals[np.resize(highest(scores, _KEPT), count)]

    def joined(more: Floats) -> tuple[Floats, Floats]:
        return np.r_[normals, more], np.r_[scores, observed.log_evidence(prior(more))]

    # Draws seldom hit on the few features that matter among many. A fit by gradients does.
    if len(observed.z) >= _RESULTS_FOR_A_FIT:
        lengths = fitted_kernel(observed.x, observed.z - observed.z.mean()).lengths
        normals, scores = joined(prior.with_lengths(best_repeated(_FITTED), lengths, rng))
    parents = best_repeated(_CHILDREN)
    return joined(np.sqrt(0.75) * parents + 0.5 * rng.standard_normal(parents.shape))  # still standard normal
