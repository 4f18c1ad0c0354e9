"""What a comparison shows: each candidate's figure, and where the best does worse than another."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from orchestrator.compare.standing import Standing, metric_key
from orchestrator.formatting import counted, fine_percent, listed, number
from orchestrator.model.luck import beyond_luck, least_mean
from orchestrator.modes.modes import find_modes
from orchestrator.modes.scenarios import Scenarios
from orchestrator.scenarios.domain import CANDIDATE, Floats
from orchestrator.store.snapshot import Snapshot

_WORTH_A_LOOK = 1 / 8  # the chance of so one-sided a count by luck: three scenes to none
_LIMITS = 20  # that a condition on one parameter might have had, on either side


@dataclass(frozen=True)
class Candidate:
    """Its mean in the metric's units, or the share of its runs that pass. The figures are None before a result."""

    name: str
    estimate: float | None
    low: float | None
    high: float | None
    runs: int
    errors: int  # which count as the worst result
    unresolved: int  # runs that count as whatever is less in favour of a verdict
    dropped_after: int | None  # scenes


@dataclass(frozen=True)
class Weakness:
    """Of the scenes under the rule that both ran, the best candidate did `worse` on some, and `better` on some."""

    rule: str
    than: str
    scenes: int
    worse: int
    better: int
    confirmed: bool  # beyond luck, even among all the rules that might have been chosen


class ComparisonFinding:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, self.search = snapshot, snapshot.campaign.search
        self.standing = standing = Standing(snapshot.state)
        self.compare, self.verdict = standing.compare, standing.race.verdict
        self.best = standing.alive[0] if self.verdict == "best" else None
        shape = len(standing.scenes), len(self.compare.candidates), 2
        self._low, self._high = np.reshape(
            [scene.scores for scene in standing.scenes], shape
        ).T  # (k, scenes)

    @cached_property
    def candidates(self) -> list[Candidate]:
        """Those in the race first, and then by their figure."""
        found = list(map(self._candidate, range(len(self.compare.candidates))))
        sign = np.sign(np.diff(self.compare.ends))[0]
        return sorted(found, key=lambda c: (c.dropped_after is not None, -sign * (c.estimate or 0)))

    def _candidate(self, place: int) -> Candidate:
        name, state, ran = self.compare.candidates[place], self.snapshot.state, ~np.isnan(self._low[place])
        low, high = self._low[place, ran], self._high[place, ran]
        runs = [
            state.last_try(state.runs[self.standing.scenes[n].drawn.ids[name]]) for n in np.flatnonzero(ran)
        ]
        counts = len(runs), sum(run.state == "error" for run in runs), int((low < high).sum())
        dropped = self.standing.race.dropped_after.get(place)
        if not (low == high).any():
            return Candidate(name, None, None, None, *counts, dropped)
        ends = least_mean(low, self.search.luck), 1 - least_mean(1 - high, self.search.luck)
        least, most = sorted(map(self.compare.value, ends))
        return Candidate(
            name, self.compare.value(float(low[low == high].mean())), least, most, *counts, dropped
        )

    @cached_property
    def worse(self) -> list[Weakness]:
        names = self.compare.candidates
        return [each for name in names if self.best and name != self.best for each in self._against(name)]

    def _against(self, rival: str) -> Iterator[Weakness]:
        assert self.best
        names, state = self.compare.candidates, self.snapshot.state
        scores: Floats = np.where(self._low == self._high, self._low, np.nan)
        gains = scores[names.index(rival)] - scores[names.index(self.best)]
        both = np.flatnonzero(~np.isnan(gains))
        gains, runs = gains[both], [state.runs[self.standing.scenes[n].drawn.ids[self.best]] for n in both]
        columns = [column for column in Scenarios(self.snapshot, runs).parameters if column.name != CANDIDATE]
        differ = gains != 0
        if not (columns and (gains > 0).any()):
            return
        for mode in find_modes([column[differ] for column in columns], gains[differ] > 0, gains[differ]):
            inside = gains[mode.rule.holds({column.name: column.values for column in columns})]
            worse, better = int((inside > 0).sum()), int((inside < 0).sum())
            if inside.sum() > 0 and bdtrc(worse - 1, worse + better, 0.5) <= _WORTH_A_LOOK:
                rules = (len(names) - 1) * (_LIMITS * len(columns)) ** len(mode.rule.names)
                confirmed = beyond_luck(inside, self.search.luck / rules)
                yield Weakness(str(mode.rule), rival, len(inside), worse, better, confirmed)

    # In words

    @property
    def measure(self) -> str:
        return f"mean {self.compare.metric}" if self.compare.metric else "runs that pass"

    def spelled(self, value: float | None) -> str:
        if value is None:
            return "none"
        return number(float(f"{value:.3g}")) if self.compare.metric else fine_percent(value)

    @property
    def headline(self) -> str:
        if answer := self.standing.answer:
            return f"{answer} That holds with {self.search.sure} confidence."
        scenes, alive = counted(self.standing.race.scenes, "scene"), self.standing.alive
        return f"Undecided after {scenes}: {listed(alive)} are still in the race."

    def fate(self, candidate: Candidate) -> str:
        if candidate.dropped_after is not None:
            return f"shown to be worse after {counted(candidate.dropped_after, 'scene')}"
        return {"best": "the best", "equivalent": "within the tolerance", "undecided": "in the race"}[
            self.verdict
        ]

    def tally(self, weakness: Weakness) -> str:
        luck = "" if weakness.confirmed else "; this may be luck"
        return (
            f"{self.best} did worse than {weakness.than} on {weakness.worse} of {counted(weakness.scenes, 'scene')}, "
            f"and better on {weakness.better or 'none'}{luck}"
        )

    @property
    def cautions(self) -> list[str]:
        state, said = self.snapshot.state, []
        for each in self.candidates:
            if each.errors:
                said.append(
                    f"{each.name} had {counted(each.errors, 'error')}. Each counts as the worst result."
                )
            if each.unresolved:
                runs = counted(each.unresolved, "run")
                said.append(
                    f"{each.name} has {runs} with no usable result. No verdict rests on what they might be."
                )
        if self.compare.metric:
            least, most = sorted(self.compare.ends)
            values = (run.outcome.metrics.get(metric_key(state), least) for run in state.counted)
            if beyond := sum(not least <= value <= most for value in values):
                said.append(
                    f"In {counted(beyond, 'run')} {self.compare.metric} lay outside its range, and was cut to it."
                )
        if self.verdict == "undecided" and state.target_finished and state.room < len(self.standing.alive):
            said.append(
                "To go on, raise target.runs; or set compare.tolerance, if a small difference doesn't matter."
            )
        return said
