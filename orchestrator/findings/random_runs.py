"""Which runs a failure rate may rest on, and the rate that they give."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.rate import ProxySample, Rate, failure_rate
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


def random_runs(state: State) -> tuple[list[Run], list[Run]]:
    """The draws from the current distribution: those with an outcome, and those without.

    A draw that erred, was lost, skipped, voided or replaced may have been so because of its outcome, and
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
        (answered if run.state == "done" and not (replaced or run.planned) else unresolved).append(run)
    return answered, unresolved


def _proxy_sample(snapshot: Snapshot, name: str) -> ProxySample:
    failure, runs = snapshot.campaign.failure, snapshot.proxy_sample(name)
    flagged = runs.counted & failure.fails(runs.values(failure))
    return ProxySample(len(runs), int(flagged.sum()), complete=len(runs) >= snapshot.domain.size)


def _certain(snapshot: Snapshot) -> tuple[int, int, int]:
    """Of a pool's rows: how many failed when first run, how many passed, and how many there are."""
    state = snapshot.state
    runs = [run for run in state.counted if not run.replicate]
    outcomes = {
        row: state.failed(run)
        for row, run in zip(snapshot.points(runs).member.tolist()[::-1], runs[::-1], strict=True)
    }
    outcomes.pop(-1, None)
    failing = sum(map(bool, outcomes.values()))
    return failing, len(outcomes) - failing, int(snapshot.domain.size)


def rate_of(snapshot: Snapshot, proxy_scores: Mapping[str, Mapping[str, float]]) -> RateFinding:
    """`proxy_scores` has each proxy's score by run id. The first is used, so that none wins by luck."""
    answered, unresolved = random_runs(snapshot.state)
    failed = np.array([snapshot.state.failed(run) for run in answered], dtype=bool)
    if not answered:
        return RateFinding(None, 0, 0, len(unresolved))
    name, flagged, sample = next(iter(proxy_scores), None), None, None
    if name and not any(run.planned for run in unresolved):
        scores = np.array([proxy_scores[name][run.id] for run in answered + unresolved])
        if not np.isnan(scores).any():
            flagged, sample = snapshot.campaign.failure.fails(scores), _proxy_sample(snapshot, name)
    rate, helped = failure_rate(failed, len(unresolved), flagged, sample)
    failing = 0
    if snapshot.domain.has_rows:
        failing, passing, rows = _certain(snapshot)
        rate = rate.within(failing / rows, (rows - passing) / rows)
    used = (name, sample.runs) if helped and sample else (None, 0)
    return RateFinding(rate, len(answered), int(failed.sum()), len(unresolved), *used, failing)
