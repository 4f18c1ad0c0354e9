"""Reading the receipts that a worker leaves of a target run. `actors.run_files.Receipt` writes them.

`receipts/NAME.start` is created before the run, and `NAME.json` after it. Only one process can create the first,
so whoever does knows that the attempt is theirs. Both name the campaign, the run and its scenario.
"""

import contextlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.campaign.outcome import Outcome
from orchestrator.files import link_in_campaign
from orchestrator.scenarios.section import Section
from orchestrator.store.events import Proposed
from orchestrator.store.migration import upgrade_outcome
from orchestrator.store.run import Run
from orchestrator.store.state import State

FILE_NAME = re.compile(r"((?:r[0-9]{1,9}-)*t[0-9]{1,12}\.[0-9]+)\.(?:start|json)")
CALLED_OFF = {"called_off": True}


class Attempt(Section):
    """What a receipt is for: enough to put the run on a ledger that lacks it."""

    campaign: str  # the folder's uid
    proposal: Proposed
    files: str


@dataclass(frozen=True)
class Receipt:
    name: str  # the run's id and the attempt's number, as in t0007.1
    attempt: Attempt | None  # format 1 named none
    outcome: Outcome | None
    called_off: bool

    def names(self, run: Run, state: State) -> bool:
        """Whether it names this run's campaign, scenario and seed."""
        if self.attempt is None or self.attempt.campaign != state.uid:
            return False
        named = self.attempt.proposal
        return (named.scenario, named.row, named.seed) == (run.scenario, run.row, run.seed)


def _path(folder: Path, name: str, ending: str) -> Path:
    return folder / "receipts" / f"{name}.{ending}"


def _content(path: Path) -> dict[str, Any]:
    try:
        return {**json.loads(path.read_bytes())} if path.is_file() else {}
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def read(folder: Path, name: str, metric: str) -> Receipt:
    """A part that is missing or malformed is None. `metric` is what format 1 called `score`."""
    start, result = _content(_path(folder, name, "start")), _content(_path(folder, name, "json"))
    named, attempt, outcome = result.pop("run", None) or start.get("run"), None, None
    with contextlib.suppress(ValueError, TypeError):
        attempt = Attempt.model_validate(named) if named else None
        found = Outcome.model_validate(upgrade_outcome(result, metric) if "score" in result else result)
        outcome = found if found.metrics or found.error else None
    return Receipt(name, attempt, outcome, start == CALLED_OFF and not result)


def is_name(text: str) -> bool:
    return bool(FILE_NAME.fullmatch(f"{text}.start"))


def all_names(folder: Path) -> set[str]:
    try:
        return {found[1] for file in os.listdir(folder / "receipts") if (found := FILE_NAME.fullmatch(file))}
    except OSError:
        return set()


def exists(folder: Path, name: str) -> bool:
    return any(os.path.lexists(_path(folder, name, ending)) for ending in ("start", "json"))


def call_off(folder: Path, name: str) -> bool:
    """Claims the attempt in the worker's place. True if it has not started, and now never will."""
    path = _path(folder, name, "start")
    if exists(folder, name) or link_in_campaign(path):
        return False
    try:
        path.parent.mkdir(exist_ok=True)
        path.touch(exist_ok=False)
    except OSError:
        return False
    with contextlib.suppress(OSError):
        path.write_text(json.dumps(CALLED_OFF))
    return True


def was_called_off(folder: Path, name: str) -> bool:
    return _content(_path(folder, name, "start")) == CALLED_OFF
