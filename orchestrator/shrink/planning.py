"""A shrink's progress: how far each failure has come, its next runs, and its result in words."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orchestrator.formatting import counted
from orchestrator.model.evidence import Evidence
from orchestrator.scenarios.domain import Points, distance_from_nominal, feature_changes, nominal_values
from orchestrator.scenarios.sampling import generator, run_seeds
from orchestrator.scenarios.signals import in_words
from orchestrator.shrink.search import Attempts, next_step
from orchestrator.store.events import Event, Planned, Proposed, Purpose, ShrinkExhausted, ShrinkGoal
from orchestrator.store.evidence import evidence_of
from orchestrator.store.folder import Folder
from orchestrator.store.run import Run, Shrink
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.store.text import describe_values, shrink_command
from orchestrator.strategies.base import Choices


@dataclass(frozen=True)
class ShrinkProgress:
    goal: ShrinkGoal
    start: Run
    mildest: Run  # that fails in the same way; `start` until one does
    tried: list[Run]  # finished runs that tell how far it can be moved


def fails_alike(state: State, run: Run, goal: ShrinkGoal) -> bool:
    """Whether the run breaks the goal's requirements with the goal's kinds, or with none if it has none."""
    kinds = run.outcome.kinds
    same_kind = set(goal.kinds) <= set(kinds) if goal.kinds else not kinds
    return state.counts(run) and same_kind and set(goal.requirements) <= set(state.broken(run))


def shrink_progress(snapshot: Snapshot, goal: ShrinkGoal) -> ShrinkProgress:
    """Beside the runs made for this failure, it uses any other that lies between the failure and nominal."""
    state, domain, start = snapshot.state, snapshot.domain, snapshot.state.runs[goal.id]
    own = {run.id for shrink in state.shrinks.values() for run in shrink.runs_for(goal.id)}
    runs = [
        run
        for run in state.runs.values()
        if run.state in ("done", "error") and state.campaign.target.counts(run.version) and run is not start
    ]
    points, origin = snapshot.points(runs), snapshot.points([start])
    detours = feature_changes(domain, points, origin.x[0]) + feature_changes(domain, points)
    between = np.asarray((detours <= feature_changes(domain, origin) + 1e-9).all(axis=1))
    tried = [run for run, inside in zip(runs, between, strict=True) if inside or run.id in own]
    alike = [start, *(run for run in tried if fails_alike(state, run, goal))]
    mildest = alike[int(np.argmin(distance_from_nominal(domain, snapshot.points(alike))))]
    return ShrinkProgress(goal, start, mildest, tried)


# Putting a shrink's next runs on the ledger.


def add_shrink_round(folder: Folder) -> None:
    """One run for each failure that is due. If another process recorded anything meanwhile, it is discarded."""
    snapshot = folder.snapshot()
    events = _round(snapshot)
    with folder.transaction() as transaction:
        if folder.state.records == snapshot.state.records:
            transaction.add(*events)


def _round(snapshot: Snapshot) -> list[Event]:
    began, state = time.perf_counter(), snapshot.state
    if not (state.shrink and state.shrink.due):
        return []
    evidence, number, batch = evidence_of(snapshot), state.shrink.plan.number, max(state.batch, 0) + 1
    proposed, exhausted = list[Event](), list[Event]()
    for goal in state.shrink.due:
        choice = _choose(snapshot, evidence, goal)
        if not len(choice.points):
            exhausted.append(ShrinkExhausted(number=number, id=goal.id))
            continue
        ((scenario, row),) = snapshot.domain.store(choice.points)
        proposed.append(
            Proposed(
                id=state.next_id(len(proposed)),
                purpose=Purpose.SHRINK,
                parent=goal.id,
                batch=batch,
                scenario=scenario,
                row=row,
                seed=_seed(snapshot, goal),
                reason=f"shrinks {goal.id}: {choice.reasons[0]}",
                version=state.campaign.target.version,
                shrink=number,
            )
        )
        evidence = replace(evidence, taken=Points.join([evidence.taken, choice.points]))
    if not proposed:
        return exhausted
    seconds = round(time.perf_counter() - began, 3)
    planned = Planned(batch=batch, draws=state.draws, seconds=seconds, exhausted=state.exhausted)
    return [*exhausted, *proposed, planned]


def _choose(snapshot: Snapshot, evidence: Evidence, goal: ShrinkGoal) -> Choices:
    state = snapshot.state
    if not fails_alike(state, state.runs[goal.id], goal):  # it was amended, or the campaign has changed
        return Choices(evidence.taken[:0], ())
    progress = shrink_progress(snapshot, goal)
    attempts = Attempts(
        start=snapshot.points([progress.start]),
        mildest=snapshot.points([progress.mildest]),
        tried=snapshot.points(progress.tried),
        failed_alike=np.array([fails_alike(state, run, goal) for run in progress.tried], dtype=bool),
    )
    rng = generator(state.campaign.seed, f"shrink {goal.id}", len(progress.tried))
    return next_step(evidence, goal.requirements, goal.kinds, attempts, rng)


def _seed(snapshot: Snapshot, goal: ShrinkGoal) -> int:
    """The failure's own, so that only the scenario differs. An imported run has none."""
    seed = snapshot.state.runs[goal.id].seed
    return run_seeds(snapshot.campaign.seed, f"shrink {goal.id}", [0])[0] if seed is None else seed


def add_due_shrink_runs(folder: Folder) -> None:
    """For a person who is waiting: rounds until each failure has an open run, or needs none."""
    while folder.state.shrink and folder.state.shrink.due:
        add_shrink_round(folder)


# A shrink in words: each failure before and after.


def describe_shrink(snapshot: Snapshot, shrink: Shrink) -> list[str]:
    lines = []
    for goal in shrink.plan.goals:
        lines += [*_failure(snapshot, shrink, shrink_progress(snapshot, goal)), ""]
    lines.append(f"The shrink has used {shrink.used} of its {counted(shrink.plan.runs, 'target run')}.")
    if shrink.finished and len(shrink.exhausted) < len(shrink.plan.goals):
        lines.append(
            f"Milder failures may exist. To go on: {shrink_command(snapshot, shrink)} --runs {shrink.used + 10}"
        )
    return lines


def _failure(snapshot: Snapshot, shrink: Shrink, progress: ShrinkProgress) -> list[str]:
    state, goal, start, mildest = snapshot.state, progress.goal, progress.start, progress.mildest
    if not fails_alike(state, start, goal):
        return [f"{start.id} no longer counts as the failure that it was, so it is not shrunk."]
    kind = f" [{'+'.join(goal.kinds)}]" if goal.kinds else ""
    verb = f"breaks {'+'.join(goal.requirements)}" if len(state.requirements) > 1 else "fails"
    heading = f"{start.id} {verb}{kind}."
    runs = shrink.runs_for(goal.id)
    finished = [run for run in runs if run.state == "done"]
    before, after = distance_from_nominal(snapshot.domain, snapshot.points([start, mildest])).tolist()
    if mildest is not start:
        heading += (
            f" So does {mildest.id}, at a distance from nominal of {after:.2f} in place of {before:.2f}."
        )
    elif finished:
        heading += f" No milder scenario failed in the same way, in {counted(len(finished), 'result')}."
    elif before == 0:
        heading += " It is the nominal scenario."
    elif goal.id in shrink.exhausted:
        heading += " No milder scenario is left to try."
    else:
        heading += " No milder scenario has a result yet."
    lines = [heading, *_table(snapshot, progress)]
    if others := [run.id for run in finished if state.failed(run) and not fails_alike(state, run, goal)]:
        lines.append(f"  Failed with another requirement or kind: {', '.join(others)}")
    if lacking := [f"{run.id} ({run.state})" for run in runs if run.state in ("error", "unknown")]:
        lines.append(f"  No result: {', '.join(lacking)}")
    return lines


def _table(snapshot: Snapshot, progress: ShrinkProgress) -> list[str]:
    domain, start, mildest = snapshot.domain, progress.start, progress.mildest
    runs = [start] if mildest is start else [start, mildest]
    scenarios = [in_words(domain.signals, snapshot.scenario(run)) for run in runs]
    rows = [["", *(run.id for run in runs), "nominal", ""]]
    if domain.rows:
        rows.append(["row", *(snapshot.pool_id(run) or "" for run in runs), "", ""])
    for name, nominal in in_words(domain.signals, nominal_values(domain)).items():
        values = [scenario.get(name) for scenario in scenarios]
        reset = values[0] != nominal == values[-1]
        label = f"{name} ({unit})" if (unit := snapshot.campaign.unit(name)) else name
        rows.append([label, *map(_spelled, [*values, nominal]), "reset" if reset else ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    results = [f"{run.id}: {describe_values(snapshot.state.requirements, run.outcome, 4)}" for run in runs]
    return [*lines, f"  {'; '.join(results)}"]


def _spelled(value: Any) -> str:
    """With all its digits, as the mildest failure lies near the edge."""
    if value is None:
        return "-"
    return f"{value:.12g}" if isinstance(value, float) else f"{value!s:.200}"
