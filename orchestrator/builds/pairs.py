"""The scenarios that two builds both ran: which verdicts changed, and whether that is luck or drift.

If the builds were the same, a run on the new one would give the old verdict with some chance. Each repeat that doesn't
is a won bet against that. The old build is seldom at hand, so the chance comes from its record: see `_old_chance`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orchestrator.model.evidence import Evidence, Results
from orchestrator.model.failure import FailureModel
from orchestrator.model.gp import squared_distances
from orchestrator.model.luck import LUCK, beyond_luck, gains_against, trend_gains, wins_lacking
from orchestrator.scenarios.domain import Bools, Domain, Floats, Ints, Points
from orchestrator.store.scores import MOST_REPEATS, RAREST_NOISE, Scores

_DEVIATIONS = 2  # standard errors by which the drift may exceed its estimate
_MARGIN = 2  # on the drift, for a rig that wears unevenly and for the noise of the two scores


class Drift:
    """Time is counted in runs: the old build's, and then the new build's."""

    def __init__(
        self, severity: Floats, repeated: Sequence[Ints], pairs: Sequence[tuple[int, int]], luck: float = LUCK
    ) -> None:
        """`severity` (n,) is by time. `repeated` has the times of each scenario that one build ran more than once,
        and `pairs` the time of the old and the new build's first run of each scenario that both ran.
        """
        self._unit = float(np.abs(severity).max(initial=0.0)) or 1.0  # so that no square overflows
        severity = severity / self._unit
        self._severity, self._repeated, self._luck = severity, repeated, luck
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
        return next(
            (sign for sign in (1, -1) for gains in sources if beyond_luck(sign * gains, self._luck)), 0
        )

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


SUREST = (
    3 / 4
)  # the chance of an old verdict, however well the old build's other runs back it. Four repeats rule it out.
EVEN = 1 / 2  # eight repeats rule it out
_DISTRUST = 3  # divides the odds that a model gives
_FOLDS = 10
_BESIDE = 4
_STEADY = 1 / 4  # of a change, the most by which repeats may differ on a steady target


@dataclass(frozen=True, eq=False)
class Change:
    """A scenario at which the new build gave the other verdict. Its runs are places in each build's `Scores`."""

    scenario: int
    old: Ints
    new: Ints
    first: int  # the new build's first run with the other verdict
    gap: float  # between that run's severity and the old build's
    held: Bools  # for each of the new build's other runs: it has that verdict too, and lies nearer to that score
    stands: bool  # a fix doesn't once any run has failed


class Direction:
    """The changes for the worse (`sign` 1) or for the better (-1), judged by the repeats on the new build."""

    def __init__(self, pairs: "Pairs", sign: int, *, near_misses: bool = False) -> None:
        """With `near_misses`, a change is a pass that has lost half of its margin."""
        self._pairs, self._sign, self._luck = pairs, sign, pairs.new.luck
        found = map(self._near_miss if near_misses else self._change, pairs.shared)
        self.changes = [change for change in found if change]
        self.by_scenario = {change.scenario: change for change in self.changes}
        self._backings: dict[int, float] = {}

    def _change(self, scenario: int) -> Change | None:
        pairs, worse = self._pairs, self._sign > 0
        old, new = pairs.old.by_scenario[scenario], pairs.new.by_scenario[scenario]
        other_verdict = pairs.new.failed[new] == worse
        if pairs.old.failed[old].any() == worse or not (other_verdict.any() if worse else other_verdict[0]):
            return None
        place = int(other_verdict.argmax())
        before, after = pairs.old_severity[old].max(), pairs.new_severity[new]
        gap = self._sign * (after[place] - before)
        held = np.delete(other_verdict & (self._sign * (after - before) > gap / 2), place)
        return Change(scenario, old, new, int(new[place]), gap, held, worse or bool(other_verdict.all()))

    def _near_miss(self, scenario: int) -> Change | None:
        pairs = self._pairs
        old, new = pairs.old.by_scenario[scenario], pairs.new.by_scenario[scenario]
        before = pairs.old_severity[old].max()
        rises = pairs.new_severity[new] - before
        if pairs.old.failed[old].any() or pairs.new.failed[new].any():
            return None
        if rises[0] < (pairs.new.requirement.threshold - before) / 2:
            return None
        return Change(scenario, old, new, int(new[0]), rises[0], rises[1:] > rises[0] / 2, stands=True)

    def _backing(self, change: Change) -> float:
        """How far the old build's other runs show that its result here was no fluke: its own repeats, or its model."""
        if change.scenario not in self._backings:
            pairs, verdicts = self._pairs, self._pairs.old.failed[change.old]
            if verdicts.all() != verdicts.any():
                chance = (verdicts.sum() - 0.5) / len(verdicts) / 2
            elif len(verdicts) > 2:
                chance = SUREST
            else:
                odds = pairs.odds_on_old(change.scenario, pairs.new_severity[change.first], self._sign)
                chance = odds / (odds + _DISTRUST)
                if pairs.spread > change.gap / 2:  # noise as large as this change has been seen
                    chance = min(EVEN, odds / (odds + _DISTRUST**2))
            self._backings[change.scenario] = float(np.clip(chance, RAREST_NOISE, SUREST))
        return self._backings[change.scenario]

    def _old_chance(self, change: Change) -> float:
        """That a run gives the old verdict, if the builds are the same. Luck that changed many verdicts is common."""
        backing, others = self._backing(change), len(self.changes) - 1
        # Where most failures recur, the few that don't look just like glitches, however rare those are.
        if self._sign < 0 and backing < EVEN and self._pairs.still_failing > len(self.changes):
            backing = 0.0
        return max(backing, others / len(self._pairs.old.by_scenario) / 2)

    def _own_chance(self, change: Change) -> float:
        """The same, once the builds are known to differ. It is lower only where the old build's own runs disagree."""
        verdicts = self._pairs.old.failed[change.old]
        return max(self._backing(change), EVEN if verdicts.all() == verdicts.any() else 0)

    def _gains(self, changes: Collection[Change]) -> Floats:
        parts = (gains_against(self._old_chance(c), c.held) for c in changes if len(c.held))
        return np.concatenate([[], *parts])

    def may_be_drift(self, change: Change) -> bool:
        pairs = self._pairs
        lag = len(pairs.old.runs) - int(change.old[0]) + change.first
        return not pairs.exact and change.gap <= pairs.drift.allowance(self._sign, lag)

    @cached_property
    def _repeats_show_it(self) -> bool:
        pairs, changes = self._pairs, [change for change in self.changes if not self.may_be_drift(change)]
        return (
            pairs.old.repeats_itself
            or pairs.new.repeats_itself
            or beyond_luck(self._gains(changes), self._luck)
        )

    @cached_property
    def _pairs_show_it(self) -> bool:
        """Whether, of the scenarios that were chosen blind, far more changed this way than the other."""
        pairs = self._pairs
        flips = [
            int(pairs.new.failed[pairs.new.by_scenario[s][0]])
            - int(pairs.old.failed[pairs.old.by_scenario[s][0]])
            for s in pairs.shared
            if s in pairs.blind
        ]
        return beyond_luck(self._sign * np.array(flips), self._luck)

    def _own_lacking(self, change: Change) -> int:
        """The repeats that this scenario still needs, even if the builds are known to differ."""
        if change.held.all() and self._pairs.spread_is_known and self._pairs.spread <= _STEADY * change.gap:
            return int(not len(change.held))
        chance = self._own_chance(change)
        return wins_lacking(gains_against(chance, change.held), chance, self._luck)

    def confirms(self, change: Change) -> bool:
        if self._pairs.exact or not change.stands or self.may_be_drift(change):
            return self._pairs.exact and change.stands
        if self._pairs_show_it and change.held.all():
            return True
        return bool(len(change.held)) and self._repeats_show_it and not self._own_lacking(change)

    @cached_property
    def unsettled(self) -> list[Change]:
        """Those that more repeats might confirm, the best backed first. One that mostly doesn't hold is given up."""
        drifting = self._pairs.drift.direction() == self._sign
        changes = [
            change
            for change in self.changes
            if change.stands and len(change.held) <= min(2 * change.held.sum(), MOST_REPEATS - 1)
            if not (self.confirms(change) or (drifting and self.may_be_drift(change)))
        ]
        return sorted(changes, key=lambda change: -self._backing(change))

    def lacking(self, change: Change) -> tuple[int, int]:
        """The further repeats, if all hold, that it takes: of this scenario, and of any like it."""
        shared = (
            0
            if self._repeats_show_it
            else wins_lacking(self._gains(self.changes), self._old_chance(change), self._luck)
        )
        return self._own_lacking(change), shared


class Pairs:
    """One requirement's scores on two builds, in one domain.

    `exact` says that both are tables, which have no noise. `blind` are the scenarios that neither build ran because of
    the other's result. A replay or a search for regressions picks its scenarios by that result, and so flips more.
    """

    def __init__(self, old: Scores, new: Scores, *, exact: bool, blind: Collection[int] = ()) -> None:
        self.old, self.new, self.exact, self.blind = old, new, exact, blind
        self.shared = [scenario for scenario in old.by_scenario if scenario in new.by_scenario]
        self.still_failing = sum(
            bool(old.failed[old.by_scenario[s]].any() and new.failed[new.by_scenario[s]].any())
            for s in self.shared
        )
        requirement, count = new.requirement, len(old.runs)
        severity = requirement.severity(requirement.finite(np.r_[old.values, new.values]))
        self.old_severity, self.new_severity = severity[:count], severity[count:]
        repeated = [*old.repeated, *(count + places for places in new.repeated)]
        firsts = [(int(old.by_scenario[s][0]), count + int(new.by_scenario[s][0])) for s in self.shared]
        self.drift = Drift(severity, repeated, firsts, new.luck)
        self.spread = max((float(np.ptp(severity[times])) for times in repeated), default=0.0)
        """The most by which the repeats of one scenario on one build have differed."""
        self.spread_is_known = beyond_luck(np.ones(old.graded_repeats + new.graded_repeats), new.luck)
        self.worse, self.better = Direction(self, 1), Direction(self, -1)
        self.near_misses = Direction(self, 1, near_misses=True)
        self._models: dict[int, FailureModel | None] = {}

    def beside(self, points: Points, relevance: Floats) -> set[int]:
        """The few old scenarios that lie nearest to any of these points. `relevance` (d,) weighs the distance."""
        firsts = [int(places[0]) for places in self.old.by_scenario.values()]
        apart = squared_distances(*(x * np.sqrt(relevance) for x in (self.old.points.x[firsts], points.x)))
        scenarios = list(self.old.by_scenario)
        return {scenarios[place] for place in np.argsort(apart.min(axis=1), kind="stable")[:_BESIDE]}

    def odds_on_old(self, scenario: int, new_severity: float, sign: int) -> float:
        """How much a model of the old build that has not seen this scenario favours its old score over the new one."""
        places = self.old.by_scenario[scenario]
        if not (model := self._model_without(self._fold[places[0]])):
            return 0.0
        point, old_severity = self.old.points[places[:1]], self.old_severity[places].max()
        high, low = (new_severity, old_severity) if sign > 0 else (old_severity, new_severity)
        as_bad, as_mild = (
            model.chance_as_bad(point, np.array([high])),
            model.chance_as_mild(point, np.array([low])),
        )
        of_old, of_new = (as_mild, as_bad) if sign > 0 else (as_bad, as_mild)
        return float(of_old[0] / max(of_new[0], 1e-9))

    @cached_property
    def _fold(self) -> Ints:
        fold = np.zeros(len(self.old.runs), dtype=np.int64)
        for number, places in enumerate(self.old.by_scenario.values()):
            fold[places] = number % _FOLDS
        return fold

    def _model_without(self, fold: int) -> FailureModel | None:
        if fold not in self._models:
            old, kept = self.old, self._fold != fold
            results, enough = (
                Results(old.points[kept], self.old_severity[kept]),
                beyond_luck(np.ones(kept.sum()), self.new.luck),
            )
            self._models[fold] = model_of(old.domain, old.requirement.threshold, results) if enough else None
        return self._models[fold]


def model_of(domain: Domain, threshold: float, results: Results) -> FailureModel:
    """From a build's own results alone."""
    nothing = results.points[:0]
    return FailureModel(Evidence(domain, threshold, results, (), nothing, nothing, 0))
