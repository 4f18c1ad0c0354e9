"""What may be entered as a run's result, in a cell or on the command line."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from actors.host.outcomes import INVALID
from orchestrator.errors import InputError
from orchestrator.operations.given import EnteredOutcome
from orchestrator.scenarios.domain import Scenario
from orchestrator.store.snapshot import Snapshot

SKIPPED = re.compile(r"skip(ped)?", re.IGNORECASE)
ERROR = re.compile(r"error(?:\s*[:,-]\s*(.*))?", re.IGNORECASE | re.DOTALL)
LOG_FILE = re.compile(
    r".+\.(csv|tsv|txt|dat|log|jsonl|xlsx|parquet|npz|mcap|db3|bag|mf4|mdf|ulg)", re.IGNORECASE
)


def is_word(text: str) -> bool:
    """Whether it says that the run has no result."""
    return bool(SKIPPED.fullmatch(text) or ERROR.fullmatch(text) or INVALID.fullmatch(text))


def is_log(snapshot: Snapshot, text: str, beside: Path = Path()) -> bool:
    """Whether it names a file, or a bag's folder, that the target's scorer or a formula can judge."""
    has_formula = any(requirement.holds for requirement in snapshot.state.requirements.values())
    if not (snapshot.campaign.target.scorer or has_formula):
        return False
    return bool(LOG_FILE.fullmatch(text)) or os.path.isfile(log_path(beside, text) / "metadata.yaml")


def given_by_word(text: str) -> EnteredOutcome | None:
    """None for a run that was skipped."""
    if found := INVALID.fullmatch(text):
        return EnteredOutcome.of_invalid(found[1])
    found = ERROR.fullmatch(text)
    return EnteredOutcome.of_error(found[1]) if found else None


def given_by_values(
    snapshot: Snapshot, typed: Mapping[str, Any], log: Path | None, scenario: Scenario, *, run_scorer: bool
) -> EnteredOutcome:
    """`typed` holds numbers by their metrics' names, and perhaps a `kind`."""
    if log:
        from orchestrator.operations.scoring import score_log

        return score_log(snapshot, scenario, log, typed, trusted=run_scorer)
    try:
        return EnteredOutcome.of_result(typed, snapshot.state.requirements)
    except ValueError as problem:
        raise InputError(f"{str(problem).rstrip('.')}.") from None


def log_path(beside: Path, text: str) -> Path:
    return beside / os.path.expanduser(text)
