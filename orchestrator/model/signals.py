"""What the proxies say about a scenario, whether or not they have run it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from orchestrator.model.evidence import Lookup, Results, share_below
from orchestrator.model.gp import Kernel, Posterior, fit_kernels, location_and_scale, subsample_keeping_worst
from orchestrator.scenarios.domain import Floats, Points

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
