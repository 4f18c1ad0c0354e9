"""What a run is worth. Each function values m candidates; all its arrays are (m,).

`chance` is the failure model's. `novelty` is 1 for the kind of failure that has been seen least.
Distances are 1 between two random scenarios.
"""

from enum import Enum

import numpy as np

from orchestrator.scenarios.domain import Bools, Floats

_SPACING = 0.4  # the power of the distance from other failures
_DEPTH = 5  # how far inside the edge a run is placed
_UNFORESEEN = 0.03  # the chance of a failure of which the model has no sign
_AT_A_PEAK = 0.5  # that chance where a proxy has a local maximum
_CAUTION = 4
_PAIRED = 1.3  # what a scenario is worth more if the earlier build ran it


class Aim(Enum):
    WORST = "worst"
    EDGE = "edge"
    ELSEWHERE = "elsewhere"
    SWEEP = "sweep"
    FOLLOW_UP = "follow up"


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


def sweep(old_chance: Floats, paired: Bools, untested: Floats) -> Floats:
    """(1 − old chance)² · untested: evenly over all that the earlier build passed, for a sign of a regression.

    A scenario that the earlier build ran is `paired`, and worth more, since it shows a change directly.
    """
    return (1 - old_chance) ** 2 * np.where(paired, _PAIRED, 1) * untested


def follow_up(chance: Floats, old_chance: Floats, to_run: Floats) -> Floats:
    """rise² (1 − chance) · distance: towards the greatest rise in the chance of failure, and then along its edge."""
    return (np.maximum(chance - old_chance, 0) + 1e-6) ** 2 * (1 - chance) * to_run
