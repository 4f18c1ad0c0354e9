"""Which runs a failure rate may rest on, the rate that they give, and its sentences."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from typing import Literal

import numpy as np

from orchestrator.campaign.model import Search
from orchestrator.campaign.requirements import Requirements
from orchestrator.formatting import counted, fine_percent
from orchestrator.rate.interval import (
    Draw,
    PlainStart,
    Rate,
    anytime_rate,
    draws_to_show,
    exact_rate,
    rate_by_weight,
    runs_to_bet_under,
    runs_to_show,
    weighted_rate,
)
from orchestrator.scenarios.domain import Bools, Domain, Floats
from orchestrator.store.events import ANY, Prediction
from orchestrator.store.run import Run
from orchestrator.store.scores import is_exact
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State

LEVELS = (0.1, 0.05, 0.01, 0.001, 0.0001)  # that one may want to show the rate to be under
_LEVELS_GIVEN = 3


@dataclass(frozen=True)
class RateFinding:
    rate: Rate | None
    runs: int  # drawn at random, with an outcome
    failures: int
    unresolved: int  # drawn at random, and left without one
    known_failing: int = 0  # scenarios of a finite domain that failed, which set a least rate
    reused: int = 0  # further draws that an earlier run of their scenario stands for
    guided: int = 0  # of `runs`, those whose draw the failure model guided
    unjudged_share: float = 0.0  # of service: scenarios that can't be drawn again, and have no verdict
    found_elsewhere: int = 0  # failures of other runs, where no random one has failed
    more_runs: dict[float, int] = field(default_factory=dict)  # that would bring `high` under each level

    @property
    def has_estimate(self) -> bool:
        """Whether one is fit to be printed: not before a random run has failed."""
        return bool(self.rate and self.rate.estimate and not self.found_elsewhere)


def _waits_for_pending(state: State) -> bool:
    """Whether the draws made so far may be no fair sample: a changeover has sorted them, or a stop rests on them."""
    return state.campaign.search.stops_at_level or any(
        each.changeover for each in state.campaign.parameters.values()
    )


def random_runs(state: State, requirements: Requirements) -> tuple[list[Run], list[Run]]:
    """The draws from the current distribution: those with an outcome, and those without.

    A draw that erred, was lost, skipped, voided, replaced or left unjudged may have been so because of its outcome, and
    the slow ones are those still running. So none of them is dropped. One that has yet to start is.

    A run is listed once for each draw that it stands for. Where that happens the likely scenarios are run first, so
    leaving out a pending draw, or one that only an earlier version has run, would then tilt the rest.
    """
    target, answered, unresolved = state.campaign.target, list[Run](), list[Run]()
    repeats = max(state.times_drawn.values(), default=0) > 1
    for first in state.runs.values():
        replaced = first.planned is not None and first.id in state.drawn_plainly
        if not first.original or not (replaced or first.drawn == state.distribution):
            continue
        run = state.last_try(first)
        times = state.times_drawn[first.id] if repeats else 1
        waiting = not target.counts(run.version) or (run is first and run.state == "pending")
        if waiting and not (repeats or (_waits_for_pending(state) and target.counts(run.version))):
            continue
        judged = not waiting and run.state == "done" and requirements.failed(run.outcome) is not None
        (answered if judged and not (replaced or run.planned) else unresolved).extend([run] * times)
    return answered, unresolved


def sampled_draws(state: State, requirements: Requirements) -> list[Draw]:
    """All that has left the audit's frame, in order. As in `random_runs`, only a draw yet to start is dropped."""
    predicted = next(iter(requirements)) if len(requirements) == 1 else ANY
    draws, left = [], 1.0
    for record in state.sampled:
        first = state.runs[record.id] if record.id else None
        run = first and state.last_try(first)
        judged = first and run and state.counts(run) and not (first.planned or run.planned)
        leaving = 0.0 if record.stays else record.share
        draw = Draw(leaving, requirements.failed(run.outcome) if run and judged else None)
        if first and first.state == "pending" and not _waits_for_pending(state):
            draws.append(draw)
        elif record.probability:
            prediction = dict(record.predictions.get(predicted, Prediction()))
            weight = record.share / record.probability
            draws.append(
                replace(draw, weight=weight, guided=True, max_weight=record.max_weight, **prediction)
            )
        else:
            draws.append(replace(draw, weight=left, max_weight=left) if record.plain else draw)
        left = max(left - leaving, 0.0)
    return draws


def _noise(failed: Bools, shares: Floats, tail: float) -> tuple[float, float]:
    """How far the failing share of service may lie under and over what one run of each of these scenarios gave."""
    if not shares.any():
        return 0.0, 0.0
    rate = rate_by_weight(failed, shares, 0, tail)
    return float(shares.sum() * (rate.estimate - rate.low)), float(shares.sum() * (rate.high - rate.estimate))


def _bounds_from_rows(
    snapshot: Snapshot, requirements: Requirements, exact: bool
) -> tuple[int, float, float]:
    """How many of a finite domain's scenarios failed when first run, and the least and greatest rate left."""
    state = snapshot.state
    runs = [
        run for run in state.counted if not run.replicate and requirements.failed(run.outcome) is not None
    ]
    outcomes = {
        row: requirements.failed(run.outcome)
        for row, run in zip(snapshot.points(runs).member.tolist()[::-1], runs[::-1], strict=True)
    }
    outcomes.pop(-1, None)
    weights = snapshot.domain.weights
    if weights is None:
        weights = np.ones(int(snapshot.domain.size))
    failing, may_fail = np.zeros(len(weights), bool), np.ones(len(weights), bool)
    failing[list(outcomes)] = may_fail[list(outcomes)] = list(outcomes.values())
    low, high = (float(weights[rows].sum() / weights.sum()) for rows in (failing, may_fail))
    under, over = (
        (0, 0)
        if exact
        else _noise(
            failing[list(outcomes)], weights[list(outcomes)] / weights.sum(), state.campaign.search.luck
        )
    )
    return int(failing.sum()), max(low - under, 0), min(high + over, 1)


def _more_runs(rate: Rate, search: Search, needed: Callable[[float], int | None]) -> dict[float, int]:
    levels = [
        level for level in ([search.level] if search.level else LEVELS) if rate.estimate < level < rate.high
    ][:_LEVELS_GIVEN]
    return {level: runs for level in levels if (runs := needed(level))}


def _plain_start(state: State, draws: Sequence[Draw]) -> PlainStart | None:
    """None with a level, where plain draws are bets too."""
    campaign, drawn = state.campaign, [draw for draw in draws if draw.weight]
    if campaign.search.stops_at_level:
        return None
    verdicts = [draw.failed for draw in takewhile(lambda draw: not draw.guided, drawn)]
    to_come = int(campaign.search.audit_share * (campaign.scenario_budget - campaign.initial))
    planned = max(len(verdicts) + to_come, len(drawn))
    return PlainStart(len(verdicts), verdicts.count(True), verdicts.count(None), planned)


def _from_guided_draws(state: State, requirements: Requirements, exact: bool) -> RateFinding | None:
    """None until one has a verdict."""
    draws, frame = sampled_draws(state, requirements), max(record.frame for record in state.sampled)
    drawn = [draw for draw in draws if draw.weight]
    answered = [draw for draw in drawn if draw.failed is not None]
    if not any(draw.guided for draw in answered):
        return None
    search, start = state.campaign.search, _plain_start(state, draws)
    rate = weighted_rate(draws, frame, search.luck, start)
    if not exact:  # the estimator takes a scenario that has left the frame as known
        gone = [draw for draw in draws if draw.failed is not None]
        under, over = _noise(
            np.array([d.failed for d in gone]), np.array([d.share for d in gone]), search.luck
        )
        rate = Rate(rate.estimate, max(rate.low - under, 0), min(rate.high + over, 1))
    return RateFinding(
        rate,
        runs=len(answered),
        failures=sum(bool(draw.failed) for draw in answered),
        unresolved=len(drawn) - len(answered),
        guided=sum(draw.guided for draw in answered),
        unjudged_share=sum(draw.share for draw in draws if draw.failed is None and not draw.weight),
        more_runs=_more_runs(
            rate, search, partial(draws_to_show, draws=draws, frame=frame, tail=search.luck, start=start)
        ),
    )


def _from_plain_draws(state: State, requirements: Requirements, exact: bool) -> RateFinding:
    answered, unresolved = random_runs(state, requirements)
    times, left_open = Counter(run.id for run in answered), len({run.id for run in unresolved})
    if not answered:
        return RateFinding(None, 0, 0, left_open)
    verdicts = np.array([requirements.failed(state.runs[run_id].outcome) for run_id in times], dtype=bool)
    counts, reused = (len(times), int(verdicts.sum()), left_open), len(answered) - len(times)
    search, weights = state.campaign.search, np.array([*times.values()])
    if reused and not exact:  # as an earlier release planned it, or the target has since shown noise
        return RateFinding(
            rate_by_weight(verdicts, weights.astype(float), len(unresolved), search.luck), *counts
        )
    failures, lacking = int(weights @ verdicts), len(unresolved)
    of, to_show = (anytime_rate, runs_to_bet_under) if search.stops_at_level else (exact_rate, runs_to_show)
    rate = of(failures, len(answered), lacking, search.luck)
    needed = partial(to_show, failures=failures + lacking, runs=len(answered) + lacking, tail=search.luck)
    return RateFinding(rate, *counts, reused=reused, more_runs=_more_runs(rate, search, needed))


def rate_of(snapshot: Snapshot, names: Sequence[str]) -> RateFinding:
    """The rate of breaking any of the named requirements, which are one or all."""
    state = snapshot.state
    requirements = Requirements({name: state.requirements[name] for name in names})
    exact = is_exact(snapshot)
    found = _from_guided_draws(state, requirements, exact) if state.sampled else None
    found = found or _from_plain_draws(state, requirements, exact)
    if found.rate and snapshot.domain.members is not None:
        found = _within_rows(snapshot, requirements, found, exact)
    elsewhere = sum(bool(requirements.failed(run.outcome)) for run in state.counted)
    if (
        found.rate and elsewhere and not found.rate.estimate
    ):  # Jeffreys' estimate, since the rate is plainly not 0
        estimate = min(0.5 / (found.runs + 1), found.rate.high)
        return replace(found, rate=replace(found.rate, estimate=estimate), found_elsewhere=elsewhere)
    return found


def _within_rows(
    snapshot: Snapshot, requirements: Requirements, found: RateFinding, exact: bool
) -> RateFinding:
    assert found.rate
    state = snapshot.state
    failing, low, high = _bounds_from_rows(snapshot, requirements, exact)
    rate = found.rate.within(low, high)
    # On an exact target, running every row that is left settles the rate.
    rows_left = int(snapshot.domain.size) - len(set(snapshot.points(state.counted).member.tolist()) - {-1})
    more = {
        level: min(runs, rows_left) if exact else runs
        for level, runs in found.more_runs.items()
        if rate.estimate < level < rate.high
    }
    return replace(found, rate=rate, known_failing=failing, more_runs=more)


def scenarios_meant(domain: Domain) -> str:
    if domain.weights is not None and domain.rows:
        return "the pool's rows, by their weight,"
    if domain.rows:
        return "the pool's rows"
    return "scenarios in service" if domain.has_distribution else "the scenarios in these ranges"


def interval(rate: Rate) -> str:
    return f"{fine_percent(rate.low)} to {fine_percent(rate.high)}"


def side_of_level(found: RateFinding, search: Search) -> Literal["under", "over", "undecided"] | None:
    if not (search.stops_at_level and search.level):
        return None
    if found.rate and found.rate.high < search.level:
        return "under"
    return "over" if found.rate and found.rate.low > search.level else "undecided"


def against_level(found: RateFinding, search: Search) -> str:
    """Empty while the runs show neither side."""
    if (side := side_of_level(found, search)) not in ("under", "over"):
        return ""
    assert search.level
    runs = counted(found.runs, "random run")
    return f"The failure rate is {side} {fine_percent(search.level)} ({search.sure} confidence; {runs})."


def level_sentence(found: RateFinding, search: Search) -> str:
    level = fine_percent(search.level or 0)
    return (
        against_level(found, search)
        or f"The runs don't yet show whether the failure rate is under or over {level}."
    )


def what_is_proved(found: RateFinding) -> str:
    """Empty where every scenario has been run."""
    rate = found.rate
    if not rate or rate.low == rate.high:
        return ""
    least = f"show that the rate is at least {fine_percent(rate.low)}, but " if rate.low else ""
    return (
        f"These runs {least}can't show it to be under {fine_percent(rate.high)}: "
        "a way of failing that no run has met may hide among the other scenarios."
    )


def what_it_would_take(found: RateFinding) -> str:
    if not found.more_runs:
        return ""
    (level, runs), *others = found.more_runs.items()
    rest = "".join(f"; under {fine_percent(level)}, {_rounded(runs):,}" for level, runs in others)
    how = "audit run" if found.guided else "random run"
    return (
        f"To show it under {fine_percent(level)} would take about {counted(_rounded(runs), f'more {how}')}{rest}, "
        "if they go as these have."
    )


def _rounded(runs: int) -> int:
    return int(float(f"{runs:.2g}"))
