"""Chooses the failure model's processes, and weighs them by their marginal likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from orchestrator.domain import Bools, Floats
from orchestrator.strategies.candidates import highest
from orchestrator.strategies.fused.hyperparameters import Hyperparameters, Prior
from orchestrator.strategies.fused.signals import Signals, fitted_kernel
from orchestrator.surrogates.kernels import squared_distances

DEGREES_OF_FREEDOM = 4  # of the prior on a process's amplitude, which is integrated out
_DRAWS, _REFITTED, _OF_PROXIES_ALONE = 96, 32, 24  # how many processes of each origin are weighed
_KEPT, _KEPT_OF_PROXIES_ALONE = 8, 2
_RESULTS_FOR_A_FIT = 15
_TEMPERING = 0.7  # the likelihood is too sure of itself on few and chosen results


@dataclass(frozen=True)
class Observed:
    """The target's n results, with z on the warped scale."""

    x: Floats
    signals: Signals
    z: Floats
    origin: Floats | float  # the signals at which g = 0

    def __getitem__(self, rows: np.ndarray) -> "Observed":
        return Observed(self.x[rows], self.signals[rows], self.z[rows], self.origin)

    def mixed(self, processes: Hyperparameters, signals: Signals) -> tuple[Floats, Floats]:
        """g (h, m) and its variance (h, m)."""
        g = np.tensordot(processes.mix, signals.values - self.origin, axes=([1, 2], [1, 2]))
        return g, processes.mix.sum(2) ** 2 @ signals.variance.T

    def linear_system(self, processes: Hyperparameters, *, quick: bool) -> tuple[Floats, Floats, Floats]:
        """g (h, n), the lower triangles of the covariances (h, n, n), and the residuals (h, n).

        `quick` uses single precision, which is enough to weigh processes but may leave a matrix indefinite.
        """
        g, g_variance = self.mixed(processes, self.signals)
        count = len(self.z)
        i, j = np.tril_indices(count)
        if quick:
            x = self.x.astype(np.float32)
            squared = processes.x_weights.astype(np.float32) @ ((x[i] - x[j]) ** 2).T
        else:
            stretched = (self.x * np.sqrt(weights) for weights in processes.x_weights)
            squared = np.stack([squared_distances(x, x)[i, j] for x in stretched])
        ends = (g.astype(squared.dtype).take(places, axis=1) for places in (i, j))
        covariance = np.zeros((len(g), count, count))
        covariance[:, i, j] = processes.covariance(squared, *ends)
        trust, diagonal = processes.trust[:, None], np.arange(count)
        covariance[:, diagonal, diagonal] += processes.noise[:, None] + 0.5 * trust**2 * g_variance
        return g, covariance, self.z - trust * g

    def log_marginal_likelihood(self, processes: Hyperparameters) -> Floats:
        """(h,), up to a constant."""
        _, covariance, residuals = self.linear_system(processes, quick=True)
        out, power = np.full(len(residuals), -1e30), (DEGREES_OF_FREEDOM + len(self.z)) / 2
        for place, (matrix, residual) in enumerate(zip(covariance, residuals, strict=True)):
            factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
            if not failed:
                white = lapack.dtrtrs(factor, residual, trans=1)[0]
                misfit = np.log(DEGREES_OF_FREEDOM + white @ white)
                out[place] = -np.log(factor.diagonal()).sum() - power * misfit
        return out


@dataclass(frozen=True)
class Ensemble:
    processes: Hyperparameters
    log_weights: Floats  # (h,), up to a constant
    of_proxies_alone: Bools  # (h,): which processes ignore the scenario


def choose_ensemble(prior: Prior, observed: Observed) -> Ensemble:
    rng = np.random.default_rng(len(observed.z))
    processes = prior.draw(_DRAWS, rng)
    if not observed.z.any():
        return Ensemble(processes[:_KEPT], np.zeros(_KEPT), np.zeros(_KEPT, dtype=bool))
    scores = observed.log_marginal_likelihood(processes)
    # Draws seldom hit on the few features that matter among many. A fit by gradients does.
    if len(observed.z) >= _RESULTS_FOR_A_FIT:
        lengths = fitted_kernel(observed.x, observed.z - observed.z.mean()).lengths
        refitted = prior.with_lengths(processes[np.resize(highest(scores, _KEPT), _REFITTED)], lengths, rng)
        processes, scores = (
            processes.join(refitted),
            np.r_[scores, observed.log_marginal_likelihood(refitted)],
        )
    best = highest(scores, _KEPT)
    processes, logs = processes[best], _TEMPERING * scores[best]
    if not observed.signals.variance.shape[1]:
        return Ensemble(processes, logs, np.zeros(_KEPT, dtype=bool))
    simple = prior.proxies_alone(_OF_PROXIES_ALONE, rng)
    scores = observed.log_marginal_likelihood(simple)
    best = highest(scores, _KEPT_OF_PROXIES_ALONE)
    logs = np.r_[logs, _TEMPERING * scores[best]]
    return Ensemble(processes.join(simple[best]), logs, np.arange(len(logs)) >= _KEPT)
