"""An outcome as a person gives it, before it is on record."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from actors.host.outcomes import Fault, invalid_outcome, read_result
from actors.judging import judged
from actors.robustness import UNDECIDED
from actors.traces import Trace
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.requirements import Requirements
from orchestrator.errors import InputError
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import Transaction
from orchestrator.store.storage import target_trace

TOLD_ERROR = "entered as an error"


def typed_values(read: Mapping[str, Any]) -> dict[str, float]:
    """The metrics that `read_result` found, with booleans as booleans."""
    truths = read.get("truths", ())
    return {name: bool(value) if name in truths else value for name, value in read["metrics"].items()}


@dataclass(frozen=True)
class EnteredOutcome:
    outcome: Outcome
    trace_file: bytes = b""

    @staticmethod
    def of_error(text: str) -> "EnteredOutcome":
        return EnteredOutcome(Outcome(error=text or TOLD_ERROR))

    @staticmethod
    def of_invalid(why: str | None) -> "EnteredOutcome":
        return EnteredOutcome(Outcome(**invalid_outcome(why)))

    @staticmethod
    def of_result(result: Any, requirements: Requirements, trace: Trace | None = None) -> "EnteredOutcome":
        """From what a system might return, and the `trace` of its log. A formula's value may be given by its name.

        Raises ValueError where no requirement could judge it, or a value is unusable or contradicts the trace. A person
        can give it again, so it is not recorded as an error.
        """
        needs = requirements.needs
        try:
            read = read_result(result, needs["metrics"] or list(requirements.keys_by_metric), with_trace=True)
        except Fault as fault:
            raise ValueError(str(fault)) from None
        if read.get("invalid"):
            return EnteredOutcome(Outcome(**read))
        if read.get("trace") is None:
            read["trace"] = trace
        values, has_trace = typed_values(read), read.get("trace") is not None
        requirements.require_telling(values)
        metrics = requirements.keyed(values)
        if has_trace:
            metrics = {key: value for key, value in metrics.items() if key not in needs["formulas"]}
        fields = judged(read | {"metrics": metrics}, needs, keep_trace=True)
        is_failure = any(r.fails(fields["metrics"].get(r.key, math.nan)) for r in requirements.values())
        for key, why in fields.get("unjudged", {}).items():
            if key in read.get("dropped", ()):
                raise ValueError(why)
            # A failure is not refused because the crash has cut another formula short.
            if key in needs["formulas"] and has_trace and not (is_failure and why.startswith(UNDECIDED)):
                raise ValueError(why)
        if "error" in fields:
            raise ValueError(fields["error"])
        if has_trace:
            requirements.require_agreement(values, requirements.named(fields["metrics"]))
        kept = fields.pop("trace_file", b"")
        return EnteredOutcome(Outcome(**fields), kept)

    @property
    def metrics(self) -> Mapping[str, float]:
        return self.outcome.metrics

    def kept_in(self, folder: Folder, transaction: Transaction, run_id: str, suffix: str = "") -> Outcome:
        """The outcome to record, once its trace is in the folder."""
        for conflict in transaction.units.conflicts(run_id, self.outcome.units).values():
            raise InputError(conflict)
        if not self.trace_file:
            return self.outcome
        name = folder.keep_trace(target_trace(run_id + suffix), self.trace_file)
        return self.outcome.model_copy(update={"trace": name})
