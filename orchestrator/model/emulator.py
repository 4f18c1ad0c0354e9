"""What a proxy says about any scenario, whether or not it has run it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from orchestrator.model import network
from orchestrator.model.calibration import whitening
from orchestrator.model.evidence import Cache, Evidence, Lookup, Results, rank_correlation, share_below
from orchestrator.model.gp import Kernel, Posterior, fit_kernels, subsample_keeping_worst
from orchestrator.model.luck import LUCK
from orchestrator.model.settings import ModelSettings
from orchestrator.model.warp import Warp
from orchestrator.scenarios.domain import Domain, Floats, Ints, Points

_KERNEL_ROWS = 160  # to which a Gaussian process's lengths are fitted
_LEAST_SKILL, _LEAST_PAIRS = 0.1, 8
_FIRST_SETTINGS, _SCANNED_ROWS = 48, 20_000
_SETTING_SPREAD = (
    0.07  # a quarter of a parameter's, as the posterior's settings differ little in their effect
)
_CHECKED_ROWS = 4096  # on which the networks' error is measured


@dataclass(frozen=True)
class Reading:
    """What one proxy and its emulator give for m scenarios, on the scale of its own `Warp`."""

    smooth: Floats  # (m,): what its other runs predict
    residual: Floats  # (m,): how much worse its own run came out, and 0 where it has none
    deviation: Floats  # (m,): the standard deviation of that residual where it has no run, and else 0; with `unsettled`
    slope: Floats  # (m, d): the gradient of `smooth`
    unsettled: Floats | float = 0.0  # (m,): a calibrated proxy's standard deviation over its posterior


def _skill(z: Floats, left_out: Floats) -> float:
    """The cross-validated R²."""
    return float(1 - np.mean((z - left_out) ** 2) / (z.var() + 1e-12))


def _p_of_no_correlation(a: Floats, b: Floats) -> float:
    """Spearman's test, in the normal approximation."""
    return float(2 * ndtr(-abs(rank_correlation(a, b)) * np.sqrt(len(a) - 1)))


class _ProcessEmulator:
    """A Gaussian process, for a proxy with few runs."""

    def __init__(self, results: Results, threshold: float) -> None:
        self.warp = Warp.of(results.y, threshold)
        rows = subsample_keeping_worst(results.y, network.FIRST_STAGE)
        z = self.warp(results.y)
        self._mean = z.mean()
        self._posterior = Posterior(
            _kernel_of(results, threshold), results.points.x[rows], z[rows] - self._mean, np.float32
        )
        left_out = self._posterior.leave_one_out()
        self._left_out = Lookup(Results(results.points[rows], left_out))
        self.skill = _skill(z[rows], left_out + self._mean)

    def __call__(self, points: Points, own: Floats) -> Reading:
        smooth, variance = self._posterior.predict(points.x)
        left_out = self._left_out(points)
        smooth = np.where(np.isnan(left_out), smooth, left_out) + self._mean
        deviation = np.sqrt(variance + self._posterior.kernel.noise)
        return Reading(smooth, own - smooth, deviation, self._posterior.gradient(points.x))


def _kernel_of(results: Results, threshold: float) -> Kernel:
    # A prefix that grows in steps: most rounds then meet the same rows, and reuse the fit.
    count = len(results)
    y = results.y[: count if count < 16 else int(16 * 1.3 ** int(np.log(count / 16) / np.log(1.3)))]
    z, rows = Warp.of(y, threshold)(y), subsample_keeping_worst(y, _KERNEL_ROWS)
    return _fitted_kernel(results.points.x[rows].astype(np.float64).tobytes(), (z - z.mean())[rows].tobytes())


@lru_cache(maxsize=16)
def _fitted_kernel(x: bytes, z: bytes) -> Kernel:
    scores = np.frombuffer(z)
    return fit_kernels(np.frombuffer(x).reshape(len(scores), -1), scores, [np.ones(len(scores), dtype=bool)])[
        0
    ]


class _NetworkEmulator:
    """Networks on the first `runs` results. Their spread is the emulator's uncertainty."""

    def __init__(self, results: Results, runs: int, threshold: float, cache: Cache | None) -> None:
        self.warp = Warp.of(results.y[:runs], threshold)
        self._networks = network.trained(results, runs, threshold, cache)
        rows = slice(0, runs, -(-runs // _CHECKED_ROWS))
        points = results.points[rows]
        unseen = self._networks(points.x)[0][network.left_out_by(points), np.arange(len(points))]
        z = self.warp(results.y[rows])
        self.skill = _skill(z, network.expected_verdict(unseen) if self.warp.verdicts else unseen)
        self._noise = np.average((z - unseen) ** 2, weights=self._networks.edge_weights(points.x))

    def __call__(self, points: Points, own: Floats) -> Reading:
        outputs, slope = self._networks(points.x, slopes=True)
        # At a scenario that the proxy has run, only one member has not seen the answer.
        unseen = outputs[network.left_out_by(points), np.arange(len(points))]
        output = np.where(np.isnan(own), outputs.mean(0), unseen)
        if not self.warp.verdicts:
            return Reading(output, own - output, np.sqrt(outputs.var(0) + self._noise), slope)
        expected, flattening = network.expected_verdict(output), 1 / np.sqrt(1 + output**2)
        deviation = np.sqrt(outputs.var(0) * flattening**2 + 1 - expected**2)
        return Reading(np.arcsinh(output), own - expected, deviation, slope * flattening[:, None])


class _JointInputs:
    """A calibrated proxy is emulated over scenario and setting, so that no run goes stale as the posterior moves.

    Settings are whitened by those of the first runs, which never change, so the networks' stages stay valid.
    """

    def __init__(self, results: Results) -> None:
        assert results.physics
        settings = results.physics.settings
        first = settings[
            np.sort(np.unique(settings[:_SCANNED_ROWS], axis=0, return_index=True)[1])[:_FIRST_SETTINGS]
        ]
        first = first if len(first) > 2 * settings.shape[1] else results.physics.draws
        self._mean, self._whiten = first.mean(0), whitening(first)
        self.of_runs = Points.at(np.hstack([results.points.x, self._scaled(settings)]))
        self._centre = self._scaled(results.physics.centre[None])
        self.covariance = np.atleast_2d(np.cov(self._scaled(results.physics.draws).T))
        last = len(results) - 1 - results.points[::-1].new_places(results.points[:0])
        self._rows = Lookup(Results(results.points[last], last.astype(float)))

    def _scaled(self, settings: Floats) -> Floats:
        return np.asarray(0.5 + _SETTING_SPREAD * np.arcsinh((settings - self._mean) @ self._whiten / 3) * 3)

    def at_centre(self, points: Points) -> Points:
        return Points.at(np.hstack([points.x, np.repeat(self._centre, len(points), axis=0)]))

    def last_runs(self, points: Points) -> Ints:
        """The place of each scenario's last run, or -1."""
        return np.nan_to_num(self._rows(points), nan=-1).astype(np.int64)


def has_networks(results: Results, domain: Domain) -> bool:
    """Where most of a pool has been run there is little to emulate, and a Gaussian process smooths better."""
    return network.FIRST_STAGE <= len(results) < domain.size / 2


class Emulator:
    """One proxy's results, and a model that fills the gaps between them."""

    def __init__(self, results: Results, evidence: Evidence, settings: ModelSettings) -> None:
        self._lookup, self._results, runs = Lookup(results), results, len(results)
        self._joint = _JointInputs(results) if results.physics else None
        if self._joint:
            results = Results(self._joint.of_runs, results.y)
        if runs >= network.FIRST_STAGE and not settings.every_proxy_run:
            runs = network.whole_stage(runs)
        many = settings.networks and has_networks(results, evidence.domain)
        self._model = (
            _NetworkEmulator(results, runs, evidence.threshold, evidence.cache)
            if many and results.y[:runs].min() < results.y[:runs].max()
            else _ProcessEmulator(results, evidence.threshold)
        )
        self.warp = self._model.warp

    def is_noise(self, target: Results) -> bool:
        """Whether its results are unpredictable from the scenario, and uncorrelated with the target's."""
        y = self._lookup(target.points)
        own, theirs = y[~np.isnan(y)], target.y[~np.isnan(y)]
        if self._model.skill > _LEAST_SKILL or len(own) < _LEAST_PAIRS or theirs.min() == theirs.max():
            return False
        return bool(own.min() == own.max() or _p_of_no_correlation(own, theirs) > LUCK)

    def rank(self, points: Points) -> Floats:
        """The share (m,) of this proxy's results that are milder than each scenario's, or NaN."""
        y = self._lookup(points)
        return np.where(np.isnan(y), np.nan, share_below(y, np.sort(self._results.y)))

    def __call__(self, points: Points) -> Reading:
        if self._joint:
            return self._calibrated(points, self._joint)
        y = self._lookup(points)
        known = ~np.isnan(y)
        read = self._model(points, np.where(known, self.warp(y), np.nan))
        return Reading(read.smooth, np.where(known, read.residual, 0), read.deviation * ~known, read.slope)

    def _calibrated(self, points: Points, joint: _JointInputs) -> Reading:
        """At the posterior's centre. A run with another setting is moved there along the emulator's slope."""
        dims, wanted, rows = points.x.shape[1], joint.at_centre(points), joint.last_runs(points)
        read, known = self._model(wanted, np.full(len(points), np.nan)), rows >= 0
        smooth, residual = read.smooth.copy(), np.zeros(len(points))
        if known.any():
            made = joint.of_runs[rows[known]]
            then = self._model(made, self.warp(self._results.y[rows[known]]))
            rise = ((then.slope + read.slope[known]) / 2 * (wanted.x[known] - made.x)).sum(1)
            smooth[known], residual[known] = then.smooth + rise, then.residual
        unsettled = np.sqrt(((read.slope[:, dims:] @ joint.covariance) * read.slope[:, dims:]).sum(1))
        deviation = np.hypot(read.deviation * ~known, unsettled)
        return Reading(smooth, residual, deviation, read.slope[:, :dims], unsettled)
