"""The results of earlier builds that a campaign learns from. None of them counts as a result of its own build."""

from collections.abc import Sequence

from orchestrator.ledger.events import EarlierResult
from orchestrator.ledger.run import Run
from orchestrator.ledger.state import State

OWN_VERSIONS = 3  # the latest; each further one would say little more, and thin out the proxies' weight


def earlier_builds(state: State) -> list[Sequence[EarlierResult | Run]]:
    """The folders of `search.earlier` in their order, then the campaign's own old versions. The last is the latest."""
    copied = [state.earlier[name].results for name in state.campaign.search.earlier if name in state.earlier]
    own: dict[str, list[Run]] = {}
    for run in state.runs.values():
        if run.state == "done" and not state.counts(run):
            own.setdefault(run.version, []).append(run)
    return [*copied, *list(own.values())[-OWN_VERSIONS:]]


def latest_copy(state: State) -> Sequence[EarlierResult]:
    """The runs of the last folder in `search.earlier`."""
    names = state.campaign.search.earlier
    return state.earlier[names[-1]].results if names and names[-1] in state.earlier else []


def earlier_seed(state: State, scenario: object) -> int | None:
    """The seed with which the latest copied build ran a stored scenario, if it did."""
    return next((result.seed for result in latest_copy(state) if result.stored == scenario), None)
