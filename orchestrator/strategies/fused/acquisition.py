"""What a run is worth. Each function values m candidates; all its arrays are (m,).

`chance` is the failure model's. `novelty` is 1 for the kind of failure that has been seen least.
Distances are 1 between two random scenarios.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from orchestrator.model.settings import FOR_A_SEARCH, ModelSettings
from orchestrator.scenarios.domain import Bools, Floats

_CAUTION = 4
_PAIRED = 2  # what a scenario is worth more if the earlier build ran it


@dataclass(frozen=True)
class SearchConstants:
    """An ablation changes one of these. A campaign always has the defaults."""

    model: ModelSettings = FOR_A_SEARCH
    spacing: float = 0.4  # the power of the distance from other failures
    depth: float = 3  # how far inside the edge a run is placed
    elsewhere: float = 1 / 3  # the share of the target's runs that look for a new mode
    at_a_peak: float = 0.5  # the chance of a failure where a proxy has a local maximum
    identify: float = 0.5  # the most of a batch that serves to identify a calibrated proxy's values
    changeover: float = 2.0  # how many times better a run must be, to earn a batch's first long changeover
    generations: int = 4  # of the search for the worst scenario
    alternatives: bool = True  # with no proxy, each part of a formula such as `a implies b` has its own model
    from_runs: bool = True  # with no proxy, that search also steps from the runs that came nearest to failing
    steps: bool = True  # from the failures, as candidates for mapping
    surprises: bool = True  # those steps start more often from a run that the model did not foresee
    keeps_varied: bool = True  # a pool's failures are spread at least as widely as those of random runs
    keeps_up: bool = True  # a pool is mapped only while the search leads `proxy-top`


class Aim(Enum):
    WORST = "worst"
    EDGE = "edge"
    ELSEWHERE = "elsewhere"
    SPREAD = "spread"
    IDENTIFY = "identify"
    SWEEP = "sweep"
    FOLLOW_UP = "follow up"


def runnable(error_chance: Floats) -> Floats:
    """(1 − chance of an error)⁴, by which every aim's value is multiplied. Scores often worsen towards errors."""
    return (1 - error_chance) ** _CAUTION


def worst(chance: Floats, novelty: Floats, to_failure: Floats, spacing: float) -> Floats:
    """chance · novelty · distance^0.4: the surest failure, unless it would repeat one."""
    return (chance + 1e-300) * novelty * (to_failure + 1e-3) ** spacing


def edge(chance: Floats, novelty: Floats, to_run: Floats, depth: float) -> Floats:
    """chance³ (1 − chance) · √novelty · distance: just inside the predicted edge, where no run is near.

    It peaks at a chance of 3/4, so most such runs fail, and each tells where the failing region ends.
    """
    return chance**depth * (1 - chance) * np.sqrt(novelty) * to_run


def elsewhere(chance: Floats, at_peak: Floats, to_failing_region: Floats, to_run: Floats) -> Floats:
    """chance · distance from the failing region² · distance from any run: where a new mode may be.

    The chance is raised by 0.5 at a proxy's local maximum, which may be a mode that the proxy underrates.
    """
    return (chance + at_peak) * to_failing_region**2 * to_run


def identify(chance: Floats, unsettled: Floats, to_run: Floats) -> Floats:
    """chance (1 − chance) · share of that doubt · distance: where the verdict hangs on a proxy's uncertain values."""
    return chance * (1 - chance) * unsettled * to_run


def spread(chance: Floats, apart: Floats, to_failure: Floats) -> Floats:
    """chance · how much nearer this would bring the failures still to find to one that was found.

    The candidates are a fair sample, and `apart` (m, k) holds their distances from the first k of them.
    """
    some = apart.shape[1]
    return np.asarray(chance * (np.maximum(to_failure[:some] - apart, 0) @ chance[:some]))


def hunt(doubt: Floats, old_chance: Floats, paired: Bools) -> Floats:
    """doubt · (1 − old chance)²: where the earlier build passed, and it is most open whether a regression reaches.

    A scenario that the earlier build ran is `paired`, and worth more, since it shows a change directly.
    """
    return (doubt + 1e-9) * (1 - old_chance) ** 2 * np.where(paired, _PAIRED, 1)
