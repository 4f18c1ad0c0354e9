"""Reading what an operator typed, and doubting it."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from orchestrator.campaign.outcome import Outcome
from orchestrator.errors import InputError
from orchestrator.formatting import number
from orchestrator.operations.edits import BadValue, editable_names, typed_over
from orchestrator.operations.results import Upload
from orchestrator.scenarios.domain import Scenario
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.tables import cells

MAX_NAME = 60
MAX_TEXT = 4000


class FieldError(InputError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


@dataclass(frozen=True)
class Form:
    """A metric's field is `metric.NAME`, and a parameter's `x.NAME`, as in the export."""

    fields: Mapping[str, str]
    files: Sequence[Upload] = ()  # only to be kept
    log: Path | None = None  # to be judged, and kept

    def text(self, field: str) -> str:
        text = self.fields.get(field, "").replace("\r\n", "\n").strip()
        if len(text) > MAX_TEXT:
            raise FieldError(
                field, f"A text may have {MAX_TEXT:,} characters. Attach a longer one as a file."
            )
        return text

    @property
    def operator(self) -> str:
        name = unicodedata.normalize("NFC", " ".join(self.text("operator").split()))
        if not 0 < len(name) <= MAX_NAME or cells.CONTROL.search(name):
            raise FieldError(
                "operator", f"Give your name, in up to {MAX_NAME} letters. It goes on the record."
            )
        return name

    def values(self, snapshot: Snapshot) -> dict[str, float]:
        """The metrics that were filled in, by name."""
        values = {}
        for name in snapshot.state.requirements.keys_by_metric:
            if text := self.text(field := f"metric.{name}"):
                try:
                    values[name] = cells.as_result(text, cells.NumberStyle())
                except ValueError as problem:
                    raise FieldError(field, f"{name}: {problem}.") from None
        return values

    def emptied(self, snapshot: Snapshot) -> list[str]:
        """The metrics whose fields were sent with nothing in them."""
        fields = {name: f"metric.{name}" for name in snapshot.state.requirements.keys_by_metric}
        return [name for name, field in fields.items() if field in self.fields and not self.text(field)]

    def scenario(self, snapshot: Snapshot, run: Run) -> Scenario:
        """As it was really run. What the form leaves out is as in `run`."""
        texts = {
            name: self.text(f"x.{name}")
            for name in editable_names(snapshot.domain)
            if f"x.{name}" in self.fields
        }
        try:
            return typed_over(snapshot.domain, snapshot.scenario(run), texts)
        except BadValue as error:
            raise FieldError(f"x.{error.name}", str(error)) from None


# Doubts about what an operator typed. Each is put as a question, and none refuses a value.


FEWEST = 3  # results, from which their spread is trusted
SPREADS = 3  # how far beyond most results a value may lie
SIZES = 100  # the same, while only the size of the limit and of a result or two is known


def _doubt(value: float, earlier: list[float], limits: list[float]) -> str:
    if value in earlier:
        return ""
    if math.isinf(value):
        return "is infinite, which no earlier result was"
    finite = [each for each in earlier if math.isfinite(each)]
    if len(finite) < FEWEST:
        size = max(map(abs, [*finite, *limits])) or 1.0
        return f"is very far from the limit of {number(limits[0])}" if abs(value) > SIZES * size else ""
    # Without the extremes, one odd result that was confirmed doesn't let all later slips pass.
    low, high = np.quantile(finite, [0.1, 0.9], method="nearest").tolist()
    least, most = min(low, *limits), max(high, *limits)
    reach = SPREADS * (most - least or abs(most) or 1.0)
    if least - reach <= value <= most + reach:
        return ""
    return f"is far from the earlier results, most of which lie from {number(low)} to {number(high)}"


def doubts_about_values(snapshot: Snapshot, run_id: str, values: Mapping[str, float]) -> list[str]:
    """`values` are by their metrics' names."""
    state, doubts = snapshot.state, []
    others = [run.outcome.metrics for run in state.runs.values() if run.state == "done" and run.id != run_id]
    for name, value in values.items():
        key = state.requirements.keys_by_metric[name]
        limits = [requirement.limit for requirement in state.requirements.values() if requirement.key == key]
        if isinstance(value, bool):
            continue
        if value == 0 and key in state.requirements.formula_names:
            doubts.append(f"{name} = 0 means that the formula just holds. If it was broken, type false.")
        elif doubt := _doubt(value, [metrics[key] for metrics in others if key in metrics], limits):
            doubts.append(f"{name} = {value:.15g} {doubt}.")
    return doubts


def doubts_about_log(snapshot: Snapshot, run: Run, logged: Outcome) -> list[str]:
    """Where a log that comes later contradicts the result on record, or is all that the run will have."""
    requirements = snapshot.state.requirements
    if run.state != "done":
        unjudged = [
            f"{name} will have no value, so it can't be judged." for name in requirements.unjudged(logged)
        ]
        return [f"{run.id} is {run.state}. With this log, it counts as a result.", *unjudged]
    doubts = []
    for name, requirement in requirements.items():
        old, new = requirement.value(run.outcome), requirement.value(logged)
        if old is not None and new is None and requirement.holds:
            doubts.append(f"The log doesn't decide {name}, so it will have no value.")
        if old is None or new is None:
            continue
        # A typed true or false is on record as 1 or -1.
        is_truth = requirement.holds and abs(old) == 1 and not run.outcome.trace
        change = f"The log gives {requirement.metric} = {number(new)}"
        if not is_truth:
            change += f" in place of {number(old)}"
        if requirement.fails(old) != requirement.fails(new):
            doubts.append(
                f"{change}, so {name} {'is now broken' if requirement.fails(new) else 'now holds'}."
            )
        elif not is_truth and not requirements.agree(requirement.metric, old, new):
            doubts.append(f"{change}.")
    return list(dict.fromkeys(doubts))


def doubts_about_scenario(snapshot: Snapshot, planned: Scenario, as_run: Scenario) -> list[str]:
    domain, doubts = snapshot.domain, []
    for name, value in as_run.items():
        if value != planned.get(name) and not domain.choices[name]:
            low, high = domain.scale(name).low, domain.scale(name).high
            if not low <= value <= high:
                doubts.append(
                    f"{name} = {value:.15g} lies outside its range of {number(low)} to {number(high)}."
                )
    if not domain.meets_constraints((as_run, None)):
        doubts.append("The values as really run break the campaign's constraints.")
    return doubts
