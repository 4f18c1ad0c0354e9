"""The runs that settle whether a changed verdict is luck."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.builds.crashes import Crashes
from orchestrator.builds.pairs import EVEN, Change, Direction, Pairs
from orchestrator.model.evidence import Evidence, Results
from orchestrator.model.failure import FailureModel
from orchestrator.model.gp import squared_distances
from orchestrator.model.luck import wins_lacking
from orchestrator.scenarios.domain import Floats, Ints, Points
from orchestrator.store.events import Proposed, Purpose
from orchestrator.store.evidence import latest_copy
from orchestrator.store.other_build import finished_runs
from orchestrator.store.run import Run
from orchestrator.store.scores import MOST_REPEATS, Result, Scores, places_by_scenario
from orchestrator.store.snapshot import Snapshot
from orchestrator.strategies.base import Choices

# With `search.earlier`: the few runs that settle whether a change from the last build is real. The budget pays.


REPEATS_SHARE = 1 / 3  # of the budget, at most
_SURPRISE = 0.1  # the old build's chance of a verdict, under which a new run with that verdict is a surprise


@dataclass(frozen=True)
class Repeat:
    """One more run of a scenario. It gets a new seed, so that it meets all of the target's noise."""

    parent: str
    of: Result
    replicate: int
    reason: str

    def proposal(self, run_id: str, seed: int, batch: int, version: str) -> Proposed:
        return Proposed(
            id=run_id,
            purpose=Purpose.REPEAT,
            parent=self.parent,
            batch=batch,
            scenario=self.of.scenario,
            row=self.of.row,
            seed=seed,
            reason=self.reason,
            version=version,
            replicate=self.replicate,
        )


@dataclass(frozen=True)
class Checks:
    repeats: list[Repeat]
    witnesses: Choices  # scenarios of the old build, since only those can show that the builds differ


def checks_due(snapshot: Snapshot, evidence: Evidence, batch_runs: int) -> Checks:
    """`batch_runs` is how many runs the search makes in a batch."""
    if not latest_copy(snapshot.state) or snapshot.campaign.search.goal == "rate":
        return Checks([], Choices(evidence.taken[:0], ()))
    return _Checker(snapshot, evidence, batch_runs).checks()


def _turned(name: str, sign: int) -> str:
    return f"which {'breaks' if sign > 0 else 'meets'} {name}, unlike the earlier build: is it luck?"


class _Checker:
    def __init__(self, snapshot: Snapshot, evidence: Evidence, batch_runs: int) -> None:
        state = self._state = snapshot.state
        self._snapshot, self._evidence, self._batch_runs = snapshot, evidence, batch_runs
        self._old, self._new = latest_copy(state), finished_runs(state.runs.values(), state)
        self._exact = state.campaign.target.kind.precomputed
        earlier_repeats = [run for run in state.runs.values() if run.purpose == Purpose.REPEAT]
        allowance = int(REPEATS_SHARE * state.campaign.target.runs) - sum(r.spends for r in earlier_repeats)
        self._left = 0 if self._exact else min(state.unplanned, allowance)
        # A scenario waits for its open runs. One whose repeat was skipped or cut off is not asked for again.
        waiting = state.open + [run for run in earlier_repeats if run.state not in ("done", "error")]
        self._waiting = set(snapshot.points(waiting).identities().tolist())
        self._repeats: list[Repeat] = []
        self._witnesses, self._reasons = evidence.taken[:0], list[str]()

    def checks(self) -> Checks:
        """Crashes come first, then regressions, and then fixes."""
        domain, requirements = self._snapshot.domain, self._state.requirements
        luck = self._state.campaign.search.luck
        self._check_crashes(Crashes(domain, requirements, self._old, self._new, luck))
        by_name = {
            name: Pairs(
                Scores(domain, r, self._old, luck), Scores(domain, r, self._new, luck), exact=self._exact
            )
            for name, r in requirements.items()
        }
        for sign in (1, -1):
            for name, pairs in by_name.items():
                direction = pairs.worse if sign > 0 else pairs.better
                settling = any(
                    list(self._repeat_changes(pairs, direction, direction.unsettled, _turned(name, sign)))
                )
                if not (settling or any(map(direction.confirms, direction.changes))):
                    self._seek_a_change(name, pairs, sign)
        return Checks(self._repeats, Choices(self._witnesses, tuple(self._reasons)))

    def _repeat(self, scenario: int, runs: Sequence[Result], lacking: int, reason: str) -> None:
        """One run first, as that often shows luck; then the rest. Where the budget is about to end, all at once."""
        first, last_chance = runs[0], self._state.unplanned < self._batch_runs + lacking
        assert isinstance(first, Run)
        if scenario in self._waiting or not self._snapshot.domain.meets_constraints(first.stored):
            return
        count = min(self._left, lacking if len(runs) > 1 or last_chance else 1)
        self._repeats += [
            Repeat(first.id, first, len(runs) + n, f"repeats {first.id}, {reason}") for n in range(count)
        ]
        self._waiting.add(scenario)
        self._left -= count

    def _check_crashes(self, crashes: Crashes) -> None:
        if crashes.confirmed:
            return
        lacking = crashes.lacking
        for scenario in crashes.paired:
            runs = [crashes.new.runs[place] for place in crashes.new.by_scenario[scenario]]
            if share := (
                -(-lacking // len(crashes.paired)) if lacking <= self._left else int(len(runs) == 1)
            ):
                self._repeat(scenario, runs, share, "which gave no result where the earlier build gave one")
        for scenario in crashes.unpaired:
            if len(places := crashes.new.by_scenario[scenario]) == 1:
                self._repeat(
                    scenario, [crashes.new.runs[places[0]]], 1, "which gave no result: was the rig at fault?"
                )
        if crashes.unpaired and not crashes.paired:
            reason = "the earlier build gave a result here, near a run that gave none"
            self._add_witness(crashes.old.points, crashes.witnesses(), reason)

    def _repeat_changes(
        self, pairs: Pairs, direction: Direction, changes: Sequence[Change], reason: str
    ) -> Iterator[bool]:
        """Yields, for each change, whether the budget can settle it. A new failure gets one repeat anyway."""
        worse, planned = direction is pairs.worse, len(self._repeats)
        # Once a regression is confirmed, the runs do more good by showing where it is.
        shown = worse and any(map(direction.confirms, direction.changes))
        for change in changes:
            own, shared = direction.lacking(change)
            lacking = max(own, shared - (len(self._repeats) - planned), 1)
            # With one repeat each at most, the changes that come later take no runs from the likeliest.
            affordable = lacking <= self._left
            first_in_line = len(self._repeats) == planned and not shown
            count = lacking if affordable and first_in_line else int(worse and not len(change.held))
            if count:
                self._repeat(change.scenario, [pairs.new.runs[place] for place in change.new], count, reason)
            yield affordable

    def _seek_a_change(self, name: str, pairs: Pairs, sign: int) -> None:
        """Adds the old scenario whose verdict is likeliest to have changed, if its nearest new run was a surprise."""
        worse, old, new = sign > 0, pairs.old, pairs.new
        evidence = self._evidence.by_requirement.get(name, self._evidence)
        suspects = (new.failed == worse) & (new.points.places_in(old.points) < 0)
        if not (suspects.any() and len(old.runs) and (worse or evidence.goal == "modes")):
            return

        def chances(model: FailureModel, points: Points) -> Floats:
            return model.search_probability(points) if worse else 1 - model.search_probability(points)

        old_model = FailureModel(
            replace(evidence, target=Results(old.points, pairs.old_severity), earlier=())
        )
        suspects &= chances(old_model, new.points) < _SURPRISE
        if not suspects.any():
            return
        model = FailureModel(evidence)
        if worse:
            beside, near_misses = pairs.beside(new.points[suspects], model.relevance), pairs.near_misses
            changes = [change for change in near_misses.unsettled if change.scenario in beside]
            reason = f"which is nearer to breaking {name} than on the earlier build: is it luck?"
            if not any(map(near_misses.confirms, near_misses.changes)):
                list(self._repeat_changes(pairs, near_misses, changes, reason))
        groups = old.by_scenario.values()
        places = np.array([group[0] for group in groups if old.failed[group].any() != worse], dtype=np.int64)
        ends = (
            points.x * np.sqrt(model.relevance + model.even_relevance)
            for points in (old.points[places], new.points)
        )
        if len(places := places[suspects[squared_distances(*ends).argmin(axis=1)]]):
            likeliest = np.argsort(-chances(model, old.points[places]), kind="stable")
            reason = f"the earlier build {'met' if worse else 'broke'} {name} here, and this one may not"
            self._add_witness(old.points, places[likeliest], reason)

    def _add_witness(self, old: Points, best_first: Ints, reason: str) -> None:
        points = old[best_first].without(Points.join([self._evidence.taken, self._witnesses]))
        points = points[self._snapshot.domain.contains(points)][:1]
        self._witnesses = Points.join([self._witnesses, points])
        self._reasons += [reason] * len(points)


# The runs with which a replay settles whether its changed verdicts are luck.


_FEW = wins_lacking([], EVEN)


def repeats_allowed(scenarios: int) -> int:
    """Enough to confirm a lone change, and every scenario on its own."""
    return MOST_REPEATS + scenarios * _FEW


def repeats_due(replay: Snapshot, by_requirement: Mapping[str, Pairs], *, at_once: bool) -> list[Repeat]:
    """Unless all are wanted `at_once`, a scenario's runs at most double, since the next may well show luck."""
    state = replay.state
    runs = [run for run in state.runs.values() if run.state != "pending"]
    groups = places_by_scenario(replay.points(runs).identities())
    # A scenario with an error, or one that a person has skipped, is not asked for again.
    whole = {
        scenario: [runs[place] for place in places]
        for scenario, places in groups.items()
        if all(runs[place].state == "done" and not runs[place].planned for place in places)
    }
    wanted: Counter[int] = Counter()
    for pairs in by_requirement.values():
        if not pairs.exact:
            wanted |= _shares(pairs.better, set(whole), state.room, MOST_REPEATS)
            # A new failure stops the release whether or not it is confirmed, so it is worth only a few runs.
            wanted |= _shares(pairs.worse, set(whole), state.room, _FEW)
            wanted |= Counter(
                c.scenario for c in pairs.worse.changes if c.scenario in whole and not len(c.held)
            )
    counts = {s: count if at_once else min(count, len(whole[s])) for s, count in wanted.items()}
    # The scenarios take turns, so that time passes between the repeats of each, and drift shows.
    repeats = [
        Repeat(first.parent, first, len(whole[scenario]) + turn, f"repeats {first.id}, to rule out luck")
        for turn in range(int(np.max([0, *counts.values()])))
        for scenario, count in counts.items()
        if turn < count and (first := whole[scenario][0]).parent and first.purpose == Purpose.REPLAY
    ]
    return repeats[: state.room]


def _shares(direction: Direction, scenarios: set[int], room: int, most: int) -> Counter[int]:
    """The repeats that each change lacks; none if it would take more than `most` to confirm any."""
    changes = [
        change for change in direction.unsettled if change.scenario in scenarios and len(change.held) < most
    ]
    lacking = {change.scenario: direction.lacking(change) for change in changes}
    least_shared = min((shared for _, shared in lacking.values()), default=0)
    if least_shared > min(room, most):
        return Counter()
    bearers = [scenario for scenario, (_, shared) in lacking.items() if shared == least_shared]
    return Counter(
        {
            scenario: max(1, own, math.ceil(shared / len(bearers)) if scenario in bearers else 0)
            for scenario, (own, shared) in lacking.items()
            if own <= room
        }
    )
