"""Copying the results of the folders in `search.earlier` into a campaign's own ledger."""

from pathlib import Path

from orchestrator.campaign.load import Loaded
from orchestrator.campaign.outcome import Outcome
from orchestrator.errors import suggest
from orchestrator.files import LEDGER_FILE
from orchestrator.folder.folder import read_folder
from orchestrator.formatting import counted
from orchestrator.ledger.events import EarlierCopied, EarlierResult
from orchestrator.ledger.state import State
from orchestrator.snapshot.other_build import finished_runs, misfit, translated

KEY = "search.earlier"


def copies_due(path: Path | None, loaded: Loaded, state: State) -> list[EarlierCopied]:
    """For the folders that are new or have changed. One that is gone since it was copied is not missed."""
    due = []
    for name in dict.fromkeys(loaded.campaign.search.earlier):
        places = [loaded.source.working_folder / name, Path(name)]
        folder = next((place for place in places if _holds_campaign(place)), None)
        is_own = bool(folder and path and folder.resolve() == path.resolve())
        if folder and not is_own:
            if (copy := _copy(name, folder, loaded)) != state.earlier.get(name):
                due.append(copy)
        elif name not in state.earlier:
            raise loaded.source.error(KEY, _is_own(name) if is_own else _is_missing(name))
    return due


def copy_notice(copy: EarlierCopied) -> str:
    version = f" (version {copy.version!r})" if copy.version else ""
    results = sum(not result.outcome.error for result in copy.results)
    return (
        f"Copied {counted(results, 'result')} from {copy.folder}{version}. "
        "They guide the search, and are not counted as this build's."
    )


def _holds_campaign(path: Path) -> bool:
    try:
        return (path / LEDGER_FILE).is_file()
    except OSError:  # such as a name that is too long
        return False


def _is_own(name: str) -> str:
    return (
        f"{name} is this campaign's own folder. Give the new build another with --out; "
        "or leave it out, since a campaign learns from its own earlier versions unasked"
    )


def _is_missing(name: str) -> str:
    nearby = [str(ledger.parent) for ledger in Path().glob(f"runs/*/{LEDGER_FILE}")]
    hint = suggest(name, nearby) if nearby else "Name the folder of an earlier `weakspot run`"
    return f"{name} holds no campaign, neither from the campaign file's folder nor from here. {hint}"


def _copy(name: str, folder: Path, loaded: Loaded) -> EarlierCopied:
    other, requirements = read_folder(folder), loaded.campaign.all_requirements
    if why := misfit(other, loaded):
        raise loaded.source.error(KEY, f"{name} doesn't fit this campaign: {why}. Leave it out")
    runs = translated(other, finished_runs(other.state.runs.values(), other.state), loaded, requirements)
    if not any(len(requirements.unjudged(run.outcome)) < len(requirements) for run in runs):
        wanted = " or ".join(requirements.keys_by_metric)
        raise loaded.source.error(
            KEY, f"{name} has no target result with a value for {wanted}. Run that campaign, or leave it out"
        )
    results = [
        EarlierResult(
            id=run.id,
            scenario=run.scenario,
            row=run.row,
            seed=run.seed,
            outcome=Outcome(metrics=run.outcome.metrics, kind=run.outcome.kind, error=run.outcome.error),
        )
        for run in runs
    ]
    return EarlierCopied(folder=name, version=other.campaign.target.version, results=results)
