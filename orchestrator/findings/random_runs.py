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
    """
    target, answered, unresolved = state.campaign.target, list[Run](), list[Run]()
    for first in state.runs.values():
        replaced = first.planned is not None and first.purpose in (Purpose.INITIAL, Purpose.AUDIT)
        if not first.original or not (replaced or first.drawn == state.distribution):
            continue
        run = state.last_try(first)
        if not target.counts(run.version) or (run is first and run.state == "pending"):
            continue
        judged = run.state == "done" and requirements.failed(run.outcome) is not None
        (answered if judged and not (replaced or run.planned) else unresolved).append(run)
    return answered, unresolved


def _proxy_sample(snapshot: Snapshot, name: str, requirements: Requirements) -> ProxySample:
    runs = snapshot.proxy_sample(name)
    flagged = runs.counted & requirements.any_fails(runs.values(requirements))
    return ProxySample(len(runs), int(flagged.sum()), complete=len(runs) >= snapshot.domain.size)


def _certain(snapshot: Snapshot, requirements: Requirements) -> tuple[int, int, int]:
    """Of a pool's rows: how many failed when first run, how many passed, and how many there are."""
    state = snapshot.state
    runs = [
        run for run in state.counted if not run.replicate and requirements.failed(run.outcome) is not None
    ]
    outcomes = {
        row: requirements.failed(run.outcome)
        for row, run in zip(snapshot.points(runs).member.tolist()[::-1], runs[::-1], strict=True)
    }
    outcomes.pop(-1, None)
    failing = sum(map(bool, outcomes.values()))
    return failing, len(outcomes) - failing, int(snapshot.domain.size)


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
        failing, passing, rows = _certain(snapshot, requirements)
        rate = rate.within(failing / rows, (rows - passing) / rows)
    used = (name, sample.runs) if helped and sample else (None, 0)
    return RateFinding(rate, len(answered), int(failed.sum()), len(unresolved), *used, failing)
