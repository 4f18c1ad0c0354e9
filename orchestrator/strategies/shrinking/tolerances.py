"""The chance that a failure survives a move, from the runs made around it alone.

It needs no score and no proxy, so it guides a shrink where the failure model knows little. A hypothesis gives
each feature a *tolerance*: how far it can be moved alone before the failure is gone. An idle feature's is
infinite. Moves of several features add up as in an ellipsoid, which lies between a box and a slanted edge.
"""

import numpy as np

from orchestrator.domain import Bools, Floats

DRAWN, KEPT = 30_000, 400  # hypotheses
EXPECTED_CAUSES = 2.5  # how many features a failure is expected to depend on
MAX_CAUSE_SHARE = 0.6  # with few features, each may still be idle
FLUKE = 0.01  # the weight left to a hypothesis for each run that it gets wrong


def chance_of_surviving(
    moves: Floats, reach: Floats, tried: Floats, survived: Bools, rng: np.random.Generator
) -> Floats:
    """For each of the `moves` (m, features), the share (m,) of the fitting hypotheses under which it still fails.

    A tolerance is uniform up to the feature's `reach` (features,). `tried` (n, features) are the moves made so far.
    """
    shape = (DRAWN, len(reach))
    matters = rng.random(shape) < min(MAX_CAUSE_SHARE, EXPECTED_CAUSES / max(1, int((reach > 0).sum())))
    tolerances = np.maximum(reach, 1e-3) * (1 - rng.random(shape))
    curvatures = np.where(matters, tolerances**-2, 0.0)
    mistakes = ((curvatures @ tried.T**2 <= 1) != survived).sum(axis=1)
    weights = FLUKE ** (mistakes - mistakes.min())
    fitting = curvatures[rng.choice(DRAWN, KEPT, p=weights / weights.sum())]
    return np.asarray((moves**2 @ fitting.T <= 1).mean(axis=1))
