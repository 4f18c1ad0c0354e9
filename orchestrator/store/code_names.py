"""At the rig a comparison's candidates have code names, so that whoever scores a run doesn't know whose it is."""

import hashlib
import io

from orchestrator.scenarios.domain import CANDIDATE, Scenario
from orchestrator.store.state import State
from orchestrator.store.storage import Files

KEY_FILE = "code-names.csv"

# Twice as many as there may be candidates, which may have such names themselves.
_WORDS = (  # noqa: SIM905
    "acorn amber aspen basil birch cedar clover coral daisy delta ember fern flint garnet hazel heron iris ivory jade "
    "juniper kelp larch lotus maple nutmeg olive onyx pearl pine quartz reed robin sage slate thyme tulip umber violet "
    "willow yarrow"
).split()


def code_names(state: State) -> dict[str, str]:
    """By candidate. They follow from the folder's random id, so the campaign file doesn't give them away."""
    candidates = state.campaign.candidates
    free = set(_WORDS) - {name.casefold() for name in candidates}
    shuffled = sorted(free, key=lambda word: hashlib.sha256(f"{state.uid} {word}".encode()).digest())
    return dict(zip(candidates, shuffled, strict=False))


def write_key(files: Files, state: State) -> None:
    """For whoever sets the candidates up."""
    from orchestrator.tables.writing import write_csv

    rows = [[code, name] for name, code in code_names(state).items()]
    write_csv(text := io.StringIO(), [["code name", CANDIDATE], *rows])
    files.write(KEY_FILE, io.BytesIO(text.getvalue().encode()))


def is_blind(state: State) -> bool:
    """Whether a person may be making the runs of a comparison that is still open."""
    by_hand = state.campaign.target.manual or any(run.handed for run in state.open)
    return bool(state.campaign.compare and by_hand and not state.target_finished)


def coded(state: State, scenario: Scenario) -> Scenario:
    if not (state.campaign.compare and CANDIDATE in scenario):
        return scenario
    return scenario | {CANDIDATE: code_names(state).get(scenario[CANDIDATE], "")}
