"""A Gaussian process with a Matérn-5/2 kernel and a length per dimension. It needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.optimize import minimize

from orchestrator.scenarios.domain import Bools, Floats, Ints


def squared_distances(a: np.ndarray, b: np.ndarray) -> Floats:
    """(..., m, n) from a (..., m, d) and b (..., n, d). One matrix product, so quick at any d."""
    out = a @ (-2 * b).swapaxes(-1, -2)
    out += np.einsum("...i,...i->...", a, a)[..., :, None]
    out += np.einsum("...i,...i->...", b, b)[..., None, :]
    return np.maximum(out, 0, out=out)


def matern(squared: Floats) -> Floats:
    """The Matérn-5/2 correlation at squared distances, measured in lengths."""
    # In place, since this is where the processes spend their time: (1 + r + r²/3) · exp(−r).
    out = squared * 5
    r = np.sqrt(out)
    out *= 1 / 3
    out += r
    out += 1
    out *= np.exp(np.negative(r, out=r), out=r)
    return out


def matern_slope(squared: Floats) -> Floats:
    """The derivative of `matern` by the squared distance."""
    r = np.sqrt(5 * squared)
    return -5 / 6 * (1 + r) * np.exp(-r)


def location_and_scale(y: Floats) -> tuple[float, float]:
    """The mean and standard deviation of y (n,), with a usable scale for constant and for huge scores."""
    size = float(np.abs(y).max(initial=0.0))
    if size == 0:
        return 0.0, 1.0
    spread = float(np.std(y / size))
    return size * float(np.mean(y / size)), size * (spread if spread > 1e-12 else 1.0)


_ROWS_AT_ONCE = 128
_OWN_LENGTHS_UP_TO = 64  # above this many dimensions all share one length: the data cannot tell them apart


@dataclass(frozen=True)
class Kernel:
    """variance * Matérn(distance / lengths), and independent noise of variance `noise`."""

    lengths: Floats
    variance: float
    noise: float

    def __call__(self, a: Floats, b: Floats) -> Floats:
        """The covariance (m, n) without the noise."""
        return self.variance * matern(squared_distances(a / self.lengths, b / self.lengths))


def inverse_cholesky(covariance: Floats) -> Floats:
    """The lower-triangular W (n, n) with W.T @ W the inverse of `covariance`."""
    upper = cholesky(covariance.T, check_finite=False)
    return lapack.dtrtri(upper, overwrite_c=True)[0].T


def negative_log_evidence(logs: Floats, x: Floats, y: Floats, masks: Sequence[Bools]) -> tuple[float, Floats]:
    """For a sum of kernels, each on the rows of its mask: the value, and its gradient by `logs`.

    logs (kernels, d + 2) holds each kernel's log lengths, log variance and log noise.
    """
    covariance = np.zeros((len(y), len(y)))
    parts = []
    for row, mask in zip(np.exp(logs), masks, strict=True):
        block = (slice(None), slice(None)) if mask.all() else np.ix_(mask, mask)
        scaled = x[mask] / row[:-2]
        squared = squared_distances(scaled, scaled)
        signal = row[-2] * matern(squared)
        covariance[block] += signal + row[-1] * np.eye(len(scaled))
        parts.append((row, block, scaled, squared, signal))
    whiten = inverse_cholesky(covariance)
    white = whiten @ y
    weights = whiten.T @ white
    by_covariance = 0.5 * (whiten.T @ whiten - np.outer(weights, weights))
    gradient = np.empty_like(logs)
    for out, (row, block, scaled, squared, signal) in zip(gradient, parts, strict=True):
        by_block = by_covariance[block]
        by_squared = by_block * matern_slope(squared) * row[-2]
        out[:-2] = -4 * (by_squared.sum(1) @ scaled**2 - ((by_squared @ scaled) * scaled).sum(0))
        out[-2:] = (by_block * signal).sum(), row[-1] * np.trace(by_block)
    return float(0.5 * white @ white - np.log(np.diag(whiten)).sum()), gradient


def fit_kernels(x: Floats, y: Floats, masks: Sequence[Bools]) -> list[Kernel]:
    """The most probable kernels, one for each mask, whose sum explains standardised y (n,).

    The lengths' prior grows with the data's extent, and so with √d (after Hvarfner et al. 2024).
    """
    dims = x.shape[1]
    extent = max(float(np.sqrt(2 * x.var(0).sum())), 0.1)
    own = dims if dims <= _OWN_LENGTHS_UP_TO else 1
    centre = np.tile(np.log([*[0.7 * extent] * own, 1.0, 0.03]), (len(masks), 1))
    centre[1:, -2] = np.log(0.3)
    width = np.array([*[2.0] * own, 1.0, 2.0])
    tied = np.r_[np.arange(dims) % own, own, own + 1]

    def loss(flat: Floats) -> tuple[float, Floats]:
        offsets = flat.reshape(centre.shape)
        value, slope = negative_log_evidence((centre + offsets)[:, tied], x, y, masks)
        gradient = np.stack([np.bincount(tied, row) for row in slope]) + offsets / width**2
        return value + 0.5 * float(((offsets / width) ** 2).sum()), gradient.ravel()

    bounds = [*[(-4.0, 4.0)] * own, (-5.0, 3.0), (-6.0, 4.0)] * len(masks)
    options = {"maxfun": 30, "ftol": 1e-4}
    best = minimize(loss, np.zeros(centre.size), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    values = np.exp(centre + best.x.reshape(centre.shape))[:, tied]
    return [Kernel(row[:-2], float(row[-2]), float(row[-1])) for row in values]


def subsample_keeping_worst(y: Floats, count: int) -> Ints:
    """At most `count` places in y: a third its highest values, the rest evenly spaced among the others."""
    if len(y) <= count:
        return np.arange(len(y))
    order = np.argsort(-y, kind="stable")
    top = count // 3
    return np.sort(np.r_[order[:top], order[np.linspace(top, len(y) - 1, count - top).astype(int)]])


class Posterior:
    """A zero-mean process with a given kernel, conditioned on x (n, d) and y (n,)."""

    def __init__(self, kernel: Kernel, x: Floats, y: Floats, precision: type = np.float64) -> None:
        self.kernel, self.x, self._y, self._precision = kernel, x, y, precision
        self._whiten = inverse_cholesky(kernel(x, x) + kernel.noise * np.eye(len(x)))
        self._weights = self._whiten.T @ (self._whiten @ y)
        self._origin = x.mean(0)
        self._stretched = self._stretch(x)
        self._quick_whiten: np.ndarray = (kernel.variance * self._whiten.T).astype(precision)

    def _stretch(self, x: Floats) -> np.ndarray:
        return ((x - self._origin) / self.kernel.lengths).astype(self._precision, copy=False)

    def predict(self, x: Floats) -> tuple[Floats, Floats]:
        """The mean (m,) and the variance (m,), without the noise, at x (m, d)."""
        mean, explained = np.empty(len(x)), np.empty(len(x))
        for start in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            cross = matern(squared_distances(self._stretch(x[rows]), self._stretched))
            white = cross @ self._quick_whiten
            mean[rows], explained[rows] = cross @ self._weights, np.einsum("ij,ij->i", white, white)
        mean *= self.kernel.variance
        return mean, np.maximum(self.kernel.variance - explained, 0)

    def leave_one_out(self) -> Floats:
        """The mean (n,) at each fitted point, given all the others."""
        return self._y - self._weights / (self._whiten**2).sum(0)

    def gradient(self, x: Floats) -> Floats:
        """The slope (m, d) of the mean."""
        slopes = np.empty(x.shape)
        for start in range(0, len(x), _ROWS_AT_ONCE):
            at = self._stretch(x[start : start + _ROWS_AT_ONCE])
            pull = matern_slope(squared_distances(at, self._stretched)) * self._weights
            slopes[start : start + _ROWS_AT_ONCE] = pull.sum(1)[:, None] * at - pull @ self._stretched
        return 2 * self.kernel.variance * slopes / self.kernel.lengths
