"""A comparison's runs as scores, and how the race stands on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.compare import Compare
from orchestrator.campaign.model import Campaign
from orchestrator.compare.race import Race, detectable_difference
from orchestrator.errors import WeakspotError
from orchestrator.formatting import counted, listed, number
from orchestrator.store.events import SceneDrawn
from orchestrator.store.run import OPEN, Run
from orchestrator.store.state import State

Bounds = tuple[float, float]
NOT_RUN: Bounds = (math.nan, math.nan)


@dataclass(frozen=True)
class Scene:
    drawn: SceneDrawn
    scores: list[Bounds]  # by candidate: the least and the most that its run may have scored


def metric_key(state: State) -> str:
    assert state.campaign.compare and state.campaign.compare.metric
    return state.requirements.keys_by_metric.get(metric := state.campaign.compare.metric, metric)


def _bounds(state: State, compare: Compare, run: Run | None) -> Bounds:
    """An error is the worst result. Of a run that was lost, skipped, changed or can't be judged, nothing is known."""
    if run and run.state == "error":
        return 0.0, 0.0
    if not (run and state.counts(run)):
        return 0.0, 1.0
    if compare.metric:
        score = compare.score(run.outcome.metrics.get(metric_key(state), math.nan))
    else:
        score = {True: 0.0, False: 1.0, None: math.nan}[state.failed(run)]
    return (0.0, 1.0) if math.isnan(score) else (score, score)


def finished_scenes(state: State, start: int = 0) -> Iterator[Scene]:
    """In the order drawn, up to the first that has an open run: the slow ones may be those that go badly.

    A scene that could be set up for no candidate says nothing, and has no scores.
    """
    compare = state.campaign.compare
    assert compare
    for drawn in state.scenes[start:]:
        tries = [state.last_try(state.runs[run_id]) for run_id in drawn.ids.values()]
        if any(run.state in OPEN for run in tries):
            return
        ids = {} if all(run.state == "skipped" or run.outcome.invalid for run in tries) else drawn.ids
        yield Scene(
            drawn,
            [
                _bounds(state, compare, state.as_drawn(ids[n])) if n in ids else NOT_RUN
                for n in compare.candidates
            ],
        )


class Standing:
    """Follows a campaign whose settings stay as they are. It starts anew only when an earlier scene has changed."""

    def __init__(self, state: State) -> None:
        assert state.campaign.compare
        self.compare, self._luck = state.campaign.compare, state.campaign.search.luck
        self._start()
        self.update(state)

    def _start(self) -> None:
        self.scenes: list[Scene] = []
        self._read: list[Run] = []  # the first run of each candidate in those, and its last try
        self.race = Race(len(self.compare.candidates), self.compare.tolerance / self.compare.span, self._luck)

    def update(self, state: State) -> None:
        if any(state.runs[run.id] is not run for run in self._read):
            self._start()
        for scene in finished_scenes(state, len(self.scenes)):
            self.scenes.append(scene)
            firsts = [state.runs[run_id] for run_id in scene.drawn.ids.values()]
            self._read += [*firsts, *(state.last_try(run) for run in firsts if run.retried_as)]
            low, high = np.array(scene.scores).T
            if not np.isnan(low).all():
                guesses = (
                    (np.array(scene.drawn.guess), np.array(scene.drawn.others)) if scene.drawn.guess else ()
                )
                self.race.add(low, high, *guesses)

    def require_a_result(self, state: State) -> None:
        """Rather than spend the whole budget on runs that can't be compared."""
        if self.compare.metric and len(self.scenes) == len(state.scenes) > 0:
            done = [run for run in self._read if run.state == "done"]
            if done and not any(metric_key(state) in run.outcome.metrics for run in done):
                given = ", ".join(state.requirements.named(done[-1].outcome.metrics))
                raise WeakspotError(
                    f"No run has returned {self.compare.metric!r}, which compare.metric names; {done[-1].id} gave "
                    f"{given}. Name one of those, or have the target return it under a new target.version."
                )

    @property
    def alive(self) -> list[str]:
        return [name for name, alive in zip(self.compare.candidates, self.race.alive, strict=True) if alive]

    @property
    def answer(self) -> str:
        """Empty while it is undecided."""
        scenes, alive = counted(self.race.scenes, "scene"), self.alive
        if self.race.verdict == "best":
            word = "better" if len(self.compare.candidates) == 2 else "best"
            return f"{alive[0]} is the {word} candidate, after {scenes}."
        if self.race.verdict == "undecided":
            return ""
        tolerance = self.compare.tolerance
        within = f"{number(tolerance)} in {self.compare.metric}" if self.compare.metric else points(tolerance)
        others = " The others are worse." if len(alive) < len(self.compare.candidates) else ""
        return f"{listed(alive)} are within {within} of each other, after {scenes}.{others}"


def what_the_budget_detects(campaign: Campaign, most_scenes: float) -> str:
    compare, count = campaign.compare, len(campaign.candidates)
    assert compare
    scenes = int(min(campaign.target.runs // count, most_scenes))
    start = f"{counted(scenes, 'scene')} for all {count} candidates"
    if not (least := detectable_difference(scenes, count, campaign.search.luck)):
        return f"{start} are too few to show any difference; raise target.runs"
    size = f"{number(least * compare.span)} in {compare.metric}" if compare.metric else points(least)
    return (
        f"{start} can show a difference of about {size}; a smaller one where their results vary little, "
        "or go together on a scene, or a proxy foretells them"
    )


def points(share: float) -> str:
    return f"{100 * share:.3g} percentage points"
