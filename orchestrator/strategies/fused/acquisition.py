"""What a run is worth. Each function values m candidates; all its arrays are (m,).

`chance` is the failure model's. `novelty` is 1 for the kind of failure that has been seen least.
Distances are 1 between two random scenarios.
"""

from enum import Enum

import numpy as np

from orchestrator.domain import Bools, Floats

_SPACING = 0.4  # the power of the distance from other failures
_DEPTH = 5  # how far inside the edge a run is placed
_UNFORESEEN = 0.03  # the chance of a failure of which the model has no sign
_AT_A_PEAK = 0.5  # that chance where a proxy has a local maximum
_CAUTION = 4


class Aim(Enum):
    WORST = "worst"
    EDGE = "edge"
    ELSEWHERE = "elsewhere"
    REGRESSION = "regression"


def runnable(error_chance: Floats) -> Floats:
    """(1 − chance of an error)⁴, by which every aim's value is multiplied. Scores often worsen towards errors."""
    return (1 - error_chance) ** _CAUTION


def worst(chance: Floats, novelty: Floats, to_failure: Floats, variety: float) -> Floats:
    """chance · novelty · distance^0.4: the surest failure, unless it would repeat one."""
    return (chance + 1e-300) * novelty * (to_failure + 1e-3) ** (_SPACING * variety)


def edge(chance: Floats, novelty: Floats, to_run: Floats) -> Floats:
    """chance⁵ (1 − chance) · √novelty · distance: just inside the predicted edge, where no run is near.

    It peaks at a chance of 5/6, so most such runs fail, and each tells where the failing region ends.
    """
    return chance**_DEPTH * (1 - chance) * np.sqrt(novelty) * to_run


def elsewhere(chance: Floats, at_peak: Bools, to_failing_region: Floats, to_run: Floats) -> Floats:
    """(chance + 0.03) · distance from the failing region² · distance from any run: where a new mode may be.

    Without the constant, a model that is sure of itself would keep these runs beside the known edge.
    It is 0.5 at a proxy's local maximum, which may be a mode that the proxy underrates.
    """
    return (chance + np.where(at_peak, _AT_A_PEAK, _UNFORESEEN)) * to_failing_region**2 * to_run


def regression(chance: Floats, old_chance: Floats, paired: Bools, to_run: Floats) -> Floats:
    """(rise in the chance + 0.01) · (1 − old chance)⁴ · distance²: where the last build passed, and this one may not.

    Until some score rises, these runs spread evenly over all that passed. A scenario that the last build ran is
    `paired`, and worth more, since it shows a change directly.
    """
    import os
    e = os.environ.get
    rise = np.maximum(chance - old_chance, 0)
    return (rise + float(e("FL", .01))) * (1 - old_chance) ** 4 * np.where(paired, float(e("PA", 1.5)), 1) * to_run ** float(e("PW", 2))
