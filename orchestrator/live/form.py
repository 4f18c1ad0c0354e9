"""Reading what an operator typed. Numbers are read as in a run sheet's cell."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from orchestrator.domain import Scenario
from orchestrator.errors import InputError
from orchestrator.ledger.run import Run
from orchestrator.operations.attaching import Upload
from orchestrator.operations.sheets.layout import Layout
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.tables import cells

MAX_NAME = 60
MAX_TEXT = 4000


class FieldError(InputError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def editable_names(snapshot: Snapshot) -> list[str]:
    """The values that may be typed over, as on a run sheet."""
    features = set(snapshot.domain.feature_columns)
    return [name for name in Layout(snapshot).shown if name in features]


@dataclass(frozen=True)
class Form:
    """A metric's field is `metric.NAME`, and a parameter's `x.NAME`, as in the export."""

    fields: Mapping[str, str]
    uploads: Mapping[str, list[Upload]]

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
                    values[name] = cells.as_infinity(text) or cells.as_number(text, cells.NumberStyle())
                except ValueError as problem:
                    raise FieldError(field, f"{name}: {problem}.") from None
        return values

    def _parameter(self, snapshot: Snapshot, name: str, shown: Any) -> Any:
        """None for one that was left empty."""
        domain, text = snapshot.domain, self.text(field := f"x.{name}")
        if field not in self.fields or text == cells.as_text(shown):
            return shown
        choices = {cells.as_text(choice): choice for choice in domain.choices[name] or ()}
        if not text or text in choices:
            return choices.get(text)
        if choices:
            raise FieldError(field, f"{name}: {text!r:.60} is none of its choices. Reload the page.")
        try:
            return domain.typed(name, cells.as_number(text, cells.NumberStyle()))
        except ValueError as problem:
            raise FieldError(field, f"{name}: {problem}.") from None

    def scenario(self, snapshot: Snapshot, run: Run) -> Scenario:
        """As it was really run."""
        domain, planned = snapshot.domain, snapshot.scenario(run.as_planned)
        typed = {
            name: self._parameter(snapshot, name, planned.get(name)) for name in editable_names(snapshot)
        }
        edits = {name: value for name, value in typed.items() if value != planned.get(name)}
        if not edits:
            return planned
        present = domain.present(planned | edits)
        for name, value in typed.items():
            when = domain.conditional.get(name)
            if value is None and name in present:
                raise FieldError(f"x.{name}", f"{name} needs a value{f', since {when}' if when else ''}.")
            if value is not None and name in edits and name not in present:
                raise FieldError(f"x.{name}", f"{name} has a value only when {when}. Empty it.")
        return {name: (planned | edits)[name] for name in present}
