"""Chooses the failure model's processes, and weighs them by their marginal likelihood."""

from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri, softmax

from orchestrator.model.evidence import Lookup, Results, highest, share_below
from orchestrator.model.gp import (
    Kernel,
    Posterior,
    fit_kernels,
    location_and_scale,
    matern,
    squared_distances,
    subsample_keeping_worst,
)
from orchestrator.model.settings import LogNormal, ModelSettings
from orchestrator.scenarios.domain import Domain, Floats, Ints, Points

# What the proxies say about a scenario, whether or not they have run it.


SIGNALS = 3  # for each proxy
_TUNING_ROWS = 160


@dataclass(frozen=True)
class Signals:
    """For m scenarios and p proxies. All are on a scale of about one, and higher is worse."""

    values: (
        Floats  # (m, p, 3): the result's normal score, the standardised result, the neighbours' prediction
    )
    variance: Floats  # (m, p): the variance of the first two where they are guessed, else 0

    def __getitem__(self, rows: slice | np.ndarray) -> "Signals":
        return Signals(self.values[rows], self.variance[rows])


class ProxyModel:
    """One proxy's results, and a Gaussian process that fills the gaps between them."""

    def __init__(self, results: Results, conditioning_rows: int) -> None:
        self._lookup = Lookup(results)
        self._ordered = np.sort(results.y)
        self._centre, self._scale = location_and_scale(results.y)
        x, blend = results.points.x, self._scores(results.y).mean(1)
        self.kernel = _kernel_of(results)
        rows = subsample_keeping_worst(blend, conditioning_rows)
        self._posterior = Posterior(self.kernel, x[rows], blend[rows], np.float32)
        self._left_out = Lookup(Results(results.points[rows], self._posterior.leave_one_out()))
        order = np.argsort(blend[rows])
        self._blend, self._parts = blend[rows][order], self._scores(results.y[rows][order])

    def _scores(self, y: Floats) -> Floats:
        return _scores(y, self._ordered, self._centre, self._scale)

    def rank(self, points: Points) -> Floats:
        """The share (m,) of this proxy's results that are milder than each scenario's, or NaN."""
        y = self._lookup(points)
        return np.where(np.isnan(y), np.nan, share_below(y, self._ordered))

    def __call__(self, points: Points) -> tuple[Floats, Floats]:
        """This proxy's part of `Signals`: values (m, 3) and variance (m,)."""
        y = self._lookup(points)
        known = ~np.isnan(y)
        smooth, variance = self._posterior.predict(points.x)
        left_out = self._left_out(points)
        smooth = np.where(np.isnan(left_out), smooth, left_out)
        beyond = smooth - np.clip(smooth, self._blend[0], self._blend[-1])
        scores = np.stack([np.interp(smooth, self._blend, part) + beyond for part in self._parts.T], axis=1)
        scores[known] = self._scores(y[known])
        return np.c_[scores, smooth], np.where(known, 0, variance + self.kernel.noise)


def _scores(y: Floats, ordered: Floats, centre: float, scale: float) -> Floats:
    edge = 0.5 / len(ordered)
    normal = ndtri(np.clip(share_below(y, ordered), edge, 1 - edge))
    return np.c_[normal, 3 * np.arcsinh((y / scale - centre / scale) / 3)]


def _kernel_of(results: Results) -> Kernel:
    # A prefix that grows in steps: most rounds then meet the same rows, and reuse the fit.
    count = len(results)
    prefix = count if count < 16 else int(16 * 1.3 ** int(np.log(count / 16) / np.log(1.3)))
    if count > 300:
        prefix = 300 * 4 ** int(np.log(count / 300) / np.log(4))
    y = results.y[:prefix]
    blend = _scores(y, np.sort(y), *location_and_scale(y)).mean(1)
    rows = subsample_keeping_worst(blend, _TUNING_ROWS)
    return fitted_kernel(results.points.x[rows], blend[rows])


def fitted_kernel(x: Floats, y: Floats) -> Kernel:
    """For x (n, d) and standardised y (n,). It is remembered, since a round asks for the same fit thrice."""
    return _fit(x.tobytes(), y.tobytes())


@lru_cache(maxsize=16)
def _fit(x: bytes, y: bytes) -> Kernel:
    scores = np.frombuffer(y)
    rows = np.frombuffer(x).reshape(len(scores), -1)
    return fit_kernels(rows, scores, [np.ones(len(scores), dtype=bool)])[0]


def read_signals(proxies: list[ProxyModel], points: Points) -> Signals:
    shape = len(points), len(proxies)
    values, variance = np.zeros((*shape, SIGNALS)), np.zeros(shape)
    for place, proxy in enumerate(proxies):
        values[:, place], variance[:, place] = proxy(points)
    return Signals(values, variance)


# The hyperparameters of the failure model's Gaussian processes, and their prior.


_OFFSET_VARIANCE = 0.25  # of a process's constant term


@dataclass(frozen=True)
class Hyperparameters:
    """Of h processes on the scenario x and one number g = signals · mix, which stands for all the proxies."""

    mix: Floats  # (h, proxies, SIGNALS)
    trust: Floats  # (h,): the prior mean is trust · g
    linear: Floats  # (h,): the variances of the kernel's terms: linear in g,
    curved: Floats  # RBF in g,
    spatial: Floats  # Matérn in x,
    joint: Floats  # and the product of the last two
    noise: Floats
    g_length: Floats  # (h,)
    x_weights: Floats  # (h, d): inverse squared lengths

    def __len__(self) -> int:
        return len(self.trust)

    def __getitem__(self, rows: Ints | slice) -> "Hyperparameters":
        return Hyperparameters(*(getattr(self, field.name)[rows] for field in fields(self)))

    def join(self, other: "Hyperparameters") -> "Hyperparameters":
        return Hyperparameters(*(np.r_[getattr(self, f.name), getattr(other, f.name)] for f in fields(self)))

    def covariance(self, squared: np.ndarray, g: np.ndarray, other_g: np.ndarray) -> Floats:
        """From weighted squared distances in x and both ends' g. All have h as their first axis."""
        linear, curved, spatial, joint, length = (
            value.astype(squared.dtype).reshape(-1, *[1] * (squared.ndim - 1))
            for value in (self.linear, self.curved, self.spatial, self.joint, self.g_length)
        )
        # In place, since the search spends most of its time here.
        near_x = matern(squared)
        near_g = g / length - other_g / length
        near_g *= near_g
        near_g *= -0.5
        out = joint * near_x
        out += curved
        out *= np.exp(near_g, out=near_g)
        near_x *= spatial
        out += near_x
        out += linear * g * other_g
        out += _OFFSET_VARIANCE
        return out


def _log_normal(prior: LogNormal, count: int, rng: np.random.Generator) -> Floats:
    median, spread = prior
    return rng.lognormal(np.log(median), spread, count)


class Prior:
    """`proxy_lengths` holds the lengths (d,) that were fitted to each proxy's results."""

    def __init__(self, domain: Domain, proxy_lengths: list[Floats], settings: ModelSettings) -> None:
        self.settings = settings
        self._proxies = len(proxy_lengths)
        self._feature_of = np.zeros(domain.dims, dtype=int)
        for place, feature in enumerate(domain.features):
            self._feature_of[feature.columns] = place
        members = domain.members
        if members is None:
            self._variances = np.full(domain.dims, 1 / 12)
        else:
            self._variances = members.x[:: -(-len(members) // 2000)].var(0) + 1e-9
        relevance = np.mean([lengths**-2.0 for lengths in proxy_lengths] or [np.ones(domain.dims)], axis=0)
        self._log_proxy_relevance = np.log(relevance)

    def normalised(self, weights: Floats) -> Floats:
        """Weights (..., d) under which two random scenarios lie 1 apart, whatever the dimension."""
        return weights / (2 * weights @ self._variances)[..., None]

    def draw(self, count: int, rng: np.random.Generator) -> Hyperparameters:
        heeded = (rng.random(count) >= self.settings.useless) & (self._proxies > 0)
        mix = 1.5 * rng.standard_normal((count, self._proxies, SIGNALS))
        # Some features matter more than others, and those that matter to a proxy are likely to.
        log_weights = rng.uniform(0, 2, (count, 1)) * self._noise_by_feature(count, rng)
        borrowed = heeded * np.clip(rng.normal(0.5, 0.6, count), 0, 1)
        log_weights += borrowed[:, None] * self._log_proxy_relevance
        spatial = (
            _log_normal(prior, count, rng)
            for prior in (self.settings.spatial, self.settings.spatial_without_proxies)
        )
        return Hyperparameters(
            mix=softmax(mix, axis=(1, 2)) * heeded[:, None, None] if self._proxies else mix,
            trust=np.where(
                rng.random(count) < self.settings.reversed,
                -self.settings.trust,
                rng.normal(self.settings.trust, 0.25, count),
            ),
            linear=_log_normal(self.settings.linear, count, rng),
            curved=heeded * _log_normal(self.settings.curved, count, rng),
            spatial=np.where(heeded, *spatial),
            joint=heeded * _log_normal(self.settings.joint, count, rng),
            noise=1e-3 + _log_normal(self.settings.noise, count, rng),
            g_length=_log_normal(self.settings.g_length, count, rng),
            x_weights=self._x_weights(log_weights, rng),
        )

    def with_lengths(
        self, drawn: Hyperparameters, lengths: Floats, rng: np.random.Generator
    ) -> Hyperparameters:
        """The same processes, except that the features matter about as the fitted lengths (d,) say."""
        by_feature = np.bincount(self._feature_of, -2 * np.log(lengths)) / np.bincount(self._feature_of)
        log_weights = rng.uniform(0.5, 1, (len(drawn), 1)) * by_feature[self._feature_of]
        log_weights += 0.5 * self._noise_by_feature(len(drawn), rng)
        return replace(drawn, x_weights=self._x_weights(log_weights, rng))

    def proxies_alone(self, count: int, rng: np.random.Generator) -> Hyperparameters:
        """Processes under which the target is a noisy function of the proxies, wherever the scenario is."""
        return replace(
            self.draw(count, rng),
            spatial=np.full(count, 0.01),
            joint=np.zeros(count),
            noise=_log_normal(self.settings.noise_of_proxies_alone, count, rng),
        )

    def _noise_by_feature(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, d) standard normal, and equal over the columns of one category or embedding."""
        return rng.standard_normal((count, self._feature_of.max() + 1))[:, self._feature_of]

    def _x_weights(self, log_weights: Floats, rng: np.random.Generator) -> Floats:
        length = _log_normal(self.settings.x_length, len(log_weights), rng)
        return self.normalised(softmax(log_weights, axis=1)) / length[:, None] ** 2


# Weighing the processes.


DEGREES_OF_FREEDOM = 4  # of the prior on a process's amplitude, which is integrated out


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
                log_residual = np.log(DEGREES_OF_FREEDOM + white @ white)
                out[place] = -np.log(factor.diagonal()).sum() - power * log_residual
        return out


@dataclass(frozen=True)
class Ensemble:
    processes: Hyperparameters
    log_weights: Floats  # (h,), up to a constant


def choose_ensemble(prior: Prior, observed: Observed) -> Ensemble:
    rng, settings = np.random.default_rng(len(observed.z)), prior.settings
    processes = prior.draw(settings.drawn, rng)
    if not observed.z.any():
        return Ensemble(processes[: settings.kept], np.zeros(settings.kept))
    scores = observed.log_marginal_likelihood(processes)
    # Draws seldom hit on the few features that matter among many. A fit by gradients does.
    if len(observed.z) >= settings.results_for_a_fit:
        lengths = fitted_kernel(observed.x, observed.z - observed.z.mean()).lengths
        refitted = prior.with_lengths(
            processes[np.resize(highest(scores, settings.kept), settings.refitted)], lengths, rng
        )
        processes, scores = (
            processes.join(refitted),
            np.r_[scores, observed.log_marginal_likelihood(refitted)],
        )
    best = highest(scores, settings.kept)
    processes, logs = processes[best], settings.tempering * scores[best]
    if not observed.signals.variance.shape[1]:
        return Ensemble(processes, logs)
    simple = prior.proxies_alone(settings.of_proxies_alone, rng)
    scores = observed.log_marginal_likelihood(simple)
    best = highest(scores, settings.kept_of_proxies_alone)
    logs = np.r_[logs, settings.tempering * scores[best]]
    return Ensemble(processes.join(simple[best]), logs)
