"""An ensemble of pairs of Gaussian processes. In each pair, the target's margin is the greater of the two.

Each pair draws hyperparameters from their prior, and climbs the marginal likelihood while tied to that draw. So
the ensemble is a rough sample of their posterior (randomised maximum a posteriori; Pearce et al. 2020). Results
enter by expectation propagation (Rasmussen and Williams 2006, section 3.6).

Of the h processes, process i is paired with process i + h/2.
"""

from copy import copy
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import expit, log_ndtr

from orchestrator.model.gp import inverse_cholesky, matern, matern_slope, squared_distances
from orchestrator.scenarios.domain import Floats, Ints

_ANCHOR = 0.6  # a draw has this share of the prior's spread
_RATE = 0.4  # of Adam, on logarithms
_SWEEPS = 8  # of expectation propagation, once the hyperparameters are fixed
_JITTER = 1e-4  # of a process's variance, which single precision needs
_ROWS_AT_ONCE = 256


def either(chances: Floats) -> Floats:
    """From each process's chance (h, m) of passing some level, the chance (m,) that the margin does."""
    first, second = np.split(chances, 2)
    return np.asarray((first + second - first * second).mean(0))


@dataclass(frozen=True)
class Inputs:
    """What the processes know of m scenarios."""

    guess: Floats  # (m,): of the margin
    linear: Floats  # (m, l): for the linear terms
    curved: Floats  # (m, c): for the Matérn term

    def __getitem__(self, rows: slice | Ints) -> "Inputs":
        return Inputs(self.guess[rows], self.linear[rows], self.curved[rows])


@dataclass(frozen=True)
class Hyperparameters:
    """Of h processes, each of which is trust · guess − depth + linear terms + a Matérn term + noise."""

    trust: Floats  # (h, 1)
    depth: Floats  # (h, 1)
    noise: Floats  # (h, 1): a variance, like the next two
    curved: Floats  # (h, 1)
    linear: Floats  # (h, l)
    weights: Floats  # (h, c): inverse squared lengths

    def flat(self) -> Floats:
        return np.hstack([getattr(self, field.name) for field in fields(self)])

    def like(self, flat: Floats) -> "Hyperparameters":
        ends = np.cumsum([getattr(self, field.name).shape[1] for field in fields(self)])
        return Hyperparameters(*np.split(flat, ends[:-1], axis=1))

    def mean(self, inputs: Inputs) -> Floats:
        return np.asarray(self.trust * inputs.guess - self.depth)

    def stretched(self, inputs: Inputs) -> np.ndarray:
        """(h, m, c). In single precision, since the search spends most of its time on these."""
        return np.asarray(inputs.curved.astype(np.float32) * np.sqrt(self.weights[:, None], dtype=np.float32))

    def covariance(self, a: Inputs, b: Inputs, correlation: np.ndarray | None = None) -> Floats:
        """(h, m, n), without the noise. The caller may have the Matérn term's `correlation` already."""
        if correlation is None:
            correlation = matern(squared_distances(self.stretched(a), self.stretched(b)))
        out = (a.linear * self.linear[:, None]) @ b.linear.T
        out += correlation * self.curved[:, None].astype(np.float32)
        return np.asarray(out)


@dataclass(frozen=True)
class Prior:
    """Log-normal. Each has one row for the first process of a pair, and one for the second."""

    medians: Hyperparameters
    spreads: Hyperparameters  # the standard deviations of the logarithms
    groups: Ints  # for each column of `flat()`. Those of one group rise and fall together.


@dataclass(frozen=True)
class Observed:
    """The target's n results, as `Scores` gives them."""

    inputs: Inputs
    z: Floats
    side: Floats
    doubt: Floats  # the variance of `inputs.guess`, where a proxy has not run the scenario

    def __getitem__(self, rows: Ints) -> "Observed":
        return Observed(self.inputs[rows], self.z[rows], self.side[rows], self.doubt[rows])


class _Sites:
    """For each process, a Gaussian observation that stands in for each result. At first, the first explains all."""

    def __init__(self, observed: Observed, pairs: int) -> None:
        self._observed, side = observed, observed.side
        self.mean = np.repeat([observed.z + side, observed.z - 2], pairs, axis=0)
        self.variance = np.repeat([np.abs(side), np.full(len(side), 10.0)], pairs, axis=0)

    def solve(self, values: Hyperparameters, covariance: Floats) -> tuple[Floats, Floats]:
        """With K the covariance of the sites: a root W (h, n, n) of K⁻¹ = WᵀW, and K⁻¹ times their residuals."""
        observed, diagonal = self._observed, np.arange(len(self._observed.z))
        noise = values.noise + _JITTER * (1 + values.curved) + values.trust**2 * observed.doubt
        matrices = covariance.copy()
        matrices[:, diagonal, diagonal] += noise + self.variance
        root = np.stack([inverse_cholesky(matrix) if len(diagonal) else matrix for matrix in matrices])
        white = root @ (self.mean - values.mean(observed.inputs))[:, :, None]
        return root, (white.swapaxes(1, 2) @ root)[:, 0]

    def left_out(self, root: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation (h, n) of each process at each result, given all the other results."""
        precision = np.einsum("hij,hij->hj", root, root)
        return self.mean - pull / precision, np.sqrt(np.maximum(1 / precision - self.variance, _JITTER))

    def update(self, root: Floats, pull: Floats) -> None:
        """Halfway to the sites that match each process's moments, given that result too.

        Either this process gave the result, and equals z or is over the bound; or it lies under z.
        """
        mean, deviation = self.left_out(root, pull)
        side, partner = self._observed.side, np.roll(np.arange(len(mean)), len(mean) // 2)
        t = np.clip((self._observed.z - mean) / deviation, -20, 20)
        log_density, log_under, log_over = -(t * t + np.log(2 * np.pi)) / 2, log_ndtr(t), log_ndtr(-t)
        log_gives = np.where(side, log_over, log_density - np.log(deviation))
        log_odds = log_gives + np.where(side, 0, log_under[partner]) - log_under - log_gives[partner]
        gave = expit(log_odds) * (side >= 0)
        # The first two moments, in standard deviations.
        under, over = -np.exp(log_density - log_under), np.exp(log_density - log_over)
        shift = gave * np.where(side, over, t) + (1 - gave) * under
        square = gave * np.where(side, 1 + t * over, t * t) + (1 - gave) * (1 + t * under)
        before = deviation**2 / (deviation**2 + self.variance)
        narrowing = (before + np.clip(1 - square + shift**2, 1e-3, 1)) / 2
        self.mean = mean + (before * (self.mean - mean) + shift * deviation) / 2 / narrowing
        self.variance = deviation**2 * (1 / narrowing - 1)


def fit(prior: Prior, observed: Observed, pairs: int, steps: int) -> Hyperparameters:
    """The draws have a fixed seed, so that the result is a function of the results alone."""
    groups, sites = prior.groups, _Sites(observed, pairs)
    medians, spreads = (np.repeat(part.flat(), pairs, axis=0) for part in (prior.medians, prior.spreads))
    spreads = spreads[:, np.unique(groups, return_index=True)[1]]
    anchors = _ANCHOR * spreads * np.random.default_rng(0).standard_normal(spreads.shape)
    logs, momentum, size = anchors.copy(), np.zeros_like(anchors), np.zeros_like(anchors)
    for step in range(1, steps + 1 if len(observed.z) else 0):
        values = prior.medians.like(medians * np.exp(logs[:, groups]))
        by_group = np.stack([np.bincount(groups, row) for row in _slope(values, observed, sites).flat()])
        slope = by_group - (logs - anchors) / spreads**2
        momentum += (slope - momentum) / min(step, 3)
        size += (slope**2 - size) / min(step, 10)
        logs += _RATE * (1 - 0.7 * step / steps) * momentum / np.sqrt(size + 1e-4)
    return prior.medians.like(medians * np.exp(logs[:, groups]))


def _slope(values: Hyperparameters, observed: Observed, sites: _Sites) -> Hyperparameters:
    """The gradient of the log marginal likelihood by the logarithms. The same solve moves the sites on."""
    inputs = observed.inputs
    stretched = values.stretched(inputs)
    squared = squared_distances(stretched, stretched)
    correlation = matern(squared)
    root, pull = sites.solve(values, values.covariance(inputs, inputs, correlation))
    sites.update(root, pull)
    by_covariance = (pull[:, :, None] * pull[:, None] - root.swapaxes(1, 2) @ root) / 2
    by_correlation = (by_covariance * values.curved[:, None]).astype(np.float32)
    by_squared = by_correlation * matern_slope(squared)
    by_stretched = by_squared.sum(2, keepdims=True) * stretched - by_squared @ stretched
    return Hyperparameters(
        trust=values.trust * (pull @ inputs.guess)[:, None],
        depth=-values.depth * pull.sum(1, keepdims=True),
        noise=values.noise * np.einsum("hii->h", by_covariance)[:, None],
        curved=np.einsum("hij,hij->h", by_correlation, correlation)[:, None],
        linear=values.linear * (by_covariance @ inputs.linear * inputs.linear).sum(1),
        weights=2 * (stretched * by_stretched).sum(1),
    )


class Processes:
    """The processes, conditioned on the results."""

    def __init__(self, values: Hyperparameters, observed: Observed) -> None:
        self.values, self._known = values, observed.inputs
        sites = _Sites(observed, len(values.trust) // 2)
        covariance = values.covariance(self._known, self._known)
        for _ in range(_SWEEPS):
            sites.update(*sites.solve(values, covariance))
        root, self._pull = sites.solve(values, covariance)
        self._root = root.swapaxes(1, 2)
        self.left_out = sites.left_out(root, self._pull)
        """The mean and standard deviation (h, n) of each process at each result, given all the other results."""

    def first_pair(self) -> "Processes":
        pair, rows = copy(self), [0, len(self._pull) // 2]
        pair.values, pair._pull, pair._root = (
            self.values.like(self.values.flat()[rows]),
            self._pull[rows],
            self._root[rows],
        )
        return pair

    def linear_part(self, inputs: Inputs) -> Floats:
        """(h, m): the posterior mean, less its Matérn term."""
        coefficients = self.values.linear * (self._pull @ self._known.linear)
        return np.asarray(self.values.mean(inputs) + coefficients @ inputs.linear.T)

    def _conditioned(self, inputs: Inputs) -> tuple[Floats, Floats]:
        cross = self.values.covariance(inputs, self._known)
        return self.values.mean(inputs) + (cross @ self._pull[:, :, None])[..., 0], cross @ self._root

    def predict(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Each process's mean and variance (h, m) in one run, with the noise."""
        variance = self.values.linear @ inputs.linear.T**2 + self.values.curved
        mean = np.empty_like(variance)
        for start in range(0, len(inputs.guess), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            mean[:, rows], explained = self._conditioned(inputs[rows])
            variance[:, rows] -= np.einsum("hmn,hmn->hm", explained, explained)
        return mean, np.maximum(variance, _JITTER) + self.values.noise

    def sample(self, inputs: Inputs, count: int, doubt: Floats, rng: np.random.Generator) -> Floats:
        """`count` joint draws (count, m) of the margin in one run each. `doubt` (h, m) adds to the noise."""
        means, explained = self._conditioned(inputs)
        sizes, directions = np.linalg.eigh(
            self.values.covariance(inputs, inputs) - explained @ explained.swapaxes(1, 2)
        )
        smooth, rough = rng.standard_normal((2, len(means), -(-2 * count // len(means)), means.shape[1]))
        draws = smooth * np.sqrt(sizes.clip(0))[:, None] @ directions.swapaxes(1, 2)
        draws += means[:, None] + rough * np.sqrt(self.values.noise + doubt)[:, None]
        return np.asarray(np.maximum(*np.split(draws, 2)).swapaxes(0, 1).reshape(-1, means.shape[1])[:count])
