"""Another build's folder, read in the terms of this campaign: with its scenarios and its requirements."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from actors.judging import judged
from orchestrator.campaign import changes
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.requirements import Requirements
from orchestrator.scenarios.domain import single_features
from orchestrator.scenarios.matching import has_same_rows, in_other_pool
from orchestrator.store.ledger import Ledger
from orchestrator.store.run import Run
from orchestrator.store.snapshot import RecordedSettings, Snapshot
from orchestrator.store.state import State
from orchestrator.store.storage import REPLAYS, replay_path


def why_incomparable(other: Snapshot, own: ResolvedCampaign) -> str | None:
    """Why the other folder's scenarios can't be read as this campaign's."""
    for key, why in changes.refusals(other.campaign, own.campaign, ()):
        if key.partition(".")[0] in ("", "space"):
            return f"{key}: {why}" if "." in key else why
    theirs, ours = other.domain, own.domain
    if set(theirs.feature_columns) != set(ours.feature_columns):
        return f"the folder's pool has the features {', '.join(feature.name for feature in theirs.features)}"
    for name in single_features(ours):
        if (theirs.choices[name] is None) != (ours.choices[name] is None):
            return f"the folder records {name} as a {'number' if theirs.choices[name] is None else 'text'}"
    return None


def translated(
    other: Snapshot, runs: Sequence[Run], own: ResolvedCampaign, requirements: Requirements
) -> list[Run]:
    """Finished runs of the other folder, as this campaign would have recorded them. They must be comparable."""
    stored = [run.stored for run in runs]
    if runs and not has_same_rows(other.domain, own.domain):
        stored = in_other_pool(other.domain, stored, own.domain)
    return [
        replace(run, scenario=scenario, row=row, planned=None, outcome=_judged(other, run, requirements))
        for run, (scenario, row) in zip(runs, stored, strict=True)
        if not own.campaign.scenario_problem(scenario, row)
    ]


def _judged(other: Snapshot, run: Run, requirements: Requirements) -> Outcome:
    """A formula that the other campaign did not have is evaluated on the run's trace."""
    outcome, needs = run.outcome, requirements.needs
    if needs["formulas"].keys() <= outcome.metrics.keys() or not (
        trace := other.trace_to_judge(outcome, requirements)
    ):
        return outcome
    gained = judged({"metrics": outcome.metrics, "trace": trace}, needs, other.inputs(run)).get("metrics", {})
    return outcome.model_copy(update={"metrics": gained | outcome.metrics})


def replay_numbers(snapshot: Snapshot) -> list[int]:
    return sorted(int(name) for name in snapshot.storage.files.names(REPLAYS) if name.isdecimal())


def replays_of(snapshot: Snapshot) -> dict[int, Snapshot]:
    """The folder's replays by their numbers, the first first."""
    ledgers = {number: Ledger.find(replay_path(snapshot.path, number)) for number in replay_numbers(snapshot)}
    return {
        number: Snapshot(ledger.state, RecordedSettings(ledger.storage, ledger.state.configuration), ledger)
        for number, ledger in ledgers.items()
        if ledger
    }


def finished_runs(runs: Iterable[Run], state: State) -> list[Run]:
    """The results and the system's own errors of the version that `state` tests. A refused scenario is neither."""
    finished = (run for run in runs if run.state in ("done", "error") and not run.outcome.invalid)
    return [run for run in finished if state.campaign.target.counts(run.version)]


def runs_of_build(
    build: Snapshot, own: ResolvedCampaign, requirements: Requirements, replays: Sequence[Snapshot]
) -> list[Run]:
    """A build's finished runs in this campaign's terms, and then those that `replays` made on it."""
    runs = []
    for folder in (build, *replays):
        if not why_incomparable(folder, own):
            finished = finished_runs(folder.state.runs.values(), build.state)
            runs += translated(folder, finished, own, requirements)
    return runs


def in_terms_of(other: Snapshot, own: Snapshot, requirements: Requirements, runs: Sequence[Run]) -> Snapshot:
    """The other build with these runs, in this campaign's domain. It serves to fit the failure model."""
    state = other.state.with_only([run for run in runs if run.state == "done"])
    state.requirements = requirements
    if not has_same_rows(other.domain, own.domain):
        state.campaign, state.earlier = state.campaign.model_copy(update={"proxy": None, "proxies": {}}), {}
    return replace(other, state=state, settings=own.settings)
