"""Deciding which failures to shrink, and allowing target runs for that."""

from orchestrator.errors import InputError
from orchestrator.operations.steering import find_run
from orchestrator.planning.planner import Planner
from orchestrator.planning.proxy_queue import ProxyQueue
from orchestrator.shrink.planning import add_due_shrink_runs
from orchestrator.store.events import ShrinkGoal, ShrinkPlanned, Skipped
from orchestrator.store.folder import Folder
from orchestrator.store.recovery import recover
from orchestrator.store.run import Shrink
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State

DEFAULT_RUNS = 10


def _plan_for(snapshot: Snapshot, run_id: str | None, runs: int | None) -> ShrinkPlanned | None:
    """None if there is no failure. The same request goes on with its earlier shrink, and gets no further runs."""
    state = snapshot.state
    if state.replay:
        raise InputError(f"{snapshot.path} is a replay. Shrink the failures in the campaign's own folder.")
    if run_id is None:
        earlier = _latest_by_mode(state)
        goals = earlier.plan.goals if earlier else _mildest_of_each_mode(snapshot)
    else:
        goals = [_goal_of(state, run_id)]
        alike = [s for s in state.shrinks.values() if not s.plan.by_mode and s.plan.goals == goals]
        earlier = alike[-1] if alike else None
    if not goals:
        return None
    if runs is None:
        runs = earlier.plan.runs if earlier else DEFAULT_RUNS
    last = max((number for number, shrink in state.shrinks.items() if shrink.plan.goals), default=0)
    return ShrinkPlanned(
        number=earlier.plan.number if earlier else last + 1,
        goals=goals,
        by_mode=run_id is None,
        runs=runs,
        failures=earlier.plan.failures if earlier else _failures_found(state),
    )


def begin(folder: Folder, run_id: str | None, runs: int | None) -> ShrinkPlanned | None:
    """For the driver: records the allowance, and proposes the first runs. Any other shrink is put aside."""
    recover(folder, driving=True)
    if (plan := _plan_for(folder.snapshot(), run_id, runs)) is None:
        return None
    with folder.transaction() as transaction:
        state = folder.state
        if not state.shrink or state.shrink.plan != plan or state.shrink.exhausted:
            transaction.add(plan)
    with folder.transaction() as transaction:
        assert state.shrink
        for run in state.open:
            dropped = run.shrink is not None and run not in state.shrink.affordable
            if dropped and run.state == "pending" and not run.handed:
                transaction.add(Skipped(id=run.id))
    for proxy in Planner(folder).plans:
        if proxy.system.kind.precomputed:
            ProxyQueue(proxy).read_precomputed()
    add_due_shrink_runs(folder)
    return plan


def _failures_found(state: State) -> int:
    return sum(run.shrink is None for run in state.failures)


def _latest_by_mode(state: State) -> Shrink | None:
    """Unless it is over, and the campaign's failures have changed since."""
    shrinks = [shrink for shrink in state.shrinks.values() if shrink.plan.by_mode]
    if shrinks and (not shrinks[-1].finished or shrinks[-1].plan.failures == _failures_found(state)):
        return shrinks[-1]
    return None


def _goal_of(state: State, run_id: str) -> ShrinkGoal:
    run = find_run(state, run_id)
    if not state.failed(run):
        verdict = "broke no requirement" if run.state == "done" else f"is {run.state}"
        raise InputError(f"{run.id} {verdict}. Only a failure can be shrunk; `weakspot export` lists them.")
    if not state.counts(run):
        raise InputError(
            f"{run.id} failed on version {run.version!r}, which is no longer under test. "
            "To see whether it still fails: weakspot replay"
        )
    return ShrinkGoal(id=run.id, requirements=state.broken(run), kinds=run.outcome.kinds)


def _mildest_of_each_mode(snapshot: Snapshot) -> list[ShrinkGoal]:
    """The largest mode first, and then each kind of failure that has no mode.

    A run that is the mildest of several must stay a failure of each.
    """
    from orchestrator.modes.campaign_findings import CampaignFindings

    if not snapshot.state.failures:
        return []
    found, goals = CampaignFindings(snapshot), dict[str, ShrinkGoal]()
    starts = [(mode.mildest, mode.requirement, mode.kind) for mode in found.modes]
    for name, part in found.by_requirement.items():
        described = {mode.kind for mode in part.modes}
        starts += [
            (part.mildest(runs), name, k)
            for k, runs in part.unexplained_by_kind.items()
            if k not in described
        ]
    for mildest, requirement, kind in starts:
        other = goals.get(mildest, ShrinkGoal(id=mildest, requirements=[]))
        goals[mildest] = ShrinkGoal(
            id=mildest,
            requirements=sorted({*other.requirements, requirement}),
            kinds=sorted({*other.kinds, kind} - {""}),
        )
    return list(goals.values())
