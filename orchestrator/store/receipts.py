"""A worker's own record of an attempt at a target run, which holds even if no driver hears its answer.

`receipts/NAME.start` is created before the run, and `NAME.json` after it. Only one process can create the first,
so whoever does knows that the attempt is theirs. Both name the campaign, the run and its scenario.
A worker on a shared disk writes them as `Receipt.for_worker` tells it to.
"""

import contextlib
import itertools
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

FILE_NAME = re.compile(r"((?:r[0-9]{1,9}-)*t[0-9]{1,12}\.[0-9]+)\.(?:start|json)")
CALLED_OFF = {"called_off": True}


class Attempt(Section):
    """What a receipt is for: enough to put the run on a ledger that lacks it."""

    campaign: str  # the folder's uid
    proposal: Proposed
    files: str


class Receipt:
    """Its files are read when first asked for. A part that is missing or malformed is None."""

    def __init__(self, files: Files, name: str, state: State) -> None:
        self.name = name  # the run's id and the attempt's number, as in t0007.1
        self._files, self._state = files, state
        self._start_file, self._result_file = f"{RECEIPTS}/{name}.start", f"{RECEIPTS}/{name}.json"

    def _content(self, name: str) -> dict[str, Any]:
        try:
            with self._files.open(name) as file:
                return {**json.load(file)}
        except (OSError, ValueError, TypeError, RecursionError):
            return {}

    @cached_property
    def _start(self) -> dict[str, Any]:
        return self._content(self._start_file)

    @cached_property
    def _result(self) -> dict[str, Any]:
        return self._content(self._result_file)

    @cached_property
    def _parts(self) -> tuple[Attempt | None, Outcome | None]:
        result, attempt, outcome = dict(self._result), None, None
        named = result.pop("run", None) or self._start.get("run")
        with contextlib.suppress(ValueError, TypeError):
            attempt = Attempt.model_validate(named) if named else None
            outcome = Outcome.model_validate(
                upgrade_outcome(result, self._state.first_metric) if "score" in result else result
            )
        return attempt, outcome if outcome and (outcome.metrics or outcome.error) else None

    @property
    def attempt(self) -> Attempt | None:
        """Format 1 named none."""
        return self._parts[0]

    @property
    def outcome(self) -> Outcome | None:
        return self._parts[1]

    @property
    def called_off(self) -> bool:
        return self._start == CALLED_OFF and not self._result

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


def is_receipt_name(text: str) -> bool:
    return bool(FILE_NAME.fullmatch(f"{text}.start"))


def receipt_names(files: Files) -> set[str]:
    return {found[1] for file in files.names(RECEIPTS) if (found := FILE_NAME.fullmatch(file))}


def next_attempt(files: Files, run: Run, state: State) -> tuple[Receipt, str]:
    """A receipt and a folder whose names are still free, whatever the ledger may have forgotten."""
    attempts = (
        (Receipt(files, f"{run.id}.{number}", state), target_files(run.id, number))
        for number in itertools.count(run.attempts + 1)
    )
    return next(
        (receipt, folder) for receipt, folder in attempts if not (receipt.exists() or files.exists(folder))
    )
