"""The one test for luck: a bet against "no difference", which holds whenever one stops (Waudby-Smith and Ramdas 2024).

Each run gives a *gain* of -1 or more, whose mean is at most 0 if there is no difference. A bettor who stakes the
share λ of their wealth on each run ends with ∏(1 + λ·gain). The wealth is the mean of that over λ in (0, 1).
"""

import math
from collections.abc import Sequence

import numpy as np

from orchestrator.scenarios.domain import Bools, Floats

LUCK = 0.025  # the most that luck may account for, in each direction
_STAKES = (np.arange(200) + 0.5) / 200
_MOST_WINS = 1000

Gains = Floats | Sequence[float]


def _log_wealths(gains: Gains) -> Floats:
    values, counts = np.unique(np.asarray(gains, dtype=np.float64), return_counts=True)
    return np.asarray(np.log1p(np.outer(_STAKES, values)) @ counts)


def _enough(log_wealths: Floats) -> Bools:
    """The last axis is over the stakes."""
    return np.asarray(np.logaddexp.reduce(log_wealths, axis=-1) >= math.log(len(_STAKES) / LUCK))


def beyond_luck(gains: Gains) -> bool:
    """By Ville's inequality, the wealth gets to 1 / LUCK by luck with a chance of at most LUCK."""
    return bool(_enough(_log_wealths(gains)))


def gains_against(chance: float, absent: Bools) -> Floats:
    """The gains (n,) of a fair bet against an event that has at least this chance in each run."""
    return np.where(absent, chance / (1 - chance), -1.0)


def wins_lacking(gains: Gains, chance: float) -> int:
    """How many more runs, none of which has an event of this chance, would take the gains beyond luck."""
    win = np.log1p(_STAKES * chance / (1 - chance))
    enough = _enough(_log_wealths(gains) + np.outer(np.arange(_MOST_WINS), win))
    return int(enough.argmax()) if enough.any() else _MOST_WINS


def trend_gains(values: Floats) -> Floats:
    """Each value's rank among those before it, from -1 to 1. Their mean is 0 if the order is random."""
    return np.array([np.sign(values[n] - values[:n]).mean() for n in range(1, len(values))])
