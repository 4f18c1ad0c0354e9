"""Runs and campaigns in a line of words, for the commands and for their answers."""

from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.requirements import Requirements
from orchestrator.formatting import counted, duration, quoted, spell_scenario
from orchestrator.scenarios.domain import CANDIDATE, Domain, Scenario
from orchestrator.scenarios.signals import in_words
from orchestrator.store.code_names import coded, is_blind
from orchestrator.store.run import Run, Shrink
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.tables.cells import as_text


def describe_scenario(snapshot: Snapshot, run: Run) -> str:
    """While a comparison is made by hand, with its candidate's code name."""
    row, scenario = snapshot.pool_id(run), snapshot.scenario(run)
    scenario = coded(snapshot.state, scenario) if is_blind(snapshot.state) else scenario
    if snapshot.campaign.compare:  # first, since a long scenario is cut
        scenario = {CANDIDATE: scenario.get(CANDIDATE)} | scenario
    if row:
        features = spell_scenario({name: scenario[name] for name in snapshot.domain.feature_columns})
        return f"row {row}: {features}" if features else f"row {row}"
    return spell_values(snapshot.domain, scenario)


def spell_values(domain: Domain, scenario: Scenario) -> str:
    shown = in_words(domain.signals, scenario)
    return spell_scenario(
        {n: f"({v})" if n in domain.signals else v for n, v in shown.items()}, whole=domain.signals
    )


def changes_at_the_rig(snapshot: Snapshot, before: Run | None, run: Run) -> str:
    """Such as `change payload from 5 to 10 kg (10 min)`. Empty where the set-up stays as it is."""
    parts, old = [], before.scenario if before else {}
    for name, seconds in snapshot.domain.changeovers.items():
        if name in run.scenario and (name not in old or old[name] != run.scenario[name]):
            value = f"{as_text(run.scenario[name])} {snapshot.campaign.unit(name)}".rstrip()
            change = f"change {name} from {as_text(old[name])}" if name in old else f"set {name}"
            parts.append(f"{change} to {value} ({duration(seconds)})")
    return ", ".join(parts)


def nothing_left(state: State) -> str:
    """Why no run can be proposed, though the budget has room."""
    if state.campaign.compare and state.room < len(state.scenes[-1].ids if state.scenes else ()):
        return "The budget has no room for another scene. To go on, raise target.runs."
    return "Every scenario has been run."


def describe_values(requirements: Requirements, outcome: Outcome, digits: int = 6) -> str:
    values = {requirement.metric: requirement.value(outcome) for requirement in requirements.values()}
    parts = [f"{name}={value:.{digits}g}" for name, value in values.items() if value is not None]
    return " ".join([*parts, f"kind={outcome.kind}"] if outcome.kind else parts)


def shrink_command(snapshot: Snapshot, shrink: Shrink) -> str:
    which = "" if shrink.plan.by_mode or not shrink.plan.goals else f" --id {shrink.plan.goals[0].id}"
    return f"weakspot shrink {quoted(snapshot.path)}{which}"


def untested_notice(state: State) -> str:
    """Says so where "0 failures" would mislead, as the version under test has no result. Otherwise empty."""
    if not state.runs or any(map(state.counts, state.runs.values())):
        return ""
    others = sum(run.state == "done" for run in state.runs.values())
    if not others and not state.target_finished:
        return ""
    version = state.campaign.target.version
    subject = f"Version {version!r} of the target" if version or others else "The target"
    elsewhere = f"the folder's {counted(others, 'result')} came from other versions"
    notice = f"{subject} is untested: {elsewhere if others else 'no run gave a result'}."
    if state.exhausted:
        return f"{notice} Every scenario has been run already, so start another folder with --out."
    if state.target_finished:
        return f"{notice} The budget is spent. Raise it in [target], or start another folder with --out."
    return notice
