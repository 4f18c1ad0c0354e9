"""A failure rate with its interval, from plain draws or from draws of known, unequal probability.

Each guided draw gives an unbiased estimate: the failures already known, plus the model's figure for the rest, plus
the model's error at the drawn scenario times the importance weight. The rate is a weighted mean of these, by a
schedule that is fixed in advance. Its interval is a betting confidence sequence, which holds whenever one stops.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, betaincinv, logsumexp

from orchestrator.model.luck import LUCK, least_mean, log_growth, runs_lacking
from orchestrator.scenarios.domain import Bools, Floats

# The failure rate, from the runs that were drawn at random. `tail` is the chance that is left on each side.


@dataclass(frozen=True)
class Rate:
    """A share of scenarios that fail, with an interval."""

    estimate: float
    low: float
    high: float

    def within(self, low: float, high: float) -> "Rate":
        """Cut to what is known for certain."""
        return Rate(*np.clip([self.estimate, self.low, self.high], low, high).tolist())


def exact_rate(failures: float, runs: float, unresolved: float = 0, tail: float = LUCK) -> Rate:
    """The Clopper-Pearson interval. Unresolved runs pass for its low end and fail for its high end."""
    passes = runs - failures
    low = betaincinv(failures, passes + unresolved + 1, tail) if failures else 0.0
    high = betaincinv(failures + unresolved + 1, passes, 1 - tail) if passes else 1.0
    return Rate(failures / runs, float(low), float(high))


def rate_by_weight(failed: Bools, weights: Floats, unresolved: float = 0, tail: float = LUCK) -> Rate:
    """From one run (n,) of each scenario on a noisy target. Unequal weights make them worth fewer runs (Kish's number).

    `unresolved` is the weight of the scenarios with no verdict.
    """
    worth = weights.sum() / (weights @ weights)  # in runs, of a unit of weight
    failures, passes = (float(worth * weights[some].sum()) for some in (failed, ~failed))
    return exact_rate(failures, failures + passes, worth * unresolved, tail)


def anytime_rate(failures: int, runs: int, unresolved: int, tail: float) -> Rate:
    """As `exact_rate`, but by bets. It is wider, and holds however often one looks before one stops."""
    low, least_passing = (
        least_mean((np.arange(runs + unresolved) < count).astype(float), tail)
        for count in (failures, runs - failures)
    )
    return Rate(failures / runs, low, 1 - least_passing)


def runs_to_bet_under(level: float, failures: int, runs: int, tail: float) -> int | None:
    """As `runs_to_show`, for `anytime_rate`."""
    gains, counts = np.array([-1, level / (1 - level)]), np.array([failures, runs - failures])
    return runs_lacking(np.repeat(gains, counts), counts @ log_growth(gains) / runs, tail)


def runs_to_show(level: float, failures: int, runs: int, tail: float = LUCK) -> int | None:
    """About how many more random runs would bring `high` under `level`, if they fail as often as these; or None."""
    for more in np.unique(np.geomspace(1, 1e9, 400).astype(int)).tolist():
        total = runs + more
        expected = failures * total / runs
        if expected < total and betaincinv(expected + 1, total - expected, 1 - tail) < level:
            return int(more)
    return None


# The failure rate from draws of known, unequal probability. It is unbiased whatever the model gets wrong.
#
# Scenarios are drawn one at a time and not put back. Each draw gives an estimate of its own (Des Raj's, with
# the model as a control variate): the failures already known, the model's figure for the rest, and the model's
# error at the drawn scenario times its importance weight. The interval is a betting one: a rate is ruled out
# once bets against it, placed before each draw, have multiplied their stake by 1 ÷ `tail`.


_FRAME_PART = 0.08  # of each tail, which allows for the frame being a sample itself
_STAKES = 0.98 * 0.5 ** np.arange(8)  # the shares of their capital that the bettors stake at each draw
_CAPITAL = 0.55 ** np.arange(8)  # that each starts with, relative to the first
_BOLD_CAPITAL = np.r_[
    5, _CAPITAL[1:]
]  # for bets on passing, as draws are guided only where failures are rare
_MOST_WEIGHT, _WEIGHT_PER_DRAW = 5.0, 0.25


@dataclass(frozen=True)
class Draw:
    """A scenario that left the frame, by a draw or by a search. All but `failed` was fixed before it ran."""

    share: float  # of service, that this scenario stands for
    failed: bool | None  # None where it has no verdict
    weight: float = 0.0  # its share over its probability of being drawn; 0 where it was chosen
    guided: bool = False  # by the model, rather than drawn as in service
    max_weight: float = 0.0  # of any scenario that might have come instead
    chance: float = 0.0  # of failure here, by the model
    expected: float = 0.0  # the failing share that the model expected among the scenarios still in the frame
    max_weighted_chance: float = 0.0


@dataclass(frozen=True)
class PlainStart:
    """The plain draws after which it was decided to guide the rest, of so many `planned` in all."""

    runs: int
    failures: int
    unresolved: int
    planned: int

    def tail_left(self, rate: float, events: int, tail: float) -> float:
        """For a test that the rate of these events is over `rate`: the chance that plain draws would go on to show it.

        Guided draws may spend just that, so the interval holds whatever led to the choice (Müller and Schäfer 2004).
        """
        beyond = bdtrc(np.arange(-1, self.planned + 1), self.planned, rate)  # the chance of at least so many
        needed = int(np.argmax(beyond <= tail))
        part = (tail - beyond[needed]) / max(beyond[needed - 1] - beyond[needed], 1e-300)
        rest = self.planned - self.runs
        sure, nearly = bdtrc(np.clip(needed - events - np.array([1, 2]), -1, rest), rest, rate)
        return float(sure + part * (nearly - sure))


@dataclass(frozen=True)
class _Estimates:
    """Each draw's own estimate (n,), and the least and the greatest that it could have been."""

    values: Floats
    least: Floats
    most: Floats
    stakes: Floats  # (bettors, n)
    capital: Floats  # (bettors,)
    draw_weights: Floats  # in the estimate; later guided draws weigh more, since the model learns as it goes

    @staticmethod
    def of(draws: Sequence[Draw], unresolved_fail: bool, start: PlainStart | None) -> "_Estimates":
        failed = np.array([unresolved_fail if d.failed is None else d.failed for d in draws], dtype=float)
        share, weight, chance, expected, max_weight, max_weighted_chance = (
            np.array([getattr(draw, name) for draw in draws])
            for name in ("share", "weight", "chance", "expected", "max_weight", "max_weighted_chance")
        )
        centre, drawn = np.r_[0, np.cumsum(share * failed)[:-1]] + expected, weight > 0
        values = centre + weight * (failed - chance)
        guided = np.array([draw.guided for draw in draws])
        draw_weights = np.where(
            guided, np.minimum(1 + _WEIGHT_PER_DRAW * np.cumsum(guided), _MOST_WEIGHT), 1.0
        )
        draw_weights, betting = draw_weights[drawn], (np.cumsum(guided) >= bool(start))[drawn]
        # A second set of bettors holds back while the model is young, as its first draws seldom hit a rare failure.
        stakes = np.vstack(
            [np.outer(_STAKES, betting * scale) for scale in (1, (draw_weights / _MOST_WEIGHT) ** 2)]
        )
        draw_weights = draw_weights * betting
        least, most = centre - max_weighted_chance, centre + max_weight
        return _Estimates(
            values[drawn], least[drawn], most[drawn], stakes, np.tile(_CAPITAL, 2), draw_weights
        )

    @property
    def of_passing(self) -> "_Estimates":
        """Every draw speaks for passing, so no bettor holds back."""
        stakes = self.stakes[: len(_STAKES)]
        return _Estimates(
            1 - self.values, 1 - self.most, 1 - self.least, stakes, _BOLD_CAPITAL, self.draw_weights
        )

    def log_gains(self, rate: float) -> Floats:
        """(bettors, n): what each draw does to the capital of one who bets that the truth is above `rate`."""
        ratio = np.maximum(self.values - self.least, 0) / np.maximum(rate - self.least, 1e-12)
        return np.log1p(self.stakes * (ratio - 1))

    def wins(self, log_gains: Floats, tail: float) -> bool:
        """By Ville's inequality, fair bets get this far with a chance of at most `tail`."""
        return tail > 0 and bool(logsumexp(log_gains, b=self.capital / self.capital.sum()) >= -math.log(tail))

    def lower_bound(self, tail_at: Callable[[float], float]) -> float:
        low, high = 0.0, 1.0
        for _ in range(40):
            middle = (low + high) / 2
            ruled_out = self.wins(self.log_gains(middle).sum(1), tail_at(middle))
            low, high = (middle, high) if ruled_out else (low, middle)
        return low


def _tail_at(frame: int, tail: float, start: PlainStart | None, *, passing: bool) -> Callable[[float], float]:
    tail *= 1 - _FRAME_PART * bool(frame)
    if not start:
        return lambda rate: tail
    events = start.runs - start.failures - start.unresolved if passing else start.failures
    return lambda rate: start.tail_left(rate, events, tail)


def _beyond_frame(low: float, frame: int, tail: float) -> float:
    """Clopper-Pearson's lower bound on all scenarios, given one on a frame that was drawn from them."""
    count = low * frame
    if frame and count >= 1:
        return float(betaincinv(count, frame - count + 1, _FRAME_PART * tail))
    return low * (not frame)


def weighted_rate(
    draws: Sequence[Draw], frame: int, tail: float = LUCK, start: PlainStart | None = None
) -> Rate:
    """`frame` is the size of the sample that was drawn from, or 0 if that was all scenarios.

    One draw at least must have a verdict. Those without one pass for `low` and fail for `high`. With a `start`, the
    draws before the first guided one enter only the interval, through that.
    """
    as_pass, as_fail = _Estimates.of(draws, False, start), _Estimates.of(draws, True, start)
    low = _beyond_frame(as_pass.lower_bound(_tail_at(frame, tail, start, passing=False)), frame, tail)
    high = 1 - _beyond_frame(
        as_fail.of_passing.lower_bound(_tail_at(frame, tail, start, passing=True)), frame, tail
    )
    drawn = [draw for draw in draws if draw.weight > 0]
    weights = as_pass.draw_weights * [draw.failed is not None for draw in drawn]
    weights /= weights.sum() * max(1 - sum(draw.share for draw in draws if draw.failed is None), 1e-12)
    estimate = float(weights @ as_pass.values)
    if estimate <= 0:  # the model's correction overshot, so the failures that were drawn speak alone
        estimate = float(weights @ [draw.weight * bool(draw.failed) for draw in drawn])
    estimate = min(estimate, 1.0)
    return Rate(estimate, min(low, estimate), max(high, estimate))


def draws_to_show(
    level: float, draws: Sequence[Draw], frame: int, tail: float = LUCK, start: PlainStart | None = None
) -> int | None:
    """About how many more draws would bring `high` under `level`, if they go as the later half has; or None."""
    passing = _Estimates.of(draws, True, start).of_passing
    rate = min(2 * (1 - level) - _beyond_frame(1 - level, frame, tail), 1)
    gains = passing.log_gains(rate)
    pace = gains[:, gains.shape[1] // 2 :].mean(1)
    if pace.max() <= 0:
        return None
    counts, left = (
        np.unique(np.geomspace(1, 1e9, 400).astype(int)),
        _tail_at(frame, tail, start, passing=True)(rate),
    )
    return next((count for count in counts.tolist() if passing.wins(gains.sum(1) + count * pace, left)), None)
