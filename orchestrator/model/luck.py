"""The one test for luck: a bet against "no difference", which holds whenever one stops (Waudby-Smith and Ramdas 2024).

Each run gives a *gain* of -1 or more, whose mean is at most 0 if there is no difference. A bettor who stakes the
share λ of their wealth on each run ends with ∏(1 + λ·gain). The wealth is the mean of that over λ in (0, 1).
`luck` is the most that luck may account for, in each direction.
"""

from collections.abc import Sequence

import numpy as np

from orchestrator.scenarios.domain import Bools, Floats

LUCK = 0.025  # at the default confidence
STAKES = (np.arange(200) + 0.5) / 200
_MOST_WINS = 1000
_MOST_HEDGED = 0.9  # of a bettor's wealth, that a hedged bet may lose

Gains = Floats | Sequence[float]


def _log_wealths(gains: Gains) -> Floats:
    values, counts = np.unique(np.asarray(gains, dtype=np.float64), return_counts=True)
    return np.asarray(np.log1p(np.outer(STAKES, values)) @ counts)


def wealth(log_wealths: Floats) -> Floats:
    """The last axis is over the stakes."""
    return np.asarray(np.exp(np.minimum(log_wealths, 300)).mean(-1))


def beyond_luck(gains: Gains, luck: float = LUCK) -> bool:
    """By Ville's inequality, the wealth gets to 1 / `luck` by luck with a chance of at most `luck`."""
    return bool(wealth(_log_wealths(gains)) * luck >= 1)


def log_growth(gains: Floats) -> Floats:
    """(..., stakes): what one run of each of several bets does to their wealth."""
    return np.asarray(np.log1p(gains[..., None] * STAKES))


def hedged_log_growth(gains: Floats, guesses: Floats, others: Floats) -> Floats:
    """The same with a control variate: a guess of each gain, and the guesses (..., m) for m other, independent runs.

    One bet is on what the gain has over its guess, and a second on the others' mean. Their expected returns are
    1 + λ(gain - guess) and 1 + λ·guess, whose product is at most 1 if the gain's mean is at most 0. So a wrong guess
    costs power, and never adds to the luck. A guess is cut to where no bettor can lose all.
    """
    most = np.maximum(_MOST_HEDGED / STAKES - 1, 0)
    own, mean = np.clip(guesses[..., None], -1, most), np.clip(others[..., None], -1, most).mean(-2)
    return np.asarray(np.log1p(STAKES * (gains[..., None] - own)) + np.log1p(STAKES * mean))


def least_mean(values: Floats, luck: float) -> float:
    """The lowest mean that bets on these values (n,), each from 0 to 1, don't rule out."""
    low, high = 0.0, float(values.mean()) if len(values) else 0.0
    for _ in range(30 if high else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if beyond_luck(values / middle - 1, luck) else (low, middle)
    return low


def gains_against(chance: float, absent: Bools) -> Floats:
    """The gains (n,) of a fair bet against an event that has at least this chance in each run."""
    return np.where(absent, chance / (1 - chance), -1.0)


def wins_lacking(gains: Gains, chance: float, luck: float = LUCK) -> int:
    """How many more runs, none of which has an event of this chance, would take the gains beyond luck."""
    win = np.log1p(STAKES * chance / (1 - chance))
    enough = wealth(_log_wealths(gains) + np.outer(np.arange(_MOST_WINS), win)) * luck >= 1
    return int(enough.argmax()) if enough.any() else _MOST_WINS


def runs_lacking(gains: Gains, coming: Floats, luck: float) -> int | None:
    """About how many more runs would take the gains beyond luck, if each does as well as the mean of `coming`.

    `coming` (stakes,) is the logarithm of that growth. None if no number would.
    """
    counts = np.unique(np.geomspace(1, 1e9, 800).astype(int))
    enough = wealth(_log_wealths(gains) + np.outer(counts, coming)) * luck >= 1
    return int(counts[enough.argmax()]) if enough.any() else None


def trend_gains(values: Floats) -> Floats:
    """Each value's rank among those before it, from -1 to 1. Their mean is 0 if the order is random."""
    return np.array([np.sign(values[n] - values[:n]).mean() for n in range(1, len(values))])
