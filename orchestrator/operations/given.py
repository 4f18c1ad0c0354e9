"""An outcome as a person gives it, before it is on record."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from actors.host.outcomes import Fault, invalid_outcome, read_result
from actors.judging import judged
from actors.run_files import keep_trace
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.requirements import Requirements
from orchestrator.errors import WeakspotError

TOLD_ERROR = "entered as an error"


@dataclass(frozen=True)
class Given:
    outcome: Outcome
    trace_csv: str = ""

    @staticmethod
    def of_error(text: str) -> "Given":
        return Given(Outcome(error=text or TOLD_ERROR))

    @staticmethod
    def of_invalid(why: str | None) -> "Given":
        return Given(Outcome(**invalid_outcome(why)))

    @staticmethod
    def of_result(result: Any, requirements: Requirements) -> "Given":
        """From what a system might return. A formula's robustness may be given by name, in place of a trace.

        Raises ValueError where no requirement could judge it, or a value that was given is unusable. A person can
        give it again, so it is not recorded as an error.
        """
        needs = requirements.needs
        try:
            read = read_result(result, needs["metrics"] or list(requirements.keys_by_metric), with_trace=True)
        except Fault as fault:
            raise ValueError(str(fault)) from None
        if read.get("invalid"):
            return Given(Outcome(**read))
        fields = judged(read | {"metrics": requirements.keyed(read["metrics"])}, needs, keep_trace=True)
        for key, why in fields.get("unjudged", {}).items():
            if key in read.get("dropped", ()) or (key in needs["formulas"] and read.get("trace") is not None):
                raise ValueError(why)
        if "error" in fields:
            raise ValueError(fields["error"])
        text = fields.pop("trace_csv", "")
        return Given(Outcome(**fields), text)

    @property
    def metrics(self) -> Mapping[str, float]:
        return self.outcome.metrics

    def kept_in(self, folder: Path | None, run_id: str) -> Outcome:
        """The outcome to record, once its trace is in the folder."""
        if not (self.trace_csv and folder):
            return self.outcome
        fields = {"trace_csv": self.trace_csv}
        keep_trace(folder, relative := f"traces/{run_id}.csv", fields)
        if "trace" not in fields:
            raise WeakspotError(
                f"{folder / relative} can't be written, and nothing was recorded. Check the free space, the "
                "folder's rights and that `traces` is no link, then give the same command again."
            )
        return self.outcome.model_copy(update={"trace": relative})
