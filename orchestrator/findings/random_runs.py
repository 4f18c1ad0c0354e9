"""Which runs a failure rate may rest on, and the rate that they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.rate import ProxySample, Rate, failure_rate
from orchestrator.campaign.requirements import Requirements
from orchestrator.domain import Floats
from orchestrator.ledger.purpose import Purpose
from orchestrator.ledger.run import Run
from orchestrator.ledger.state import State
from orchestrator.snapshot.snapshot import Snapshot


@dataclass(frozen=True)
class RateFinding:
    rate: Rate | None
    runs: int  # drawn at random, with an outcome
    failures: int
    unresolved: int  # drawn at random, and left without one
    proxy: str | None = None  # the one that went into it
    proxy_runs: int = 0
    known_failing: int = 0  # rows of a pool, which the rate can't be under


def random_runs(state: State, requirements: Requirements) -> tuple[list[Run], list[Run]]:
    """The draws from the current distribution: those with an outcome, and those without.

    A draw that erred, was lost, skipped, voided, replaced or left unjudged may have been so because of its outcome, and
    the slow ones are those still running. So none of them is dropped. One that has yet to start is.

    A run is listed as often as its scenario was drawn. Where that happens the likely scenarios are run first, so
    leaving out a pending draw, or one that only an earlier version has run, would then tilt the rest.
    """
    target, answered, unresolved = state.campaign.target, list[Run](), list[Run]()
    repeats = max(state.times_drawn.values(), default=0) > 1
    for first in state.runs.values():
        replaced = first.planned is not None and first.purpose in (Purpose.INITIAL, Purpose.AUDIT)
        if not first.original or not (replaced or first.drawn == state.distribution):
            continue
        run = state.last_try(first)
        times = state.times_drawn[first.id] if repeats else 1
        waiting = not target.counts(run.version) or (run is first and run.state == "pending")
        if waiting and not repeats:
            continue
        judged = not waiting and run.state == "done" and requirements.failed(run.outcome) is not None
        (answered if judged and not (replaced or run.planned) else unresolved).extend([run] * times)
    return answered, unresolved


def _proxy_sample(snapshot: Snapshot, name: str, requirements: Requirements) -> ProxySample:
    runs = snapshot.proxy_sample(name)
    flagged = runs.counted & requirements.any_fails(runs.values(requirements))
    complete = len(runs) >= snapshot.domain.size and not snapshot.domain.has_distribution
    return ProxySample(len(runs), int(flagged.sum()), complete)


def _certain(snapshot: Snapshot, requirements: Requirements) -> tuple[int, float, float]:
    """Of a pool's rows: how many failed when first run, and the least and greatest rate that this leaves."""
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
    return int(failing.sum()), low, high


def rate_of(snapshot: Snapshot, names: Sequence[str], proxy_values: Callable[[str], Floats]) -> RateFinding:
    """The rate of breaking any of the named requirements. The first proxy is used, so that none wins by luck.

    `proxy_values` gives a proxy's values (runs, requirements) at all the campaign's runs.
    """
    state = snapshot.state
    requirements = Requirements({name: state.requirements[name] for name in names})
    answered, unresolved = random_runs(state, requirements)
    failed = np.array([requirements.failed(run.outcome) for run in answered], dtype=bool)
    if not answered:
        return RateFinding(None, 0, 0, len(unresolved))
    name, flagged, sample = next(iter(snapshot.campaign.proxy_systems), None), None, None
    if name and not any(run.planned for run in unresolved):
        places = {run_id: place for place, run_id in enumerate(state.runs)}
        columns = list(map(list(state.requirements).index, names))
        values = proxy_values(name)[np.ix_([places[run.id] for run in answered + unresolved], columns)]
        if not np.isnan(values).any():
            flagged, sample = (
                requirements.any_fails(values),
                _proxy_sample(snapshot, name, requirements),
            )
    rate, helped = failure_rate(failed, len(unresolved), flagged, sample)
    failing = 0
    if snapshot.domain.has_rows:
        failing, low, high = _certain(snapshot, requirements)
        rate = rate.within(low, high)
    proxy = name if helped else None
    proxy_runs = len(np.unique(snapshot.proxy_sample(proxy).number)) if proxy else 0
    return RateFinding(rate, len(answered), int(failed.sum()), len(unresolved), proxy, proxy_runs, failing)
