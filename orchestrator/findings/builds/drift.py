"""Whether a target's scores move with time, and how much of a difference between two builds that could explain."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orchestrator.analysis.luck import beyond_luck, trend_gains
from orchestrator.domain import Floats, Ints

_DEVIATIONS = 2  # standard errors by which the drift may exceed its estimate
_MARGIN = 2  # on the drift, for a rig that wears unevenly and for the noise of the two scores


class Drift:
    """Time is counted in runs: the old build's, and then the new build's."""

    def __init__(self, severity: Floats, repeated: Sequence[Ints], pairs: Sequence[tuple[int, int]]) -> None:
        """`severity` (n,) is by time. `repeated` has the times of each scenario that one build ran more than once,
        and `pairs` the time of the old and the new build's first run of each scenario that both ran.
        """
        self._unit = float(np.abs(severity).max(initial=0.0)) or 1.0  # so that no square overflows
        severity = severity / self._unit
        self._severity, self._repeated = severity, repeated
        self._pairs = np.array(sorted(pairs, key=lambda pair: pair[1] - pair[0]), dtype=np.int64).reshape(
            -1, 2
        )
        self._differences = severity[self._pairs[:, 1]] - severity[self._pairs[:, 0]]

    def direction(self, random_runs: Sequence[Floats] = ()) -> int:
        """1 if scores are shown to worsen with time, -1 if to improve, and else 0.

        The evidence is that repeats rise, that the builds differ more the more runs lie between them, and that
        `random_runs` rise: series of scores, in order, whose scenarios were drawn at random.
        """
        steps = np.concatenate([[], *(trend_gains(self._severity[times]) for times in self._repeated)])
        if len(steps) > 1 and not steps.any():
            return 0
        within = np.r_[steps, trend_gains(self._differences)]
        # The scenarios of random runs differ too, so their ranks may say little, and would only water the rest down.
        sources = within, np.concatenate([within, *map(trend_gains, random_runs)])
        return next((sign for sign in (1, -1) for gains in sources if beyond_luck(sign * gains)), 0)

    def allowance(self, sign: int, lag: int) -> float:
        """The greatest rise (`sign` 1) or fall (-1) over `lag` runs that is put down to drift.

        Drift moves all scenarios, so it is small if three in four have hardly moved, or if repeats show no slope.
        """
        slope, error = self._slope
        least, most = ((sign * slope + side * _DEVIATIONS * error) * lag for side in (-1, 1))
        shift = float(np.quantile(sign * self._differences, 0.75))
        return _MARGIN * max(0.0, least, min(most, shift)) * self._unit

    @cached_property
    def _slope(self) -> tuple[float, float]:
        """Of severity on time within scenarios, and its standard error.

        With no repeats, it is taken within each build's runs of the shared scenarios. They differ so much that only
        the estimate is of use.
        """
        groups = self._repeated or list(self._pairs.T)
        t = np.concatenate([times - times.mean() for times in groups])
        rises = (self._severity[times] - self._severity[times[0]] for times in groups)
        y = np.concatenate([rise - rise.mean() for rise in rises])
        if not t.any():
            return 0.0, 0.0
        slope, freedom = t @ y / (t @ t), max(len(t) - len(groups) - 1, 1)
        error = np.sqrt(((y - slope * t) ** 2).sum() / freedom / (t @ t))
        return float(slope), float(error) if self._repeated else 0.0
