"""The scale on which scores are modelled, and what a score says on it."""

from dataclasses import dataclass

import numpy as np

from orchestrator.scenarios.domain import Floats

_LARGEST = 1e300  # so that no difference of two scores overflows
_LEAP = 3
_ROUNDING = 1e-12  # scores that differ by less than this share of their size are equal


def _jumps(y: Floats, threshold: float) -> bool:
    """Whether the score leaps at failure, as a tilt does when a robot falls. Then only the verdict is smooth.

    Most failures lie much farther past the limit than the passes lie short of it, or than they lie apart.
    """
    failures = y[y >= threshold]
    low, high = np.quantile(failures, [0.25, 0.75])
    return bool(len(failures) > 1 and (low - threshold) / _LEAP > max(threshold - y.min(), high - low))


@dataclass(frozen=True)
class Warp:
    """z = asinh((y − edge) / width) / spread: linear near the edge, logarithmic far from it, with a spread of 1.

    The edge is where failure begins, or the score that came nearest to that. Verdicts become −1 and 1.
    """

    edge: float
    width: float
    spread: float
    verdicts: bool  # the scores say pass or fail, and nothing of how nearly

    @staticmethod
    def of(y: Floats, threshold: float) -> "Warp":
        y = y.clip(-_LARGEST, _LARGEST)
        levels, counts = np.unique(y, return_counts=True)
        failing = levels >= threshold
        mixed = failing.any() and not failing.all()
        if not mixed and (not len(y) or np.ptp(levels) <= _ROUNDING * np.abs(levels).max()):
            return Warp(threshold, 1.0, 1.0, verdicts=True)
        if mixed and (len(levels) == 2 < len(y) or _jumps(y, threshold)):
            return Warp(threshold, 1.0, 1.0, verdicts=True)
        edge = float(np.clip(threshold, levels[0], levels[-1]))
        if mixed and counts[failing][0] > 1:  # scores come in steps, and the edge lies between two
            edge = float(levels[~failing][-1] / 2 + levels[failing][0] / 2)
        gaps = np.abs(y - edge)
        width = 2 * float(np.median(gaps[gaps > 0]))
        return Warp(edge, width, float(Warp(edge, width, 1.0, verdicts=False)(y).std()), verdicts=False)

    def __call__(self, y: Floats) -> Floats:
        if self.verdicts:
            return np.where(y >= self.edge, 1.0, -1.0)
        with np.errstate(over="ignore"):
            ratio = (np.clip(y, -_LARGEST, _LARGEST) - self.edge) / self.width
        return np.asarray(np.arcsinh(ratio.clip(-_LARGEST, _LARGEST)) / self.spread)

    def inverse(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(np.sinh(z * self.spread) * self.width + self.edge)


class Scores:
    """The target's scores y (n,) as evidence on a latent margin z.

    A score gives z itself, or only a bound on it. A verdict says on which side of 0 it lies. A score that several
    runs share at the passing or the failing end, such as a capped distance or a gap of 0, says "this far or more".
    """

    def __init__(self, y: Floats, threshold: float) -> None:
        self.warp = warp = Warp.of(y, threshold)
        levels, counts = np.unique(y, return_counts=True)
        failed = y >= threshold
        mixed = bool(failed.any() and not failed.all())
        self.all_equal = warp.verdicts and not mixed
        self._floor, self._ceiling, self._half_step = -np.inf, np.inf, 0.0
        if warp.verdicts:
            self._floor, self._ceiling = np.nextafter(threshold, -np.inf), threshold
        else:
            if counts[0] > 1 and levels[0] < threshold:
                self._floor = levels[0]
            if counts[-1] > 1 and levels[-1] >= threshold:
                self._ceiling = levels[-1]
            if 2 * len(levels) <= len(y):
                self._half_step = float(np.diff(warp(levels)).min()) / 2
        self.side = 1.0 * (y >= self._ceiling) - (y <= self._floor)
        """(n,): 1 where the margin is `z` or more, −1 where it is `z` or less, and 0 where it is `z`."""
        self.z = self._margins(y)
        self.threshold = 0.0 if mixed or warp.verdicts else float(warp(np.array([threshold]))[0])
        """The margin at which failure begins."""

    def _margins(self, y: Floats) -> Floats:
        return np.zeros(len(y)) if self.warp.verdicts else self.warp(y)

    def least(self, y: Floats) -> Floats:
        """The least margin (m,) that would give each score. Where scores come in steps, each stands for a range."""
        return np.where(y <= self._floor, -np.inf, self._margins(y) - self._half_step)

    def greatest(self, y: Floats) -> Floats:
        return np.where(y >= self._ceiling, np.inf, self._margins(y) + self._half_step)
