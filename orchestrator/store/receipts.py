"""A worker's own record of an attempt at a target run, which holds even if no driver hears its answer.

`receipts/NAME.start` is created before the run, and `NAME.json` after it. Only one process can create the first,
so whoever does knows that the attempt is theirs. Both name the campaign, the run and its scenario.
A worker that can reach the storage writes them as `Receipt.for_worker` tells it to.
"""

import contextlib
import json
import re
from functools import cached_property
from typing import Any

from actors.host.messages import ReceiptFiles
from orchestrator.campaign.outcome import Outcome
from orchestrator.scenarios.section import Section
from orchestrator.store.events import Proposed, Started
from orchestrator.store.migration import upgrade_outcome
from orchestrator.store.run import Run
from orchestrator.store.state import State
from orchestrator.store.storage import RECEIPTS, Files, target_files

RECEIPT_NAME = re.compile(r"(r[0-9]{1,9}-)*t[0-9]{1,12}\.[0-9]+")
CALLED_OFF = {"called_off": True}


class Attempt(Section):
    """What a receipt is for: enough to put the run on a ledger that lacks it."""

    campaign: str  # the folder's uid
    proposal: Proposed
    files: str


class Receipt:
    """As its files are when they are first read. A part that is missing or malformed is None."""

    def __init__(self, files: Files, name: str, state: State) -> None:
        self.name = name  # the run's id and the attempt's number, as in t0007.1
        self._files, self._state = files, state
        self._start_file, self._result_file = f"{RECEIPTS}/{name}.start", f"{RECEIPTS}/{name}.json"

    @cached_property
    def _parts(self) -> tuple[bool, Attempt | None, Outcome | None]:
        start, result = self._content(self._start_file), self._content(self._result_file)
        called_off, attempt, outcome = start == CALLED_OFF and not result, None, None
        with contextlib.suppress(ValueError, TypeError):
            if named := result.pop("run", None) or start.get("run"):
                attempt = Attempt.model_validate(named)
            fields = upgrade_outcome(result, self._state.first_metric) if "score" in result else result
            outcome = Outcome.model_validate(fields)
        return called_off, attempt, outcome if outcome and (outcome.metrics or outcome.error) else None

    @property
    def called_off(self) -> bool:
        return self._parts[0]

    @property
    def attempt(self) -> Attempt | None:
        """Format 1 named none."""
        return self._parts[1]

    @property
    def outcome(self) -> Outcome | None:
        return self._parts[2]

    def _content(self, name: str) -> dict[str, Any]:
        try:
            with self._files.open(name) as file:
                return {**json.load(file)}
        except (OSError, ValueError, TypeError, RecursionError):
            return {}

    def names(self, run: Run) -> bool:
        """Whether it names this run's campaign, scenario and seed."""
        if self.attempt is None or self.attempt.campaign != self._state.uid:
            return False
        named = self.attempt.proposal
        return (named.scenario, named.row, named.seed) == (run.scenario, run.row, run.seed)

    def exists(self) -> bool:
        return self._files.exists(self._start_file) or self._files.exists(self._result_file)

    def call_off(self) -> bool:
        """Claims the attempt in the worker's place. True if it has not started, and now never will."""
        return not self.exists() and self._files.create(self._start_file, json.dumps(CALLED_OFF).encode())

    def for_worker(self, run: Run, started: Started) -> ReceiptFiles:
        proposal = run.proposal.model_copy(update={"version": started.version})
        attempt = Attempt(campaign=self._state.uid, proposal=proposal, files=started.files)
        return {
            "start": self._start_file,
            "reserved": f"{RECEIPTS}/{self.name}.reserved",
            "result": self._result_file,
            "run": attempt.model_dump(mode="json"),
        }


def receipt_names(files: Files) -> set[str]:
    parts = (file.rpartition(".") for file in files.names(RECEIPTS))
    return {name for name, _, suffix in parts if suffix in ("start", "json") and RECEIPT_NAME.fullmatch(name)}


def next_attempt(files: Files, run: Run, state: State) -> tuple[Receipt, str]:
    """A receipt and a folder whose names are still free, whatever the ledger may have forgotten."""
    number = run.attempts
    while True:
        number += 1
        receipt, folder = Receipt(files, f"{run.id}.{number}", state), target_files(run.id, number)
        if not (receipt.exists() or files.exists(folder)):
            return receipt, folder
