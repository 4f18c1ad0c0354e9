"""The race: for each pair of candidates, a bet that one does better than the other on the same scenes.

A candidate is dropped once the mean wealth of the bets against it is beyond luck. For the best one those bets are all
fair or worse, so it is dropped with a chance of at most `luck`, however many there are and whenever one looks.
"""

from typing import Literal

import numpy as np

from orchestrator.model.luck import STAKES, hedged_log_growth, log_growth, runs_lacking, wealth
from orchestrator.scenarios.domain import Bools, Floats

Verdict = Literal["best", "equivalent", "undecided"]
_FIRST_TRUST, _ITS_WEIGHT = (
    0.5,
    0.25,
)  # in a proxy's differences, and the sum of their squares that outweighs it


class Race:
    """Scores go from 0 to 1, and higher is better. `tolerance` is on that scale."""

    def __init__(self, count: int, tolerance: float, luck: float) -> None:
        self._tolerance, self._luck = tolerance, luck
        self.alive: Bools = np.ones(count, dtype=bool)
        self.dropped_after: dict[int, int] = {}  # scenes, by candidate
        self.scenes = 0  # up to the verdict
        self._leads = np.zeros((count, count, len(STAKES)))  # log wealth of "i beats j"
        self._close = self._leads.copy()  # and of "i beats j by under the tolerance"
        self._shown_close: Bools = np.eye(count, dtype=bool)
        self._products, self._squares = _FIRST_TRUST * _ITS_WEIGHT, _ITS_WEIGHT

    @property
    def verdict(self) -> Verdict:
        if self.alive.sum() == 1:
            return "best"
        return "equivalent" if self._shown_close[np.ix_(self.alive, self.alive)].all() else "undecided"

    @property
    def trust(self) -> float:
        """How much of a proxy's difference the target's has shown so far."""
        return float(np.clip(self._products / self._squares, 0, 1))

    def add(
        self, low: Floats, high: Floats, guess: Floats | None = None, others: Floats | None = None
    ) -> None:
        """One scene. Each score (k,) lies from `low` to `high`, and is NaN for a candidate that wasn't run.

        `guess` (k,) has a proxy's scores on this scene, and `others` (m, k) those on further, independent ones.
        """
        if self.verdict != "undecided":
            return
        self.scenes += 1
        ran = self.alive & ~np.isnan(low)
        i, j = np.nonzero(np.outer(ran, ran) & ~np.eye(len(ran), dtype=bool))
        least, most, room = low[i] - high[j], high[i] - low[j], 1 - self._tolerance
        if guess is None or others is None:
            self._leads[i, j] += log_growth(least)
            self._close[i, j] += log_growth((self._tolerance - most) / room) if self._tolerance else 0
        else:
            trust, lead = self.trust * len(others) / (len(others) + 1), guess[i] - guess[j]
            own, rest = trust * lead, trust * (others[:, i] - others[:, j]).T
            self._leads[i, j] += hedged_log_growth(least, own, rest)
            if self._tolerance:
                self._close[i, j] += hedged_log_growth(
                    (self._tolerance - most) / room, -own / room, -rest / room
                )
            self._products += float(lead @ (least + most)) / 4
            self._squares += float(lead @ lead) / 2
        self._judge()

    def _judge(self) -> None:
        rivals = len(self.alive) - 1
        against = (wealth(self._leads).sum(0) - 1) / rivals
        beaten = self.alive & (against * self._luck >= 1)
        if (beaten == self.alive).all():
            beaten[np.where(self.alive, against, np.inf).argmin()] = False
        self.alive = self.alive & ~beaten
        self.dropped_after |= dict.fromkeys(np.flatnonzero(beaten).tolist(), self.scenes)
        if self._tolerance:
            self._shown_close |= wealth(self._close) * self._luck >= rivals


def scenes_to_show(difference: float, count: int, luck: float) -> int | None:
    """About how many it takes between verdicts that are as noisy as can be: near even, and unrelated on a scene."""
    win, loss = ((1 + difference) / 2) ** 2, ((1 - difference) / 2) ** 2
    return runs_lacking([], np.array([win, loss]) @ log_growth(np.array([1.0, -1.0])), luck / (count - 1))


def detectable_difference(scenes: int, count: int, luck: float) -> float | None:
    """The least that `scenes_to_show` allows for, to the next percent."""
    steps = (step / 100 for step in range(1, 101))
    return next((step for step in steps if (scenes_to_show(step, count, luck) or np.inf) <= scenes), None)
